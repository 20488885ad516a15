"""Running sums, and their inverse."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array

from .._runtime import arguments
from .._runtime.arguments import AnyArray, ArrayInput, DeviceOut, HostOut, Output, at, first_true
from .._runtime.arrays import FLOAT32, FLOAT64, INT64, DeviceArray, View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.plans import Scratch
from .rows import Rows


# fmt: off
@overload
def cumsum(
    x: Array, *, exclusive: bool = False, out: DeviceOut | None = None,
    queue: cl.CommandQueue | None = None
) -> DeviceOut: ...
@overload
def cumsum(
    x: ArrayLike, *, exclusive: bool = False, out: HostOut | None = None,
    queue: cl.CommandQueue | None = None
) -> HostOut: ...
# fmt: on
def cumsum(
    x: ArrayInput,
    *,
    exclusive: bool = False,
    out: Output | None = None,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Compute running sums along the last axis.

    Sums of non-negative floats never decrease, and differ from the exact sums by at most 2 ulp of
    the total. Integers wrap, and those narrower than 32 bits are summed in int64.

    Args:
        x: Real numbers, with any number of axes.
        exclusive: Whether each sum leaves out its own element.
        out: An array to fill and return.
        queue: The queue to use if the arrays have none.

    Returns:
        The sums, in the shape of `x`.

    Raises:
        ValueError: A float is NaN or infinite.

    >>> clr.cumsum([1, 2, 3]), clr.cumsum([0.5, 2.0, 3.0], exclusive=True)
    (array([1, 3, 6]), array([0. , 0.5, 2.5]))
    """
    array, exclusive = _as_rows(x), arguments.as_flag(exclusive, "exclusive")
    with Call(array, out, queue=queue) as call:
        result, view = call.result(tuple(array.shape), _sum_dtype(array), out)
        if array.size:
            rows = _read(call, array, out)
            scratch = running_sums(call, rows, view, exclusive)
            if rows.kind == "signed":
                call.check(scratch.field("status"), rows.n_rows, lambda _: _not_finite(call, array))
    return result


def running_sums(call: Commands, rows: Rows, out: View, exclusive: bool = False) -> Scratch:
    """Enqueue `cumsum` of the rows. For floats, the scratch's "status" flags non-finite rows."""
    single = "primitives/cumsum_single"
    in_doubles = rows.values.dtype == FLOAT32 and call.fp64 and call.layout(single, rows.n) == "cpu"
    kernels = rows.pipeline(single if in_doubles else "primitives/cumsum")
    return call.launch(kernels, rows.grid(rows.n), x=rows, exclusive=exclusive, out=out)


# fmt: off
@overload
def adjacent_difference(
    x: Array, *, queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def adjacent_difference(
    x: ArrayLike, *, queue: cl.CommandQueue | None = None
) -> NDArray[Any]: ...
# fmt: on
def adjacent_difference(x: ArrayInput, *, queue: cl.CommandQueue | None = None) -> object:
    """Subtract from each element the one before it, along the last axis. This undoes `cumsum`.

    Args:
        x: Real numbers, with any number of axes.
        queue: The queue to use if the array has none.

    Returns:
        The differences, in the shape of `x`. The first element of a row stays as it is.

    >>> clr.adjacent_difference([1, 3, 6])
    array([1, 2, 3])
    """
    array = _as_rows(x)
    with Call(array, queue=queue) as call:
        result, view = call.result(tuple(array.shape), _sum_dtype(array))
        if array.size:
            difference(call, _read(call, array), view)
    return result


def difference(call: Commands, rows: Rows, out: View) -> None:
    """Enqueue `adjacent_difference` of the rows."""
    kernels = rows.pipeline("primitives/difference")
    call.launch(kernels, rows.grid(rows.n), n=rows.n, x=rows.values, out=out)


def _as_rows(x: object) -> AnyArray:
    """Validate `x` as an array of numbers with at least one axis."""
    array = arguments.as_numbers(x, "x")
    if not array.shape:
        raise ValueError("x must have at least one axis, but is a scalar. Pass [x].")
    arguments.as_count(array.shape[-1], "The length of a row of x")
    return array


def _sum_dtype(array: AnyArray) -> np.dtype[Any]:
    """Return the dtype in which the array is summed, which is also that of the result."""
    dtype = array.dtype
    if dtype.kind == "f":
        return FLOAT32 if dtype.itemsize <= 4 else FLOAT64
    return dtype.newbyteorder("=") if dtype.itemsize >= 4 else INT64


def _read(call: Call, array: AnyArray, out: object = None) -> Rows:
    """Take the array to the device, as rows along its last axis."""
    dtype, n = _sum_dtype(array), int(array.shape[-1])
    kind = "signed" if dtype.kind == "f" else "integer"
    return Rows(call.read(array, dtype, "x", out), int(array.size) // n, n, kind)


def _not_finite(call: Call, array: AnyArray) -> ValueError:
    """Return the error that names the first NaN or infinity in the array."""
    values = call.to_host(array)
    index = first_true(~(abs(values) <= np.finfo(_sum_dtype(array)).max))
    found = "NaN" if np.isnan(values[index]) else f"{values[index]:+}"
    return ValueError(
        f"x is {found}{at(index)}, and cumsum needs finite numbers. Replace it, as nan_to_num does."
    )
