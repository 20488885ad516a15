"""Conversions between ancestors and offspring."""

from __future__ import annotations

from typing import Any, overload

import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array

from .._primitives.rows import Rows
from .._primitives.scans import difference
from .._runtime import arguments
from .._runtime.arguments import MOST_PARTICLES, ArrayInput, Indices, at, first_true
from .._runtime.arrays import INT32, DeviceArray, View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .indices import as_indices, out_of_range, read_indices


# fmt: off
@overload
def to_offspring(
    ancestors: Array, n: int | None = None, *, check: bool = True,
    queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def to_offspring(
    ancestors: ArrayLike, n: int | None = None, *, check: bool = True,
    queue: cl.CommandQueue | None = None
) -> Indices: ...
# fmt: on
def to_offspring(
    ancestors: ArrayInput,
    n: int | None = None,
    *,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Count how many ancestors name each particle.

    Args:
        ancestors: ``(M,)`` or ``(batch, M)``, in any order.
        n: The number of particles; M by default.
        check: False lets a call on a device array return without waiting.
        queue: The queue to use if the array has none.

    Returns:
        n counts for each row, in int32.

    Raises:
        ValueError: An ancestor is outside ``[0, n)``.

    >>> clr.to_offspring([2, 0, 2])
    array([1, 0, 2], dtype=int32)
    """
    indices = as_indices(ancestors, "ancestors")
    count = int(indices.shape[-1]) if n is None else arguments.as_count(n, "n")
    with Call(indices, queue=queue) as call:
        result, view = call.result((*indices.shape[:-1], count), INT32)
        if indices.size:
            rows = read_indices(call, indices, "the ancestors")
            status = _count(call, rows, count, view)
            if check or not call.on_device:
                call.check(status, rows.n_rows, lambda _: out_of_range(call, indices, count))
        else:
            call.fill(view, result.size, 0)
    return result


def _count(call: Commands, ancestors: Rows, n: int, counts: View) -> View:
    """Enqueue `to_offspring`. Return each row's status, which flags an ancestor out of range."""
    kernels, grid = ancestors.pipeline("ancestry/histogram"), ancestors.grid(n)
    return call.launch(kernels, grid, ancestors=ancestors, n=n, counts=counts).field("status")


# fmt: off
@overload
def permute(
    ancestors: Array, *, check: bool = True, queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def permute(
    ancestors: ArrayLike, *, check: bool = True, queue: cl.CommandQueue | None = None
) -> Indices: ...
# fmt: on
def permute(
    ancestors: ArrayInput, *, check: bool = True, queue: cl.CommandQueue | None = None
) -> object:
    """Reorder ancestors so that every survivor i is at index i, as `gather_inplace` needs.

    Args:
        ancestors: ``(N,)`` or ``(batch, N)``, in any order.
        check: False lets a call on a device array return without waiting.
        queue: The queue to use if the array has none.

    Returns:
        The same ancestors in the new order, in int32.

    Raises:
        ValueError: An ancestor is outside ``[0, N)``.

    >>> clr.permute([1, 1, 1, 2])
    array([1, 1, 2, 1], dtype=int32)
    """
    indices = as_indices(ancestors, "ancestors")
    with Call(indices, queue=queue) as call:
        result, view = call.result(tuple(indices.shape), INT32)
        if indices.size:
            rows = read_indices(call, indices, "the ancestors")
            status = write_permuted(call, rows, view)
            if check or not call.on_device:
                call.check(status, rows.n_rows, lambda _: out_of_range(call, indices, rows.n))
    return result


def write_permuted(call: Commands, ancestors: Rows, out: View) -> View:
    """Enqueue `permute`, and return each row's status. `out` may be the ancestors."""
    offspring = ancestors._replace(values=call.empty(ancestors.n_rows * ancestors.n, INT32))
    status = _count(call, ancestors, ancestors.n, offspring.values)
    kernels = offspring.pipeline("ancestry/permute")
    call.launch(kernels, offspring.grid(offspring.n), offspring=offspring, ancestors=out)
    return status


def write_ancestors(call: Commands, offspring: Rows, size: int, out: View) -> View:
    """Write the ancestors of the rows whose counts sum to `size`, and return each row's sum."""
    kernels, grid = offspring.pipeline("ancestry/ancestors"), offspring.grid(size)
    return call.launch(kernels, grid, offspring=offspring, size=size, ancestors=out).field("totals")


# fmt: off
@overload
def to_ancestors(
    offspring: Array, *, cumulative: bool = False, queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def to_ancestors(
    offspring: ArrayLike, *, cumulative: bool = False, queue: cl.CommandQueue | None = None
) -> Indices: ...
# fmt: on
def to_ancestors(
    offspring: ArrayInput, *, cumulative: bool = False, queue: cl.CommandQueue | None = None
) -> object:
    """List each particle as often as it has offspring. This undoes `to_offspring`.

    Args:
        offspring: ``(N,)`` or ``(batch, N)`` counts. The rows of a batch must have one total.
        cumulative: Whether these are the running sums of the counts.
        queue: The queue to use if the array has none.

    Returns:
        Sorted int32 ancestors. The call waits twice for the device if their number is not N.

    Raises:
        ValueError: A count is negative, or the rows' totals differ or exceed 2^31 - 1.

    >>> clr.to_ancestors([1, 0, 3]), clr.to_ancestors([1, 1, 4], cumulative=True)
    (array([0, 2, 2, 2], dtype=int32), array([0, 2, 2, 2], dtype=int32))
    """
    counts = as_indices(offspring, "offspring")
    cumulative = arguments.as_flag(cumulative, "cumulative")
    # Only the device knows the total. It is usually N, which then saves a second wait.
    size = int(counts.shape[-1]) if counts.size else 0
    while True:
        with Call(counts, queue=queue) as call:
            result, view = call.result((*counts.shape[:-1], size), INT32)
            if not counts.size:
                return result
            rows = read_indices(call, counts, "the offspring")
            if cumulative:
                steps = call.empty(rows.n_rows * rows.n, rows.values.dtype)
                difference(call, rows, steps)
                rows = rows._replace(values=steps)
            totals = call.fetch_later(write_ancestors(call, rows, size, view), rows.n_rows)
        if totals.max() > MOST_PARTICLES or totals.min() != totals.max():
            raise _bad_offspring(call.to_host(counts), cumulative, totals)
        if totals[0] == size:
            return result
        size = int(totals[0])


def _bad_offspring(values: NDArray[Any], cumulative: bool, totals: NDArray[Any]) -> ValueError:
    """Return the error for counts that `to_ancestors` has refused."""
    bad = values < 0
    if cumulative:
        bad[..., 1:] |= values[..., 1:] < values[..., :-1]
    if bad.any():
        index = first_true(bad)
        rule = (
            "Running sums start at 0 or more, and never fall" if cumulative else "None is negative"
        )
        return ValueError(f"The count of offspring{at(index)} is {values[index]}. {rule}.")
    if totals.max() > MOST_PARTICLES:
        return ValueError("The offspring of a row exceed the limit of 2^31 - 1. Split the job.")
    row = int((totals != totals[0]).argmax())
    return ValueError(
        f"Row {row} has {totals[row]} offspring and row 0 has {totals[0]}. "
        "Convert rows with different totals one at a time."
    )
