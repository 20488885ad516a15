"""Launches kernels/random/sample.cl.mako, and the passes that finish some distributions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._primitives.rows import Rows
from .._runtime.arguments import as_count, as_output
from .._runtime.arrays import FLOAT32, FLOAT64, View
from .._runtime.call import Call
from .._runtime.declarations import C_NAMES
from .._runtime.plans import Grid, pipeline
from ._engine import Engine, launch_units
from ._parameters import Parameter, bind_all

# The results that one unit of the streams gives, and the random numbers, as wide as a result, that
# it takes. Other distributions turn each number into a result.
_UNITS = {"gamma": (2, 4), "loggamma": (2, 4), "beta": (1, 4)}
_REJECTING = ("gamma", "loggamma", "beta", "integers")
_PARALLEL_UNITS = 16  # of one XORWOW stream: see `each_with_words` in kernels/random/streams.mako
_LONGEST_SHORT_ROW = 256


def dtype_of(dtype: DTypeLike | None, out: object, default: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype that was asked for, else that of `out`, else the default."""
    if dtype is not None:
        return np.dtype(dtype)
    return default if out is None else as_output(out).dtype


def as_real(dtype: DTypeLike | None, out: object = None) -> np.dtype[Any]:
    """Return the dtype of continuous variates, which has to be float32 or float64."""
    chosen = dtype_of(dtype, out, FLOAT32)
    if chosen not in (FLOAT32, FLOAT64):
        raise TypeError(f"Variates are float32 or float64, not {chosen}. Ask for one of those.")
    return chosen


def fill(
    call: Call,
    engine: Engine,
    distribution: str,
    target: View,
    shape: tuple[int, ...],
    parameters: Sequence[Parameter] = (),
    out: object = None,
    limits: Mapping[str, int] | None = None,
) -> View | None:
    """Fill `target` with variates of a distribution of kernels/random/distributions.mako.

    If any parameter is an array, this returns a status word, which the kernel sets for an invalid
    value. `limits` is the `Bounds.limits` of "integers".
    """
    n, dtype = math.prod(shape), target.dtype
    per_block = 4 if dtype == FLOAT32 else 2
    results, numbers = _UNITS.get(distribution, (per_block, per_block))
    inputs, names = bind_all(call, parameters, shape, out)
    status = call.zeros(1) if any(access != "scalar" for _, access, _ in names) else None
    vars(inputs).update(limits or {}, status=status)
    kernels = pipeline(
        "random/sample",
        real="float" if dtype == FLOAT32 else "double",
        generator=engine.kind,
        distribution=distribution,
        retries=distribution in _REJECTING,
        result=C_NAMES[dtype if dtype.kind == "f" else np.dtype(f"u{dtype.itemsize}")],
        blocks=numbers // per_block,
        results=results,
        names=names,
    )
    with engine.lock:
        retries = {"retries": engine.retries()} if distribution in _REJECTING else {}
        streams = engine.open_units(call, -(-n // (results * engine.streams)), numbers // per_block)
        shared = _PARALLEL_UNITS if call.layout(kernels.template, n) == "gpu" else 1
        cost = 4 * results
        launch_units(call, kernels, streams, n, cost, shared, inputs=inputs, out=target, **retries)
        engine.close_units(call, streams)
    return status


def check_parameters(call: Call, status: View | None, parameters: Sequence[Parameter]) -> None:
    """When the call ends, raise the error for an invalid parameter if `fill` has flagged one."""

    def explain(_: int) -> Exception:
        faults = (p.fault(call.to_host(p.array)) for p in parameters if p.array is not None)
        return next(filter(None, faults), ValueError("A parameter changed during the call"))

    if status is not None:
        call.check(status, 1, explain)


def to_proportions(call: Call, logs: View, shape: tuple[int, ...]) -> tuple[View, int]:
    """Turn rows of logarithms, in place, into proportions that sum to 1.

    Returns a status array, which flags a row that is all -inf, and the length of that array.
    """
    rows = Rows(logs, math.prod(shape[:-1]), as_count(shape[-1], "The length of alpha"), "log")
    if rows.n > _LONGEST_SHORT_ROW:
        kernels = rows.pipeline("primitives/normalize")
        scratch = call.launch(kernels, rows.grid(rows.n), weights=rows, out=logs)
        return scratch.field("status"), rows.n_rows
    status, grid = call.zeros(1), Grid(1, rows.n, work=4 * rows.n_rows * rows.n)
    kernels = pipeline("random/simplex", real=rows.real)
    call.launch(kernels, grid, values=logs, n=rows.n_rows, length=rows.n, status=status)
    return status, 1


def fill_sorted(call: Call, engine: Engine, target: View, shape: tuple[int, ...]) -> None:
    """Fill each row with sorted uniforms, as normalised running sums of exponential spacings."""
    length = as_count(shape[-1] if shape else 1, "The length of a sorted row")
    rows = Rows(target, math.prod(shape) // length, length, "linear")
    closing = call.empty(rows.n_rows, target.dtype)
    with engine.lock:
        fill(call, engine, "spacing", target, shape)
        fill(call, engine, "spacing", closing, (rows.n_rows,))
    kernels = rows.pipeline("random/sorted_uniform")
    call.launch(kernels, rows.grid(length), spacings=rows, closing=closing)
