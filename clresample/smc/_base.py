"""What all filters share: the passing of time, the likelihood and the results."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._primitives.sums import ess_from_sums
from .._runtime import strided
from .._runtime.arguments import ArrayInput, as_count
from .._runtime.arrays import NULL, DeviceArray, View
from .._runtime.call import Call
from ._model import Model, on_host
from ._propagator import Particles, StepInputs
from ._results import FilterResult, FilterStep
from ._stepper import FAULTS, Generation, Stepper
from ._summary import Summary


class Past(NamedTuple):
    """A kept generation, in a list that runs back to time 0."""

    before: Past | None
    particles: Particles
    parents: View  # NULL if each particle is its own


class State(NamedTuple):
    t: int = 0  # the number of steps taken
    key: int = 0  # of the model's draws
    log_likelihood: float = 0.0
    inherited: float = 0.0  # the log of the mean weight that the next step starts from
    log_total: float = 0.0  # of the present weights
    generation: Generation | None = None
    resampled: bool = False
    past: Past | None = None


class FilterBase:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._state = State()
        self._lock = threading.RLock()

    @property
    def model(self) -> Model:
        """The model that was given."""
        return self._stepper.model

    @property
    def t(self) -> int:
        """The time of the next observation."""
        return self._state.t

    @property
    def particles(self) -> DeviceArray:
        """A copy on the device of the latest states, ``(N, n_states)``, before resampling."""
        with self._lock:
            view, pitch, _ = self._latest().particles
            n, size = len(self._stepper.own), view.dtype.itemsize
            return self._copy(view, [(n, size), (self.model._source.state, pitch * size)])

    @property
    def log_weights(self) -> DeviceArray:
        """A copy on the device of their log-weights, which are not normalised."""
        with self._lock:
            view = self._latest().log_weights
            return self._copy(view, [(len(self._stepper.own), view.dtype.itemsize)])

    def reset(self) -> None:
        """Go back to time 0. The generator does not go back, so the next run is independent."""
        with self._lock:
            self._state = State()

    def step(self, observation: ArrayInput) -> FilterStep:
        """Take in the next observation. If that fails, the filter stays as it was."""
        with self._lock, self._stepper.guard():
            y = np.atleast_1d(on_host(observation, "observation", gaps=True))
            if y.size == 1 and np.isnan(y).all():
                y = np.full(self.model._n_observed, np.nan)
            return self._take(self.model._observations(y[None], self._stepper.dtype, self.t))[0]

    def run(
        self, observations: ArrayInput, *, progress: bool | Callable[[int, int], object] = False
    ) -> FilterResult:
        """Filter a series ``(T,)`` or ``(T, n_observed)`` from time 0. `step` can then go on.

        `progress` is True for a count on standard error, or a function of (steps done, T).
        """
        report, stepper = (
            progress if callable(progress) else _show if progress else None,
            self._stepper,
        )
        # Between waits there is enough to keep the device busy, and little enough to interrupt.
        stride = min(max(2**25 // (stepper.n * stepper.propagator.columns), 1), 32)
        steps: list[FilterStep] = []
        with self._lock, stepper.guard():
            series = self.model._observations(observations, stepper.dtype, 0)
            stepper.expect(len(series))
            self.reset()
            try:
                for first in range(0, len(series), stride):
                    steps += self._take(series[first : first + stride])
                    if report:
                        report(len(steps), len(series))
            except BaseException:
                self.reset()
                raise
            return self._result(steps)

    def _take(self, series: NDArray[Any]) -> list[FilterStep]:
        stepper, state = self._stepper, self._state
        if state.t == 0:
            state = State(key=stepper.engine.new_key())
        parameters = self.model._packed(stepper.dtype)
        times = enumerate(series, as_count(state.t, "The time step"))
        if stepper.in_place:
            self._state = State()  # from here on there is no going back
        generations, summaries = stepper.advance(
            state.generation, [StepInputs(state.key, t, y, parameters) for t, y in times]
        )
        steps = []
        for k, summary in enumerate(summaries):
            state, step = self._book(state, generations[min(k, len(generations) - 1)], summary)
            steps.append(step)
        self._state = state
        return steps

    def _book(self, before: State, now: Generation, summary: Summary) -> tuple[State, FilterStep]:
        stepper, states = self._stepper, self.model._source.state
        if summary.status:
            raise ValueError(FAULTS[summary.status].format(before.t))
        log_mean = summary.log_mean(stepper.n)
        total = before.log_likelihood + (summary.maximum + log_mean - before.inherited)
        past = None
        if stepper.keeps_genealogy:
            last = before.generation
            past = Past(
                before.past,
                now.particles,
                last.bequest.ancestors if last and before.resampled else NULL,
            )
        state = State(
            before.t + 1,
            before.key,
            total,
            0.0 if stepper.complete and summary.stages else log_mean,
            summary.maximum + log_mean + float(np.log(stepper.n)),
            now,
            summary.stages > 0,
            past,
        )
        ess, mean = ess_from_sums(summary.total, summary.squares, stepper.n), summary.mean
        moments = mean[:states], summary.var[:states]
        return state, FilterStep(before.t, total, *moments, ess, summary.stages, mean[states:])

    def _result(self, steps: list[FilterStep]) -> FilterResult:
        fields = "log_likelihood", "mean", "var", "ess", "stages", "statistics"
        totals, mean, var, ess, stages, statistics = (
            np.array([getattr(step, name) for step in steps]) for name in fields
        )
        now = self._latest()
        log_weights = self._download(now.log_weights, len(self._stepper.own)).astype(np.float64)
        last = self._states(now.particles), log_weights - self._state.log_total
        return FilterResult(
            float(totals[-1]),
            totals,
            mean,
            var,
            ess,
            stages,
            statistics,
            *last,
            self._genealogy(),
            self._history(),
        )

    def _past(self) -> list[Past]:
        kept, past = [], self._state.past
        while past:
            kept.append(past)
            past = past.before
        return kept[::-1]

    def _genealogy(self) -> NDArray[np.int32] | None:
        if not self._stepper.keeps_genealogy:
            return None
        n, kept = self._stepper.n, self._past()
        found = np.empty((len(kept), n), np.int32)
        for row, past in zip(found, kept, strict=True):
            row[:] = np.arange(n) if past.parents is NULL else self._download(past.parents, n)
        return found

    def _history(self) -> NDArray[Any] | None:
        if not self._stepper.keeps_genealogy:
            return None
        kept = self._past()
        found = np.empty(
            (len(kept), self._stepper.n, self.model._source.state), self._stepper.dtype
        )
        for row, past in zip(found, kept, strict=True):
            row[:] = self._states(past.particles)
        return found

    def _states(self, particles: Particles) -> NDArray[Any]:
        columns = self._download(particles.values, self.model._source.state * particles.pitch)
        return np.ascontiguousarray(
            columns.reshape(-1, particles.pitch)[:, : len(self._stepper.own)].T
        )

    def _download(self, view: View, count: int) -> NDArray[Any]:
        with Call(queue=self._stepper.queue) as call:
            return call.fetch(view, count)

    def _copy(self, view: View, axes: strided.Axes) -> DeviceArray:
        with Call(queue=self._stepper.queue) as call:
            result, packed = call.device_result(tuple(length for length, _ in axes), view.dtype)
            strided.move(call, "pack", view, axes, packed)
            call.wait()  # a later step may overwrite the original
        return result

    def _latest(self) -> Generation:
        if self._state.generation is None:
            raise ValueError("The filter has no particles yet. Call step or run first.")
        return self._state.generation


def _show(done: int, total: int) -> None:
    print(f"\rstep {done} of {total}", end="\n" * (done == total), file=sys.stderr, flush=True)
