"""What all filters share: the passing of time, the likelihood and the results."""

from __future__ import annotations

import contextlib
import copy
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray
from pyopencl.array import Array

from .._resampling.scheme import Scheme, as_scheme
from .._resampling.survey import as_threshold, least_ess
from .._runtime import strided
from .._runtime.arguments import as_count
from .._runtime.call import Call
from ..random._generator import Seed, bits_for
from ..random._sampling import as_real
from ._model import Model, on_host
from ._population import Inputs, Mover, data, pitch_for
from ._results import FilterResult, FilterStep
from ._summary import Summary

FAULTS = {
    1: "All the weights vanished at time step {}: no particle can explain the observation. Check "
    "it and the log-likelihood, or use more particles or a proposal.",
    2: "A weight became NaN or +inf at time step {}. Check the snippets for a log or a root of a "
    "negative number, a division by zero, or a path with no return.",
}


@dataclass(frozen=True)
class Generation:
    """Weighted particles before resampling. The record's events stand for all the arrays."""

    planes: Array
    log_weights: Array
    record: Array


@dataclass(frozen=True)
class _Account:
    t: int = 0  # the number of steps taken
    log_likelihood: float = 0.0
    inherited: float = 0.0  # the log of the mean weight that the next step starts from
    log_total: float = 0.0  # of the present weights


