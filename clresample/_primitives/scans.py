"""Running sums, and their inverse."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl

from .._runtime.arguments import AnyArray, as_count, as_flag, as_numbers, at, first_true
from .._runtime.call import Call, View
from .rows import EXACT_SCAN, FLOAT32, FLOAT64, INT64, Rows


def cumsum(
    x: Any, *, exclusive: bool = False, out: Any = None, queue: cl.CommandQueue | None = None
) -> Any:
    """Running sums along the last axis. With ``exclusive``, each leaves out its own element.

    Sums of non-negative floats never decrease, and are within 2 ulp of the total from the exact
    sums. Floats must be finite. Integers wrap; those narrower than 32 bits are summed in int64.

    >>> clr.cumsum([1, 2, 3]), clr.cumsum([0.5, 2.0, 3.0], exclusive=True)
    (array([1, 3, 6]), array([0. , 0.5, 2.5]))
    """
    array, exclusive = _as_rows(x), as_flag(exclusive, "exclusive")
    with Call(array, out, queue=queue) as call:
        result, view = call.result(tuple(array.shape), _sum_dtype(array), out)
        if array.size:
            rows = _read(call, array, out)
            running_sums(rows, view, exclusive)
            if rows.kind == "signed":
                rows.judge(lambda _: _not_finite(call, array))
    return result


def running_sums(rows: Rows, out: View, exclusive: bool = False) -> None:
    floats, in_doubles = rows.kind == "signed", rows.dtype == FLOAT32 and rows.call.fp64
    if in_doubles and rows.call.layout("primitives/cumsum_single", rows.n) == "cpu":
        program, scan = rows.program("primitives/cumsum_single", uses_fp64=True), 1
    else:
        program, scan = rows.program("primitives/cumsum", arithmetic=floats), not floats
    rows.plan(program, rows.n)
    rows.run(program, (*EXACT_SCAN[scan:], "emit"), *out, int(exclusive))


def adjacent_difference(x: Any, *, queue: cl.CommandQueue | None = None) -> Any:
    """The inverse of `cumsum`: along the last axis, each element less the one before it.

    >>> clr.adjacent_difference([1, 3, 6])
    array([1, 2, 3])
    """
    array = _as_rows(x)
    with Call(array, queue=queue) as call:
        result, view = call.result(tuple(array.shape), _sum_dtype(array))
        if array.size:
            difference(_read(call, array), view)
    return result


def difference(rows: Rows, out: View) -> None:
    program = rows.program("primitives/difference", arithmetic=rows.kind == "signed")
    parts = program.parts(rows.count, 2 * rows.n)
    rows.call.run(program, ("difference",), rows.count, parts, *rows.view, rows.n, *out)


def _as_rows(x: Any) -> AnyArray:
    array = as_numbers(x, "x")
    if not array.shape:
        raise ValueError("x must have at least one axis, but is a scalar. Pass [x].")
    as_count(array.shape[-1], "The length of a row of x")
    return array


def _sum_dtype(array: AnyArray) -> np.dtype[Any]:
    dtype = array.dtype
    if dtype.kind == "f":
        return FLOAT32 if dtype.itemsize <= 4 else FLOAT64
    return dtype.newbyteorder("=") if dtype.itemsize >= 4 else INT64


def _read(call: Call, array: AnyArray, out: object = None) -> Rows:
    dtype, n = _sum_dtype(array), int(array.shape[-1])
    kind = "signed" if dtype.kind == "f" else "integer"
    return Rows(call, call.read(array, dtype, "x", out), int(array.size) // n, n, dtype, kind)


def _not_finite(call: Call, array: AnyArray) -> ValueError:
    values = call.to_host(array)
    index = first_true(~(abs(values) <= np.finfo(_sum_dtype(array)).max))
    found = "NaN" if np.isnan(values[index]) else f"{values[index]:+}"
    return ValueError(
        f"x is {found}{at(index)}, and cumsum needs finite numbers. Replace it, as nan_to_num does."
    )
