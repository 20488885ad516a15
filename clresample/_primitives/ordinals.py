"""Converts between weights and their ordinals, as kernels/primitives/ordinals.cl.mako does.

An ordinal is a weight's bits as an unsigned integer, arranged so that valid weights keep their
order and invalid ones come after them all.
"""

from __future__ import annotations

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

_UNPACK = {4: struct.Struct("<f").unpack, 8: struct.Struct("<d").unpack}


def _fields(dtype: np.dtype[Any]) -> tuple[int, int]:
    """Return the masks of a float type's sign bit and of its mantissa's implicit bit."""
    return (2**31, 2**23) if dtype.itemsize == 4 else (2**63, 2**52)


def to_ordinal(weight: float, dtype: np.dtype[Any], log: bool) -> int:
    """Map a valid weight to its ordinal: an unsigned integer that sorts as the weights do."""
    sign, hidden = _fields(dtype)
    bits = int((dtype.type(weight) + dtype.type(0)).view(f"u{dtype.itemsize}"))  # -0.0 + 0 is 0.0
    if not log:
        return bits
    return (2 * sign - 1 - bits if bits & sign else bits | sign) - (hidden - 1)


def to_log_weights(ordinals: NDArray[np.uint64], dtype: np.dtype[Any]) -> NDArray[np.float64]:
    """Decode log-weights from their ordinals, the order-preserving integers of the kernels."""
    sign, hidden = _fields(dtype)
    signed = np.int32 if dtype.itemsize == 4 else np.int64
    bits: NDArray[np.signedinteger[Any]] = ordinals.astype(signed)
    bits += hidden - 1
    # A clear top bit marks a negative number, all of whose bits flip. Otherwise only the top does.
    bits ^= (~bits >> (8 * dtype.itemsize - 1)) | -sign
    return bits.view(dtype).astype(np.float64)


def to_log_weight(ordinal: int, dtype: np.dtype[Any]) -> float:
    """Decode one log-weight from its ordinal, as `to_log_weights` does many."""
    sign, hidden = _fields(dtype)
    code = ordinal + hidden - 1
    bits = code - sign if code >= sign else 2 * sign - 1 - code
    return float(_UNPACK[dtype.itemsize](bits.to_bytes(dtype.itemsize, "little"))[0])


def is_invalid(ordinal: int, dtype: np.dtype[Any], log: bool) -> bool:
    """Whether an ordinal, a weight's order-preserving integer code, is of an invalid weight."""
    sign, hidden = _fields(dtype)
    return ordinal >= (2 * (sign - hidden) + 1 if log else sign - hidden)
