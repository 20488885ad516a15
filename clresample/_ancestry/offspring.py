"""Conversions between ancestors and offspring."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl

from .._primitives.rows import INT32, Rows
from .._primitives.scans import difference
from .._runtime.arguments import MOST_PARTICLES, AnyArray, as_count, as_flag, at, first_true
from .._runtime.call import Call, View
from .indices import as_indices, out_of_range, read_indices


def to_offspring(
    ancestors: Any,
    n: int | None = None,
    *,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> Any:
    """How many ancestors name each of n particles, in int32. n defaults to their own number.

    >>> clr.to_offspring([2, 0, 2])
    array([1, 0, 2], dtype=int32)
    """
    indices = as_indices(ancestors, "ancestors")
    count = int(indices.shape[-1]) if n is None else as_count(n, "n")
    with Call(indices, queue=queue) as call:
        result, view = call.result((*indices.shape[:-1], count), INT32)
        if indices.size:
            _count(call, indices, count, view, check)
        elif result.size:
            call.clear(view.buffer, result.nbytes)
    return result


def _count(call: Call, indices: AnyArray, n: int, counts: View, check: bool) -> Rows:
    rows = read_indices(call, indices, "the ancestors")
    program = rows.program("ancestry/histogram")
    rows.plan(program, n)
    disorder = call.scratch(4 * rows.count * rows.parts)
    rows.run(program, ("find_tops", "emit"), disorder, *counts, n)
    if check or not call.on_device:
        rows.judge(lambda _: out_of_range(call, indices, n))
    return rows


def permute(ancestors: Any, *, check: bool = True, queue: cl.CommandQueue | None = None) -> Any:
    """The same ancestors, ordered so that every survivor i is at index i, for `gather_inplace`.

    >>> clr.permute([1, 1, 1, 2])
    array([1, 1, 2, 1], dtype=int32)
    """
    indices = as_indices(ancestors, "ancestors")
    with Call(indices, queue=queue) as call:
        result, view = call.result(tuple(indices.shape), INT32)
        if indices.size:
            permute_into(call, indices, view, check)
    return result


def permute_into(call: Call, indices: AnyArray, out: View, check: bool) -> None:
    """`out` may be the ancestors themselves."""
    n, counts = int(indices.shape[-1]), View(call.scratch(4 * int(indices.size)), 0)
    offspring = Rows(
        call, counts, _count(call, indices, n, counts, check).count, n, INT32, "integer"
    )
    program = offspring.program("ancestry/permute")
    offspring.plan(program, offspring.n)
    surplus = offspring.call.scratch(4 * offspring.count * offspring.n)
    offspring.run(program, ("sum_tiles", "carry_row", "list_surplus", "emit"), surplus, *out)


def expand(offspring: Rows, size: int, out: View) -> Any:
    """Write the ancestors of the rows whose counts sum to `size`. Returns a buffer of the sums."""
    program = offspring.program("ancestry/ancestors")
    offspring.plan(program, size)
    totals = offspring.call.scratch(8 * offspring.count)
    offspring.run(program, ("sum_tiles", "carry_row", "emit"), totals, *out, size)
    return totals


def to_ancestors(
    offspring: Any, *, cumulative: bool = False, queue: cl.CommandQueue | None = None
) -> Any:
    """Sorted int32 ancestors from counts of offspring, or from their running sums.

    The rows of a batch must have one total.

    >>> clr.to_ancestors([1, 0, 3]), clr.to_ancestors([1, 1, 4], cumulative=True)
    (array([0, 2, 2, 2], dtype=int32), array([0, 2, 2, 2], dtype=int32))
    """
    counts, cumulative = as_indices(offspring, "offspring"), as_flag(cumulative, "cumulative")
    # Only the device knows the total. It is usually N, which then saves a second wait.
    size = int(counts.shape[-1]) if counts.size else 0
    while True:
        with Call(counts, queue=queue) as call:
            result, view = call.result((*counts.shape[:-1], size), INT32)
            if not counts.size:
                return result
            rows = read_indices(call, counts, "the offspring")
            if cumulative:
                steps = View(call.scratch(rows.count * rows.n * rows.dtype.itemsize), 0)
                difference(rows, steps)
                rows.view = steps
            totals = call.fetch(expand(rows, size, view), rows.count, np.uint64)
        if totals.max() > MOST_PARTICLES or totals.min() != totals.max():
            raise _bad_offspring(call.to_host(counts), cumulative, totals)
        if totals[0] == size:
            return result
        size = int(totals[0])


def _bad_offspring(values: Any, cumulative: bool, totals: Any) -> ValueError:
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
