"""The one loop over time, for a filter or a batch, and the checks of what its steps report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count, first_true
from ..._runtime.arrays import new
from .._models.clock import Clock
from .likelihood import RunningLikelihood
from .records import INVALID, VANISHED
from .results import WeightsVanished, invalid_weight
from .stepper import (
    Generation,
    Generations,
    HostGeneration,
    OnVanishing,
    Segment,
    Stepper,
    StepperOutput,
)

_FEW_WORDS = 512


class History(NamedTuple):
    """A node in the linked list of stored generations, which runs back to time 0."""

    before: History | None
    generations: Generations
    resampled: NDArray[np.bool_]  # (filters, generations): whether their ancestors count
    log_totals: NDArray[np.float64]  # of their weights


class State(NamedTuple):
    """The state of a filter, or of all the filters of a batch, after some steps."""

    t: int  # the number of steps taken
    key: int  # of the model's draws
    likelihood: RunningLikelihood  # at the latest time
    generation: Generation | None = None
    resampled: bool = False  # whether the first filter resampled that generation
    history: History | None = None
    clock: Clock | None = None  # of a single filter in real time

    @classmethod
    def initial(cls, filters: int = 1) -> State:
        return cls(0, 0, RunningLikelihood.initial(filters))


class SegmentResult(NamedTuple):
    """The results of the steps between two waits for the device. Arrays are (filters, steps)."""

    state: State  # after them
    records: NDArray[np.void]
    log_likelihoods: NDArray[np.float64]  # without summaries or a history, perhaps only the last
    fetched: HostGeneration | None
    survived: NDArray[np.int64] | int  # how many of the steps came before a filter's first failure


def append_result(results: list[SegmentResult], result: SegmentResult) -> None:
    """Append a result to a list, and drop the previous result's particles to save memory."""
    if results:
        results[-1] = results[-1]._replace(state=results[-1].state._replace(generation=None))
    results.append(result)


def take_steps(stepper: Stepper, state: State, whole: Segment) -> Iterator[SegmentResult]:
    """Take a filter or a batch through some data, and yield a result after each wait."""
    first, steps, filters, pace = 0, whole.steps, whole.filters, stepper.pacer
    as_count(whole.t + steps, "The time step")
    costs = whole.substeps.costs() if whole.substeps else None
    while first < steps:
        count = min(stepper.steps_per_wait(filters, costs), steps - first) if steps > 1 else 1
        segment = whole if count == steps else whole.part(first, count)
        pace.start()
        output = stepper.advance(state.generation, segment)
        work, costs = (count, None) if costs is None else (costs[:count].sum(), costs[count:])
        pace.stop(work * stepper.relative_time(filters))
        generations, records, reports, fetched = output
        if whole.on_vanishing is OnVanishing.STOP:  # after a failure, kernels may report anything
            records["status"][state.likelihood.log_likelihood[:, 0] == -np.inf] = VANISHED
        every_step = whole.summaries or whole.store_history
        running = state.likelihood.after(records, stepper.settings.n, stepper.complete, every_step)
        survived: NDArray[np.int64] | int = count
        if _has_failures(records, running) or _has_any(reports):
            _raise_or_warn(stepper, output, segment)
            survived = (records["status"].cumsum(axis=1) == 0).sum(axis=1)
        history, stages = None, records["stages"]
        if whole.store_history:
            history = History(state.history, generations, stages > 0, running.log_total)
        first += count
        latest = running.latest(), generations[-1], stages.item(0, -1) > 0, history, state.clock
        state = new(State, (whole.t + first, whole.key, *latest))
        yield new(SegmentResult, (state, records, running.log_likelihood, fetched, survived))


def _has_failures(records: NDArray[np.void], running: RunningLikelihood) -> bool:
    """Whether a filter has failed, which leaves its likelihood at -inf, now or before."""
    if records.size < _FEW_WORDS:
        return _has_any(records["status"])
    return not running.log_likelihood[:, -1].min() > -np.inf


def _has_any(words: NDArray[Any]) -> bool:
    """Whether an array has a word that is not 0. For a small one, Python is quicker than NumPy."""
    return words.tobytes() != bytes(words.nbytes) if words.size < _FEW_WORDS else bool(words.max())


def _raise_or_warn(stepper: Stepper, output: StepperOutput, segment: Segment) -> None:
    """Raise the error of the first step that failed, or else warn of the model's lesser errors."""
    status, reporter, t = output.records["status"], stepper.propagator.reporter, segment.t
    failures = (status >= segment.on_vanishing.stop_status).cumsum(axis=1)
    fatal = VANISHED if segment.on_vanishing is OnVanishing.RAISE else INVALID
    failed = (status >= fatal) & (failures == 1)
    if failed.any():
        row, k = first_true(failed)
        report, where = output.reports[row], stepper.where_failed(output.records[row, k])
        if status[row, k] == VANISHED:
            raise WeightsVanished(t + k, reporter.cause_of_vanishing(report, t + k), where)
        member, unknown = segment.member(row), np.isnan(segment.y[row % len(segment.y), k])
        unmasked = stepper.settings.description.partial and unknown.any() and not unknown.all()
        raise reporter.error(report, t + k, member) or invalid_weight(
            t + k, member._replace(phrase=where + member.phrase), bool(unmasked)
        )
    reporter.warn(output.reports, t + (failures == 0).sum(axis=1))
