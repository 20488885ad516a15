"""What all filters share: the passing of time, the likelihood and the results."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._runtime import strided
from .._runtime.arguments import ArrayInput, as_count
from .._runtime.arrays import DeviceArray, View
from .._runtime.call import Call
from ..random._engine import Engine
from ._collect import Past, download_generation, download_past, raise_failure, remember, summaries
from ._data import Inputs, on_host, read_inputs, read_observations
from ._model import Model
from ._results import FilterResult, FilterStep
from ._stepper import Generation, Segment, Stepper
from ._summary import Account

ProgressOption: TypeAlias = bool | Callable[[int, int], object]


class State(NamedTuple):
    t: int  # the number of steps taken
    key: int  # of the model's draws
    account: Account  # at the latest time
    generation: Generation | None = None
    resampled: bool = False  # whether that was
    past: Past | None = None


_START = State(0, 0, Account.opening())


class FilterBase:
    def __init__(self, stepper: Stepper, engine: Engine) -> None:
        self._stepper, self._engine = stepper, engine
        self._state = _START
        self._lock = threading.RLock()

    @property
    def model(self) -> Model:
        """The model that was given."""
        return self._stepper.settings.model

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
            return self._copy(view, [(n, size), (self.model._description.n_states, pitch * size)])

    @property
    def log_weights(self) -> DeviceArray:
        """A copy on the device of their log-weights. Unlike a result's, they are not normalised."""
        with self._lock:
            view = self._latest().log_weights
            return self._copy(view, [(len(self._stepper.own), view.dtype.itemsize)])

    def reset(self) -> None:
        """Go back to time 0. The generator does not go back, so the next run is independent."""
        with self._lock:
            self._state = _START

    def step(self, observation: ArrayInput | None, *, inputs: Inputs | None = None) -> FilterStep:
        """Take in the next observation. If that fails, the filter stays as it was.

        Args:
            observation: A number, or `n_observed` of them. None or NaN is a missing one.
            inputs: The value of each of the model's inputs, for this step.

        Returns:
            The filtering distribution at this time.

        Raises:
            WeightsVanished: No particle can explain the observation.
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        description, dtype = self.model._description, self._stepper.settings.dtype
        with self._lock, self._stepper.guard():
            t, y = self.t, np.atleast_1d(on_host(observation, "observation", gaps=True))
            if y.size == 1 and y.item() != y.item():
                y = np.full(description.n_observed, np.nan)
            series = read_observations(description, y[None], dtype, t)
            records, account = self._take(series, read_inputs(description, inputs, None, dtype, t))
            found = summaries(self._stepper, records[0])
            mean, var, ess, stages, statistics = (each[0] for each in found[:5])
            quantiles = None if found.quantiles is None else found.quantiles[0]
            total = account.log_likelihood.item()
            return FilterStep(t, total, mean, var, float(ess), int(stages), statistics, quantiles)

    def run(
        self,
        observations: ArrayInput,
        *,
        inputs: Inputs | None = None,
        progress: ProgressOption = False,
    ) -> FilterResult:
        """Filter a series from time 0. `step` can then go on from its end.

        After Ctrl-C the filter stays at a finished step. After an error it is back at time 0.

        Args:
            observations: ``(T,)`` or ``(T, n_observed)``. NaN, null and masked entries are missing.
            inputs: A mapping of arrays with T rows, or a DataFrame.
            progress: True for a count on standard error, or a function of the steps done and T.

        Returns:
            What the filter found at each time.

        Raises:
            WeightsVanished: No particle can explain an observation.
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        stepper, description, report = (
            self._stepper,
            self.model._description,
            reporter(progress, "step"),
        )
        with self._lock, stepper.guard():
            series = read_observations(description, observations, stepper.settings.dtype, 0)
            rows = read_inputs(description, inputs, len(series), stepper.settings.dtype, 0)
            stepper.expect(len(series))
            self.reset()
            taken, stride = [], stepper.stride()
            try:
                for first in range(0, len(series), stride):
                    taken.append(
                        self._take(series[first : first + stride], rows[first : first + stride])
                    )
                    report(self.t, len(series))
            except Exception:
                self.reset()
                raise
            totals = np.concatenate([account.log_likelihood[0] for _, account in taken])
            found = summaries(stepper, np.concatenate([records[0] for records, _ in taken]))
            particles, log_weights = download_generation(
                stepper, self._latest(), self._state.account
            )
            past = download_past(stepper, self._state.past)
            genealogy, history, weights = (
                (None,) * 3 if past is None else (each[0] for each in past)
            )
            return FilterResult(
                float(totals[-1]),
                totals,
                *found[:5],
                particles[0],
                log_weights[0],
                genealogy,
                history,
                weights,
                found.quantiles,
            )

    def _take(self, series: NDArray[Any], inputs: NDArray[Any]) -> tuple[NDArray[np.void], Account]:
        """Take some steps, all or none."""
        stepper, engine, before = self._stepper, self._engine, self._state
        as_count(before.t + len(series), "The time step")
        with engine.lock:
            place = engine.state
            try:
                key = before.key if before.t else engine.new_key()
                if stepper.overwrites:
                    self._state = _START  # from here on there is no going back
                segment = Segment(before.t, series[None], inputs, self.model._values, key, engine)
                progress = stepper.advance(before.generation, segment)
                raise_failure(stepper, progress, before.t)
                account = before.account.after(
                    progress.records, stepper.settings.n, stepper.complete
                )
                past = remember(stepper, before.past, progress, account)
                resampled = bool(progress.records["stages"][0, -1])
                state = State(
                    before.t + len(series),
                    key,
                    account.at(-1),
                    progress.generations[-1],
                    resampled,
                    past,
                )
            except KeyboardInterrupt:
                engine.restore(
                    place
                )  # so that the steps come out the same when they are taken again
                raise
            self._state = state
        return progress.records, account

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


def reporter(progress: ProgressOption, unit: str) -> Callable[[int, int], object]:
    """Return the user's callback, or one that prints at most a few times a second."""
    shown = -math.inf

    def show(done: int, total: int) -> None:
        nonlocal shown
        if progress and (done == total or time.monotonic() - shown > 0.25):
            shown = time.monotonic()
            print(
                f"\r{unit} {done} of {total}",
                end="\n" * (done == total),
                file=sys.stderr,
                flush=True,
            )

    return progress if callable(progress) else show
