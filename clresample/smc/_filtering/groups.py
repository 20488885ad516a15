"""Cuts a batch of filters into groups of bounded time and memory, and runs them in turn."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from ..._runtime.hardware import is_cpu
from ..._runtime.queues import runtime_for
from .._compiler.description import data_layout
from .progress import ProgressCallback
from .records import VANISHED
from .stepper import Generation, OnVanishing, Segment, Settings, Stepper
from .time_loop import SegmentResult, State, append_result, take_steps

_GROUP_BYTES = 2**25  # for the particles and data of the filters that run together on 8 CPU cores
_FEWEST_FILTERS = 4  # in a group, however long a step takes
_LEAST_STEPS = 4  # that a group should take in one launch


class Group(NamedTuple):
    """A slice of a batch of filters that runs together, in the same kernel launches."""

    rows: slice
    parents: Generation | None = None  # of time 0


class GroupResult(NamedTuple):
    """The results of one group of filters over the whole series."""

    rows: slice
    segment: Segment  # its part of the batch
    results: list[SegmentResult]
    vanishings: NDArray[np.int64]  # how often each filter went on after its weights vanished


def run_groups(
    stepper: Stepper,
    batch: Segment,
    groups: Iterable[Group] | None = None,
    report: ProgressCallback | None = None,
    final_moments: bool = False,
) -> Iterator[GroupResult]:
    """Run a batch from time 0, one group of filters at a time, and yield each group's results.

    By default `split_batch` chooses the groups. With `final_moments`, the last step gets summaries
    even if the batch asks for none.
    """
    for rows, parents in groups or split_batch(stepper, batch):
        whole, last = batch, batch.steps - 1
        if rows.stop - rows.start < batch.filters:
            whole = batch.of_filters(rows, _batched_parameters(stepper.settings, batch))
        parts = [whole]
        if final_moments:
            parts = [whole.part(0, last), whole.part(last, 1)._replace(summaries=True)]
        state = State.initial(whole.filters)._replace(generation=parents)
        results, vanishings = list[SegmentResult](), np.zeros(whole.filters, np.int64)
        for part in parts:
            for result in take_steps(stepper, state, part):
                state = result.state
                if part.on_vanishing is OnVanishing.CONTINUE:
                    vanishings += (result.records["status"] == VANISHED).sum(axis=1)
                if not part.summaries:  # free the records
                    result = result._replace(records=result.records[:, :0].copy())
                append_result(results, result)
                if report:
                    report(state.t, whole.steps)
        yield GroupResult(rows, whole, results, vanishings)


def split_batch(stepper: Stepper, batch: Segment) -> Iterator[Group]:
    """Split a batch into even groups that run in turn, sized by the times of earlier groups."""
    begin = 0
    stepper.pacer.begin()
    while begin < batch.filters:
        left, most = batch.filters - begin, _group_size(stepper, batch)
        size = even_size(left, most)
        if size < left and is_cpu(stepper.queue.device):  # so that no core idles in the last round
            size = min(size + -size % stepper.concurrent_filters, most)
        yield Group(slice(begin, begin + size))
        begin += size


def even_size(filters: int, most: int) -> int:
    """Return the size of the fewest even groups that hold `filters`, with at most `most` each."""
    return -(-filters // -(-filters // most))


def most_in_memory(settings: Settings, queue: cl.CommandQueue, batch: Segment) -> int:
    """Return how many of a batch's filters the device's memory should hold at once."""
    description, device, steps = settings.description, queue.device, batch.steps
    columns, layout = description.n_states + description.n_statistics, data_layout(description)
    buffers = {layout[name].buffer for name in _batched_parameters(settings, batch)}
    numbers = sum(math.prod(place.shape) for place in layout.values() if place.buffer in buffers)
    numbers += (settings.n + 32) * (columns + 3) * (steps if settings.genealogy else 3)
    numbers += steps * (16 + 2 * columns + description.n_observed + batch.inputs.shape[2])
    numbers += len(settings.blocks) * (4 * settings.n + 12 * steps)
    numbers += batch.substeps.rows[0].size if batch.substeps and len(batch.inputs) > 1 else 0
    if is_cpu(device):
        room = _GROUP_BYTES * max(device.max_compute_units // 8, 1)
    else:
        room = runtime_for(queue).pool.limit
    return max(int(room) // (numbers * settings.dtype.itemsize), 1)


def _batched_parameters(settings: Settings, batch: Segment) -> set[str]:
    """Return the names of the parameters that have a value for each filter."""
    shapes = settings.description.parameters
    return {name for name, shape in shapes if batch.values[name].ndim > len(shape)}


def _group_size(stepper: Stepper, batch: Segment) -> int:
    """Return how many filters may run together, within the budgets of launch time and memory."""
    together = stepper.concurrent_filters
    costs, least = batch.costs(), min(batch.steps, _LEAST_STEPS)
    work = least if costs is None else max(least * costs.mean(), costs.max())
    each_round = work * stepper.relative_time(together)
    by_time = max(max(int(stepper.pacer.budget / each_round), 1) * together, _FEWEST_FILTERS)
    return min(by_time, most_in_memory(stepper.settings, stepper.queue, batch))
