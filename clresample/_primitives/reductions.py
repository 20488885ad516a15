"""Sums of weights: `logsumexp`, `ess` and `normalize`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl

from .._runtime.call import Call
from .rows import EXACT_SCAN, FLOAT64
from .weights import Weights, as_weights


def logsumexp(log_weights: Any, *, queue: cl.CommandQueue | None = None) -> Any:
    """``log(sum(exp(log_weights)))`` without overflow: a float, or an array for a batch.

    >>> round(clr.logsumexp([-1000.0, -1000.0]), 6)
    -999.306853
    """
    return _summarise("logsumexp", log_weights, True, queue)


def ess(weights: Any, *, log: bool = False, queue: cl.CommandQueue | None = None) -> Any:
    """The effective sample size ``sum(w)**2 / sum(w**2)``: a float, or an array for a batch.

    >>> clr.ess([2.0, 0.0, 2.0, 2.0])
    3.0
    """
    return _summarise("ess", weights, log, queue)


def _summarise(summary: str, weights: Any, log: bool, queue: cl.CommandQueue | None) -> Any:
    array = as_weights(weights)
    with Call(array, queue=queue) as call:
        rows = Weights(call, array, log, arithmetic=True)
        # A Python float has room for more digits than float32 weights would be given.
        dtype = FLOAT64 if call.fp64 and not rows.batch else rows.dtype
        wide = dtype == FLOAT64
        program = rows.program(
            "primitives/summaries",
            summary=summary,
            answer="double" if wide else "float",
            uses_fp64=wide,
        )
        call.on_device &= bool(rows.batch)
        result, view = call.result(rows.batch, dtype)
        rows.plan(program)
        moments = call.scratch(32 * rows.count * rows.parts)
        rows.run(program, ("find_tops", "sum_moments", "summarise_row"), moments, view.buffer)
        rows.check()
    if rows.shift is not None:
        result = (result + rows.shift if summary == "logsumexp" else result).astype(np.float64)
    return result if rows.batch else float(result)


def normalize(weights: Any, *, log: bool = False, queue: cl.CommandQueue | None = None) -> Any:
    """Linear weights that sum to 1 along each row, from linear weights or log-weights.

    >>> clr.normalize([1.0, 3.0])
    array([0.25, 0.75])
    >>> clr.normalize([-1000.0, -1000.0], log=True)
    array([0.5, 0.5])
    """
    array = as_weights(weights)
    with Call(array, queue=queue) as call:
        rows = Weights(call, array, log, arithmetic=True)
        program = rows.program("primitives/normalize", arithmetic=True)
        result, view = call.result(tuple(array.shape), rows.dtype)
        rows.plan(program, rows.n)
        rows.run(program, (*EXACT_SCAN, "emit"), *view)
        rows.check()
    return result if rows.dtype == rows.precision else result.astype(rows.precision)
