"""Poisson, binomial and negative binomial variates: their launches and error messages.

The kernel is in kernels/random/sample_counts.cl.mako.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import AnyArray, as_numbers, at, first_true
from .._runtime.arrays import FLOAT32, FLOAT64, INT32, INT64, View
from .._runtime.call import Call
from .._runtime.declarations import C_NAMES
from .._runtime.plans import Grid, pipeline
from ._engine import Engine
from ._parameters import Parameter, bind_all

# For each parameter: what it has to be, in words and as a test.
_RULES: dict[str, dict[str, tuple[str, Callable[[NDArray[Any]], NDArray[np.bool_]]]]] = {
    "poisson": {"lam": ("finite and not negative", lambda x: (x >= 0) & (x < np.inf))},
    "binomial": {
        "n": ("at least 0", lambda x: x >= 0),
        "p": ("from 0 to 1", lambda x: (x >= 0) & (x <= 1)),
    },
    "negative_binomial": {
        "n": ("finite and positive", lambda x: (x > 0) & (x < np.inf)),
        "p": ("above 0, and at most 1", lambda x: (x > 0) & (x <= 1)),
    },
}


def read_parameters(distribution: str, values: Sequence[object]) -> dict[str, AnyArray]:
    """Convert a distribution's arguments to arrays, by name. The kernel checks their ranges."""
    names = _RULES[distribution]
    arrays = {name: as_numbers(x, name) for name, x in zip(names, values, strict=True)}
    if distribution == "binomial" and not _is_whole(arrays["n"]):
        raise TypeError("n must hold whole numbers. Convert it with .astype(int).")
    return arrays


def _is_whole(n: AnyArray) -> bool:
    if n.dtype.kind != "f":
        return True
    return isinstance(n, np.ndarray) and not np.any(np.isfinite(n) & (n != np.rint(n)))


def check_dtype(dtype: np.dtype[Any]) -> None:
    """Raise a TypeError unless counts can have this dtype."""
    if dtype not in (INT32, INT64):
        raise TypeError(f"Counts are int64 or int32, not {dtype}. Ask for one of those.")


def fill_counts(
    call: Call,
    engine: Engine,
    distribution: str,
    arrays: dict[str, AnyArray],
    target: View,
    shape: tuple[int, ...],
    out: object,
) -> None:
    """Fill `target` with counts.

    It draws in float32 first, and waits for the device to learn whether any mean was so large that
    its output was deferred to a second launch in float64.
    """
    n, value = math.prod(shape), FLOAT64 if call.fp64 else FLOAT32
    parameters = [_as_parameter(name, array, value) for name, array in arrays.items()]
    inputs, names = bind_all(call, parameters, shape, out)
    inputs.status, key = call.zeros(3), engine.new_key()
    for real in ("float", "double") if call.fp64 else ("float",):
        kernels = pipeline(
            "random/sample_counts",
            real=real,
            value=C_NAMES[value],
            distribution=distribution,
            result=C_NAMES[target.dtype],
            names=names,
        )
        call.launch(kernels, Grid(1, n, work=32 * n), inputs=inputs, key=key, out=target)
        invalid, too_large, deferred = call.fetch(inputs.status, 3)
        if invalid:
            raise _invalid(distribution, {name: call.to_host(x) for name, x in arrays.items()})
        if too_large or (deferred and not call.fp64):
            raise _too_large(distribution, target.dtype, call.fp64)
        if not deferred:
            return


def _as_parameter(name: str, array: AnyArray, dtype: np.dtype[Any]) -> Parameter:
    shape = tuple(map(int, array.shape))
    if isinstance(array, np.ndarray) and array.size == 1:
        with np.errstate(over="ignore"):
            return Parameter(name, "count", dtype, shape, array.astype(dtype).item(), None)
    return Parameter(name, "count", dtype, shape, None, array)


def _invalid(distribution: str, arrays: dict[str, NDArray[Any]]) -> ValueError:
    """Return the error that names the first parameter value that breaks its rule."""
    for name, (demand, holds) in _RULES[distribution].items():
        values = arrays[name]
        if not holds(values).all():
            index = first_true(~holds(values))
            shown = "NaN" if np.isnan(values[index]) else values[index]
            return ValueError(f"{name} is {shown}{at(index)}. It must be {demand}.")
    return ValueError("A parameter is out of range in float32, and the device has no fp64")


def _too_large(distribution: str, dtype: np.dtype[Any], fp64: bool) -> ValueError:
    """Return the error for counts that the result's dtype, or the device, cannot hold."""
    if not fp64:
        limit = "a device without fp64, where means end at 2^23 and counts at 2^24"
    else:
        limit = "int32. Pass dtype=np.int64" if dtype == INT32 else "counts, which end at 2^53"
    return ValueError(f"The parameters of {distribution} are too large for {limit}.")
