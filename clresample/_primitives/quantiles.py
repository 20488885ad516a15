"""Weighted quantiles, by radix selection."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple, overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array

from .._runtime import arrays
from .._runtime.arguments import ArrayInput, as_count, as_numbers
from .._runtime.arrays import FLOAT32, FLOAT64, INT32, INT64, NULL, UINT64, DeviceArray, View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.plans import Grid, pipeline
from .rows import Rows
from .weights import Weights, precision_of

_MOST_SELECTIONS = 2**14  # in one launch, since each has 4 KiB of scratch


def read_levels(q: object, name: str) -> NDArray[np.float64]:
    """Validate quantile levels, and return them as a float64 array on the host."""
    given = as_numbers(q, name)
    levels = np.asarray(arrays.download(given) if isinstance(given, Array) else given, np.float64)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(
            f"{name} is {q}, and quantiles are from 0 to 1. Divide percentages by 100."
        )
    return levels


def as_fractions(levels: Iterable[float]) -> NDArray[np.uint64]:
    """Convert levels to the 64-bit fixed point that kernels/primitives/quantile.cl.mako takes.

    A share of the weight that would round to the level reaches it, as it does in NumPy.
    """
    lowered = (Fraction(q) - Fraction(q - math.nextafter(q, 0)) / 2 * (q < 1) for q in levels)
    return np.array([max(int(each * 2**64) - 1, 0) for each in lowered], np.uint64)


class Tables(NamedTuple):
    """The strides between groups of rows that share one row of weights, as a filter's states do."""

    rows: int
    pitch: int  # between the values of two tables,
    out_pitch: int  # and between their results
    weight_rows: View = NULL  # if a table has several rows of weights, that of each of its rows
    weights_each: int = 1  # how many it has


def select(
    call: Commands,
    values: Rows,
    pitch: int,
    weights: Rows | None,
    maxima: View,
    fractions: View,
    n_levels: int,
    out: View,
    tables: Tables | None = None,
) -> None:
    """Enqueue the radix selection of `n_levels` quantiles of each row, as (levels, rows).

    The rows of values start `pitch` apart. `weights` has a row for each of them or one for all, or
    is None for equal weights. `maxima` has the ordinal of the largest weight in each of its rows.
    With `tables`, each table has one row of weights and a (levels, rows) array of its own.
    """
    kind, integers = weights.kind if weights else "linear", values.kind == "integer"
    kernels = pipeline(
        "primitives/select", real=values.real, kind=kind, space="global", integers=integers
    )
    grid, scratch = Grid(n_levels * values.n_rows, values.n, work=2 * values.n), None
    for digit in range(values.values.dtype.itemsize):
        scratch = call.launch(
            kernels,
            grid,
            scratch,
            values=values.values,
            pitch=pitch,
            weights=weights.values if weights else NULL,
            weights_pitch=values.n if weights and weights.n_rows > 1 else 0,
            maxima=maxima,
            n_rows=values.n_rows,
            together=tables.rows if tables else 1,
            table_pitch=tables.pitch if tables else pitch,
            out_pitch=tables.out_pitch if tables else 1,
            level_pitch=tables.rows if tables else values.n_rows,
            weight_rows=tables.weight_rows if tables else NULL,
            weights_each=tables.weights_each if tables else 1,
            n=values.n,
            digit=digit,
            fractions=fractions,
            out=out,
        )


