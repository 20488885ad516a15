"""The bounds of `Generator.integers`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._runtime.arguments import AnyArray, as_array, at, first_true
from .._runtime.call import Call
from ._engine import WORD
from ._parameters import Parameter


class Bounds:
    """The `low` and `high` of `Generator.integers`, as kernel parameters, and their checks.

    The kernel takes both in 64 bits, which are unsigned if the result is uint64. `limits` has the
    further fields of the `Inputs` in kernels/random/parameters.cl.mako.
    """

    def __init__(self, low: object, high: object, dtype: np.dtype[Any], endpoint: bool) -> None:
        if dtype.kind not in "iub" or not dtype.isnative:
            raise TypeError(f"integers gives an integer or bool dtype, not {dtype}")
        self.dtype = dtype
        self.endpoint = endpoint
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        self.least, self.most = int(least), int(most)
        self.given = [_as_bound(low, "low"), _as_bound(high, "high")]
        wide = np.dtype(np.uint64 if dtype == np.uint64 else np.int64)
        # The kernel can check only what survives conversion to its own type.
        self._kernel_checks = any(each.dtype != object for each in self.given) and all(
            self.least <= each.min() and each.max() <= self.most + (k and not endpoint)
            if isinstance(each, np.ndarray) and each.dtype == object
            else np.can_cast(each.dtype, wide)
            for k, each in enumerate(self.given)
        )
        first, last = self.given
        exact = isinstance(last, np.ndarray) and last.dtype == object
        if exact and not endpoint and np.all(np.asarray(last) > 0):
            last, endpoint = np.asarray(last - 1, object), True  # high itself may not fit 64 bits
        self.parameters = [_as_parameter("low", first, wide), _as_parameter("high", last, wide)]
        flip = 0 if wide.kind == "u" else 2**63
        least, most = self.least + flip, self.most + flip
        self.limits = {"flip": flip, "least": least, "most": most, "endpoint": int(endpoint)}

    def check_before(self, call: Call) -> None:
        """Validate the bounds on the host before the launch, unless the kernel can do so."""
        if not self._kernel_checks and (error := self._find_error(call)):
            raise error

    def explain(self, call: Call) -> ValueError:
        """Return the error for bounds that the kernel has refused."""
        return self._find_error(call) or ValueError("A bound changed during the call")

    def _find_error(self, call: Call) -> ValueError | None:
        """Return the error for the first range that is empty or exceeds the dtype, if any."""
        low, high = map(call.to_host, self.given)
        # Mixed signs would be compared as floats by older NumPy.
        if low.dtype.kind != high.dtype.kind:
            low, high = low.astype(object), high.astype(object)
        low, high = np.broadcast_arrays(low, high)
        beyond = self.most + (not self.endpoint)
        for bad, reason in [
            (low > high if self.endpoint else low >= high, "The range is empty; raise high"),
            ((low < self.least) | (high > beyond), f"It exceeds {self.dtype}; use a wider dtype"),
        ]:
            if np.any(bad):
                index = first_true(np.asarray(bad, bool))
                pair = f"low is {low[index]} and high is {high[index]}"
                return ValueError(f"{pair}{at(index)}. {reason}.")
        return None


def _as_bound(value: Any, name: str) -> AnyArray:
    """Convert a bound to an array of integers. A single one stays an exact Python int."""
    array = as_array(value, name)
    exact = array.dtype == object and all(isinstance(each, int) for each in np.ravel(value))
    if array.dtype.kind not in "iub" and not exact:
        raise TypeError(f"{name} must hold integers, not {array.dtype}. Round it with int().")
    return array.astype(object) if isinstance(array, np.ndarray) and array.size == 1 else array


def _as_parameter(name: str, bound: Any, wide: np.dtype[Any]) -> Parameter:
    """Make a kernel parameter of a bound. Python ints wrap modulo 2^64."""
    if bound.dtype == object:
        bound = np.array(bound & WORD, np.uint64).view(wide)
    shape = tuple(map(int, bound.shape))
    if isinstance(bound, np.ndarray) and bound.size == 1:
        return Parameter(name, "integer", wide, shape, int(bound.item()) & WORD, None)
    return Parameter(name, "integer", wide, shape, None, bound)
