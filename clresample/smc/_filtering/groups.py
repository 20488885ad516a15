"""Cuts a batch of filters into groups of bounded time and memory, and runs them in turn."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compiler.description import data_layout
from .progress import ProgressCallback
from .records import VANISHED
from .stepper import Generation, OnVanishing, Segment, Stepper
from .time_loop import SegmentResult, State, append_result, take_steps

_GROUP_BYTES = 2**25  # for the particles and the data of the filters that run together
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
        whole, last = batch.of_filters(rows, _batched_parameters(stepper, batch)), batch.steps - 1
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
    """Split a batch of filters into groups that run in turn, sized by earlier groups' times."""
    begin = 0
    stepper.pacer.begin()
    while begin < batch.filters:
        end = min(begin + _group_size(stepper, batch), batch.filters)
        yield Group(slice(begin, end))
        begin = end


def _batched_parameters(stepper: Stepper, batch: Segment) -> set[str]:
    """Return the names of the parameters that have a value for each filter."""
    shapes = stepper.settings.description.parameters
    return {name for name, shape in shapes if batch.values[name].ndim > len(shape)}


def _group_size(stepper: Stepper, batch: Segment) -> int:
    """Return how many filters to run together, within the budgets of launch time and memory."""
    settings, model, steps = stepper.settings, stepper.propagator.model, batch.steps
    layout = data_layout(model.description)
    buffers = {layout[name].buffer for name in _batched_parameters(stepper, batch)}
    numbers = sum(len(place.columns) for place in layout.values() if place.buffer in buffers)
    numbers += (settings.n + 32) * (model.columns + 3) * (steps if settings.genealogy else 3)
    numbers += steps * (16 + 2 * model.columns + model.description.n_observed + model.input_size)
    units = stepper.queue.device.max_compute_units
    each_round = min(steps, _LEAST_STEPS) * stepper.relative_time(stepper.concurrent_filters)
    rounds = max(int(stepper.pacer.budget / each_round), 1)
    by_time = max(rounds * stepper.concurrent_filters, _FEWEST_FILTERS)
    by_memory = _GROUP_BYTES * max(units // 8, 1) // (numbers * settings.dtype.itemsize)
    return max(min(by_time, by_memory), 1)