class Series:
    """A subclass has `_advance`, which enqueues a step, and `_summaries`, which waits for some."""

    _complete = True  # whether resampling leaves equal weights, and so drops the old ones

    def __init__(
        self,
        model: Model,
        n_particles: int,
        scheme: Scheme | str,
        threshold: float,
        rng: Seed,
        dtype: DTypeLike | None,
        queue: cl.CommandQueue | None,
        own: range | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a clresample.smc.Model, not {type(model).__name__}")
        self._model = model
        self._n = as_count(n_particles, "n_particles", None)
        if self._n == 0:
            raise ValueError("n_particles must be at least 1")
        self._own = own or range(self._n)  # the particles on this device
        n = as_count(self._own.stop - self._own.start, "The number of particles on a device")
        self._scheme, self._threshold = as_scheme(scheme), as_threshold(threshold)
        self._least_ess = least_ess(self._threshold, self._n)
        self._bits = bits_for(rng)
        self._dtype = as_real(dtype, None)
        self._mover = Mover(model._source, self._dtype)
        self._lock = threading.RLock()
        with Call(queue=queue, generator_queue=self._bits._queue) as call:
            self._queue = call.queue
            nbytes = self._mover.columns * pitch_for(n) * self._dtype.itemsize
            call.runtime.require_room(nbytes, "the particles")
            self._mover.program(call, n)
        self._account, self._key = _Account(), 0
        self._now: Any = None  # the latest Generation

    @property
    def model(self) -> Model:
        return self._model

    @property
    def t(self) -> int:
        """The time of the next observation."""
        return self._account.t

    @property
    def particles(self) -> Array:
        """A copy on the device of the latest states, ``(N, n_states)``, before resampling."""
        with self._lock:
            now, n, states = self._latest(), len(self._own), self._mover.source.state
            return self._copy(now.planes[:states, :n].transpose(), now.record)

    @property
    def log_weights(self) -> Array:
        """A copy on the device of their log-weights, which are not normalised."""
        with self._lock:
            return self._copy(self._latest().log_weights, self._now.record)

    def reset(self) -> None:
        """Go back to time 0. The generator does not go back, so the next run is independent."""
        with self._lock:
            self._now, self._account = None, _Account()

    def step(self, observation: Any) -> FilterStep:
        """Take in the next observation. If that fails, the filter stays as it was."""
        with self._lock:
            before = copy.copy(self.__dict__)
            try:
                with self._guard():
                    y = np.atleast_1d(on_host(observation, "observation"))
                    if y.size == 1 and np.isnan(y).all():
                        y = np.full(self._model._n_observed, np.nan)
                    return self._take(self._model._observations(y[None], self._dtype, self.t))[0]
            except BaseException:
                self._undo(before)
                raise

    def run(
        self, observations: Any, *, progress: bool | Callable[[int, int], object] = False
    ) -> FilterResult:
        """Filter a series ``(T,)`` or ``(T, n_observed)`` from time 0. `step` can then go on.

        `progress` is True for a count on standard error, or a function of (steps done, T).
        """
        report = progress if callable(progress) else _show if progress else None
        # Between waits there is enough to keep the device busy, and little enough to interrupt.
        stride = min(max(2**25 // (self._n * self._mover.columns), 1), 32)
        steps: list[FilterStep] = []
        with self._lock:
            before = copy.copy(self.__dict__)
            try:
                with self._guard():
                    series = self._model._observations(observations, self._dtype, 0)
                    self._expect(len(series))
                    self.reset()
                    before = copy.copy(self.__dict__)
                    for first in range(0, len(series), stride):
                        steps += self._take(series[first : first + stride])
                        if report:
                            report(len(steps), len(series))
                    return self._result(steps)
            except BaseException:
                self._undo(before)
                raise

    def _take(self, series: NDArray[Any]) -> list[FilterStep]:
        if self.t == 0:
            self._key = self._bits._new_key()
        parameters = self._model._packed(self._dtype)
        times = enumerate(series, as_count(self.t, "The time step"))
        records = [self._advance(Inputs(self._key, t, y, parameters)) for t, y in times]
        return [self._book(summary) for summary in self._summaries(records)]

    def _book(self, summary: Summary) -> FilterStep:
        before, states = self._account, self._mover.source.state
        if summary.fault:
            raise ValueError(FAULTS[summary.fault].format(before.t))
        log_mean = summary.log_mean(self._n)
        total = before.log_likelihood + (summary.top + log_mean - before.inherited)
        inherited = 0.0 if self._complete and summary.stages else log_mean
        log_total = summary.top + log_mean + float(np.log(self._n))
        self._account = _Account(before.t + 1, total, inherited, log_total)
        ess, mean = min(max(summary.ess, 1.0), float(self._n)), summary.mean
        moments = mean[:states], summary.var[:states]
        return FilterStep(before.t, total, *moments, ess, summary.stages, mean[states:])

    def _result(self, steps: list[FilterStep]) -> FilterResult:
        fields = "log_likelihood", "mean", "var", "ess", "stages", "statistics"
        totals, mean, var, ess, stages, statistics = (
            np.array([getattr(step, name) for step in steps]) for name in fields
        )
        now = self._now
        log_weights = self._download(now.log_weights).astype(np.float64) - self._account.log_total
        last = self._states(now.planes), log_weights
        return FilterResult(
            float(totals[-1]), totals, mean, var, ess, stages, statistics, *last, None, None
        )

    def _states(self, planes: Array) -> NDArray[Any]:
        rows = self._download(planes)[: self._mover.source.state, : len(self._own)]
        return np.ascontiguousarray(rows.T)

    def _download(self, array: Array) -> NDArray[Any]:
        with Call(self._now.record) as call:
            return call.fetch_now(data(array), int(array.size), array.dtype).reshape(array.shape)

    def _copy(self, array: Array, after: Array) -> Array:
        with Call(array, after) as call:
            result = call.new_array(tuple(array.shape), array.dtype)
            strided.pack(call, array, data(result), array.dtype)
        return result

    def _latest(self) -> Any:
        if self._now is None:
            raise ValueError("The filter has no particles yet. Call step or run first.")
        return self._now

    def _guard(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    def _undo(self, before: dict[str, Any]) -> None:
        self.__dict__.update(before)

    def _expect(self, steps: int) -> None:
        """Refuse a run that could not be finished."""

    def _advance(self, inputs: Inputs) -> Any:
        raise NotImplementedError

    def _summaries(self, records: list[Any]) -> list[Summary]:
        raise NotImplementedError


def _show(done: int, total: int) -> None:
    print(f"\rstep {done} of {total}", end="\n" * (done == total), file=sys.stderr, flush=True)
