"""Sums of weights: `logsumexp`, `ess` and `normalize`."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike
from pyopencl.array import Array

from .._runtime.arguments import ArrayInput, Floats
from .._runtime.arrays import FLOAT64, DeviceArray
from .._runtime.call import Call
from .._runtime.declarations import C_NAMES
from .weights import as_weights, precision_of, read_weights


# fmt: off
@overload
def logsumexp(
    log_weights: Array, *, queue: cl.CommandQueue | None = None) -> float | DeviceArray: ...
@overload
def logsumexp(
    log_weights: ArrayLike, *, queue: cl.CommandQueue | None = None) -> float | Floats: ...
# fmt: on
def logsumexp(log_weights: ArrayInput, *, queue: cl.CommandQueue | None = None) -> object:
    """Compute ``log(sum(exp(log_weights)))`` without overflow.

    Args:
        log_weights: ``(N,)``, or ``(batch, N)`` for independent rows.
        queue: The queue to use if the array has none.

    Returns:
        A float, or an array for a batch. It is -inf if all the log-weights are.

    Raises:
        ValueError: A log-weight is NaN or +inf.

    >>> round(clr.logsumexp([-1000.0, -1000.0]), 6)
    -999.306853
    """
    return _summarise("logsumexp", log_weights, True, queue)


# fmt: off
@overload
def ess(weights: Array, *, log: bool = False,
        queue: cl.CommandQueue | None = None) -> float | DeviceArray: ...
@overload
def ess(weights: ArrayLike, *, log: bool = False,
        queue: cl.CommandQueue | None = None) -> float | Floats: ...
# fmt: on
def ess(weights: ArrayInput, *, log: bool = False, queue: cl.CommandQueue | None = None) -> object:
    """Compute the effective sample size, ``sum(w)**2 / sum(w**2)``.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale.
        log: Whether these are log-weights.
        queue: The queue to use if the array has none.

    Returns:
        A float from 1 to N, or an array for a batch.

    Raises:
        ValueError: A weight is negative, NaN or infinite, or all those of a row are zero.

    >>> clr.ess([2.0, 0.0, 2.0, 2.0])
    3.0
    """
    return _summarise("ess", weights, log, queue)


def _summarise(summary: str, given: ArrayInput, log: bool, queue: cl.CommandQueue | None) -> object:
    """Reduce each row of weights to its "ess" or its "logsumexp"."""
    array = as_weights(given)
    batch = tuple(array.shape[:-1])
    with Call(array, queue=queue) as call:
        weights = read_weights(call, array, log, arithmetic=True)
        rows = weights.rows
        if batch:
            result, view = call.result(batch, rows.values.dtype)
        else:  # a Python float has room for more digits than float32 weights would be given
            result, view = call.host_result((), FLOAT64 if call.fp64 else rows.values.dtype)
        kernels = rows.pipeline("primitives/summaries", summary=summary, answer=C_NAMES[view.dtype])
        scratch = call.launch(kernels, rows.grid(), weights=rows, summaries=view)
        weights.check(call, scratch.field("status"))
    if weights.shift is not None:
        result = (result + weights.shift if summary == "logsumexp" else result).astype(np.float64)
    return result if batch else float(result)


# fmt: off
@overload
def normalize(weights: Array, *, log: bool = False,
              queue: cl.CommandQueue | None = None) -> DeviceArray: ...
@overload
def normalize(weights: ArrayLike, *, log: bool = False,
              queue: cl.CommandQueue | None = None) -> Floats: ...
# fmt: on
def normalize(
    weights: ArrayInput, *, log: bool = False, queue: cl.CommandQueue | None = None
) -> Any:
    """Scale each row of weights so that it sums to 1.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale.
        log: Whether these are log-weights.
        queue: The queue to use if the array has none.

    Returns:
        Linear weights of the same shape, also from log-weights.

    Raises:
        ValueError: A weight is negative, NaN or infinite, or all those of a row are zero.

    >>> clr.normalize([1.0, 3.0])
    array([0.25, 0.75])
    >>> clr.normalize([-1000.0, -1000.0], log=True)
    array([0.5, 0.5])
    """
    array = as_weights(weights)
    with Call(array, queue=queue) as call:
        given = read_weights(call, array, log, arithmetic=True)
        rows = given.rows
        result, view = call.result(tuple(array.shape), rows.values.dtype)
        kernels = rows.pipeline("primitives/normalize")
        scratch = call.launch(kernels, rows.grid(rows.n), weights=rows, out=view)
        given.check(call, scratch.field("status"))
    return result if view.dtype == precision_of(array) else result.astype(precision_of(array))
