"""The host's side of the exact sums of weights.

A weight is an integer on the scale where the largest is 2^52 to 2^53, and its square is divided by
2^53: see kernels/primitives/weight_sums.cl.mako.
"""

from __future__ import annotations

import struct

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._runtime.declarations import UINT128

ONE = 2**52  # the integer weight of the largest log-weight

# The record of kernels/primitives/sums_record.cl.mako.
SUMS = np.dtype(
    [
        ("total", UINT128),
        ("squares", UINT128),
        ("maximum", np.uint64),
        ("stages", np.uint32),
        ("status", np.uint32),
    ]
)


_SUMS_LAYOUT = struct.Struct("<5Q2I")


def unpack_sums(records: NDArray[np.void]) -> tuple[float, float, int, int, int]:
    """Return the fields of `SUMS` in the first record, as Python's numbers."""
    low, high, low_square, high_square, *rest = _SUMS_LAYOUT.unpack_from(records.tobytes())
    return low + high * 2.0**64, low_square + high_square * 2.0**64, *rest


def to_int(uint128: np.void) -> int:
    return int.from_bytes(uint128.tobytes(), "little")


def to_floats(uint128: NDArray[np.void]) -> NDArray[np.float64]:
    """Convert an array of `UINT128` records to float64."""
    # NumPy takes longer to set up a cast within arithmetic than to convert a thousand numbers.
    low, high = uint128["low"].astype(np.float64), uint128["high"]
    return low + high * 2.0**64 if np.count_nonzero(high) else low


def ess_from_sums(total: ArrayLike, squares: ArrayLike, n: int) -> NDArray[np.float64]:
    """Return the effective sample size, from the sums of the weights and their squares."""
    total, squares = np.asarray(total, np.float64), np.asarray(squares, np.float64)
    return np.asarray(np.minimum(np.maximum(total * total / (squares * 2.0**53), 1.0), float(n)))
