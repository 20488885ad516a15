"""The one loop over time, for a filter or a batch, and the checks of what its steps report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count, first_true
from .records import INVALID, VANISHED, RunningLikelihood
from .results import WeightsVanished, invalid_weight
from .stepper import Fetched, Generation, Generations, Segment, Stepper, StepRecords


class History(NamedTuple):
    """Some kept generations, in a list that runs back to time 0."""

    before: History | None
    generations: Generations
    resampled: NDArray[np.bool_]  # (filters, generations): whether their ancestors count
    log_totals: NDArray[np.float64]  # of their weights


class State(NamedTuple):
    """Where a filter is, or all those of a batch."""

    t: int  # the number of steps taken
    key: int  # of the model's draws
    likelihood: RunningLikelihood  # at the latest time
    generation: Generation | None = None
    resampled: bool = False  # whether that was, in the first filter
    history: History | None = None

    @classmethod
    def at_the_start(cls, filters: int = 1) -> State:
        return cls(0, 0, RunningLikelihood.at_the_start(filters))


class Taken(NamedTuple):
    """The steps between two waits. Arrays are (filters, steps)."""

    state: State  # after them
    records: NDArray[np.void]
    log_likelihoods: NDArray[np.float64]
    fetched: Fetched | None


def extended(taken: list[Taken], more: Taken) -> list[Taken]:
    """Add to the list. Only its last entry keeps particles, so memory does not grow with time."""
    if taken:
        taken[-1] = taken[-1]._replace(state=taken[-1].state._replace(generation=None))
    taken.append(more)
    return taken


def take_steps(
    stepper: Stepper, state: State, whole: Segment, tolerant: bool = False
) -> Iterator[Taken]:
    """Go through the data. A tolerant filter whose weights vanish goes on with -inf."""
    as_count(whole.t + whole.steps, "The time step")
    first, pace, searches = 0, stepper.pace, bool(stepper.propagator.description.varying)
    while first < whole.steps:
        segment = whole.part(first, stepper.stride(whole.filters))
        pace.start()
        found = stepper.advance(state.generation, segment)
        pace.stop(segment.steps * stepper.rounds(whole.filters))
        records = found.records
        if tolerant and not searches:  # after a failure, kernels may report anything
            records["status"][state.likelihood.log_likelihood[:, 0] == -np.inf] = VANISHED
        _check(stepper, found, segment, INVALID if tolerant else VANISHED, searches)
        resampled = records["stages"].astype(bool)
        running = state.likelihood.after(records, resampled, stepper.settings.n, stepper.complete)
        history = (
            History(state.history, found.generations, resampled, running.log_total)
            if whole.keeps
            else None
        )
        first += segment.steps
        state = State(
            t=whole.t + first,
            key=whole.key,
            likelihood=running.latest(),
            generation=found.generations[-1],
            resampled=bool(resampled[0, -1]),
            history=history,
        )
        yield Taken(state, records, running.log_likelihood, found.fetched)


def _check(
    stepper: Stepper, found: StepRecords, segment: Segment, fatal: int, searches: bool
) -> None:
    """Raise the error for the first step whose status is at least `fatal`, or else warn.

    Nothing counts after a filter's first failure, unless it is a search and has only lost its
    weights.
    """
    status, reporter, t = found.records["status"], stepper.propagator.reporter, segment.t
    if not (np.count_nonzero(status) or np.count_nonzero(found.reports)):
        return
    failures = (status > (VANISHED if searches else 0)).cumsum(axis=1)
    failed = (status >= fatal) & (failures == 1)
    if failed.any():
        row, k = first_true(failed)
        if status[row, k] == VANISHED:
            raise WeightsVanished(t + k, reporter.cause_of_vanishing(found.reports[row], t + k))
        member, unknown = segment.member(row), np.isnan(segment.y[row % len(segment.y), k])
        raise reporter.error(found.reports[row], t + k, member) or invalid_weight(
            t + k, member, unmasked=unknown.any() and not unknown.all()
        )
    reporter.warn(found.reports, t + (failures == 0).sum(axis=1))
