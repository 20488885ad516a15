"""The host's side of the exact sums of weights.

A weight is an integer on the scale where the largest is 2^52 to 2^53, and its square is divided by
2^53: see kernels/primitives/weight_sums.cl.mako.
"""

from __future__ import annotations

import numpy as np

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


def to_int(uint128: np.void) -> int:
    return int.from_bytes(uint128.tobytes(), "little")


def ess_from_sums(total: int, squares: int, n: int) -> float:
    return min(max(total**2 / (squares * 2 * ONE), 1.0), float(n))
