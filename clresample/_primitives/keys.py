"""The host's side of kernels/primitives/keys.cl.mako: weights as unsigned keys that order them."""

from __future__ import annotations

import numpy as np

from .rows import Rows


def _fields(rows: Rows) -> tuple[int, int]:
    """The sign bit, and the hidden bit of the mantissa."""
    return 1 << 8 * rows.dtype.itemsize - 1, 1 << int(np.finfo(rows.dtype).nmant)


def to_key(value: float, rows: Rows) -> int:
    """The key of a valid weight of these rows."""
    sign, hidden = _fields(rows)
    bits = int((rows.dtype.type(value) + 0).view(f"u{rows.dtype.itemsize}"))  # -0.0 + 0 is 0.0
    if rows.kind != "log":
        return bits
    return (2 * sign - 1 - bits if bits & sign else bits | sign) - (hidden - 1)


def from_log_key(key: int, rows: Rows) -> float:
    sign, hidden = _fields(rows)
    ordered = key + hidden - 1
    bits = ordered - sign if ordered >= sign else 2 * sign - 1 - ordered
    return float(np.array(bits, f"u{rows.dtype.itemsize}").view(rows.dtype))


def is_invalid(key: int, rows: Rows) -> bool:
    """Whether no weight may have this key."""
    sign, hidden = _fields(rows)
    return key >= (2 * (sign - hidden) + 1 if rows.kind == "log" else sign - hidden)