# fmt: off
@overload
def quantile(
    values: Array, q: ArrayInput, weights: ArrayInput | None = None, *, log: bool = False,
    queue: cl.CommandQueue | None = None
) -> float | DeviceArray: ...
@overload
def quantile(
    values: ArrayInput, q: ArrayInput, weights: Array, *, log: bool = False,
    queue: cl.CommandQueue | None = None
) -> float | DeviceArray: ...
@overload
def quantile(
    values: ArrayLike, q: ArrayInput, weights: ArrayLike | None = None, *, log: bool = False,
    queue: cl.CommandQueue | None = None
) -> float | NDArray[Any]: ...
# fmt: on
def quantile(
    values: ArrayInput,
    q: ArrayInput,
    weights: ArrayInput | None = None,
    *,
    log: bool = False,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Find quantiles along the last axis, as `numpy.quantile` does with "inverted_cdf".

    Each is the least value at which the weight of all the values up to it reaches the share q.

    Args:
        values: Real numbers, with any number of axes.
        q: A level from 0 to 1, or an array of them.
        weights: In any scale, with the shape of `values` or of its last axis. By default all are
            equal.
        log: Whether these are log-weights.
        queue: The queue to use if the arrays have none.

    Returns:
        An array with the axes of `q` and then the leading axes of `values`, or a number if there
        are none. A row gives NaN if a NaN in it has any weight.

    Raises:
        ValueError: A level is out of range, a weight is invalid, or a row is empty.

    >>> clr.quantile([3.0, 1.0, 2.0], [0.5, 0.9], weights=[1, 1, 6])
    array([2., 3.])
    """
    x, levels = as_numbers(values, "values"), read_levels(q, "q")
    w = None if weights is None else as_numbers(weights, "weights")
    if not x.shape or not x.shape[-1]:
        raise ValueError(f"values has shape {x.shape}, and needs a last axis that is not empty.")
    if w is not None and w.shape not in (x.shape, x.shape[-1:]):
        raise ValueError(f"weights has shape {w.shape}, and must have {x.shape} or {x.shape[-1:]}.")
    n, n_rows = as_count(x.shape[-1], "The length of a row"), math.prod(x.shape[:-1])
    result_dtype = _result_dtype(x.dtype)
    # The kernels take values and weights of one width.
    wide = result_dtype.itemsize == 8 or (w is not None and precision_of(w) == FLOAT64)
    dtype = np.dtype(f"{result_dtype.kind}8") if wide else result_dtype
    shares = levels.ravel().tolist()
    if w is None:  # NumPy rounds n * q, and then takes the next rank
        shares = [max(math.ceil(n * each) - 0.5, 0) / n for each in shares]
    fractions, shape = as_fractions(shares), levels.shape + tuple(x.shape[:-1])
    with Call(x, w, queue=queue) as call:
        result, out = (call.result if shape else call.host_result)(shape, dtype)
        kind = "signed" if dtype.kind == "f" else "integer"
        rows = Rows(call.read(x, dtype, "the values"), n_rows, n, kind)
        weight_rows, maxima = (None, NULL) if w is None else _read_weights(call, w, log, wide)
        uploaded = call.upload(fractions)
        for k, first, count, n_levels in _split_selections(len(fractions), n_rows):
            x_part, w_part, w_maxima = _slice_rows(rows, first, count), weight_rows, maxima
            if weight_rows and weight_rows.n_rows > 1:
                w_part, w_maxima = _slice_rows(weight_rows, first, count), maxima.skip(first)
            out_part = out.skip(k * n_rows + first)
            select(call, x_part, n, w_part, w_maxima, uploaded.skip(k), n_levels, out_part)
    if not shape:
        return result.item()
    return result if dtype == result_dtype else result.astype(result_dtype)


def _slice_rows(rows: Rows, first: int, count: int) -> Rows:
    return rows._replace(values=rows.values.skip(first * rows.n), n_rows=count)


def _result_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype of the quantiles of such values."""
    for each in (FLOAT32,) if dtype.kind == "f" else (INT32, INT64):
        if np.can_cast(dtype, each):
            return each
    return FLOAT64


def _read_weights(
    call: Call, array: NDArray[Any] | Array, log: bool, wide: bool
) -> tuple[Rows, View]:
    """Upload and validate weights. Return their rows, and the ordinal of each row's largest."""
    n = int(array.shape[-1])
    view = call.read(array, FLOAT64 if wide else FLOAT32, "the weights")
    rows = Rows(view, int(array.size) // n, n, "log" if log else "linear")
    maxima = call.empty(rows.n_rows, UINT64)
    kernels = rows.pipeline("primitives/largest")
    scratch = call.launch(kernels, rows.grid(), weights=rows, largest=maxima)
    Weights(rows, array if len(array.shape) <= 2 else None).check(call, scratch.field("status"))
    return rows, maxima


def _split_selections(levels: int, rows: int) -> Iterable[tuple[int, int, int, int]]:
    """Split the work into launches. Yield (first level, first row, row count, level count)."""
    across = max(_MOST_SELECTIONS // max(rows, 1), 1)
    for k in range(0, levels, across):
        for first in range(0, rows, _MOST_SELECTIONS):
            yield k, first, min(rows - first, _MOST_SELECTIONS), min(levels - k, across)
