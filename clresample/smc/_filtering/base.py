"""What all filters share: the passing of time, the likelihood and the results."""

from __future__ import annotations

import threading
from collections.abc import Callable
from types import MappingProxyType
from typing import Any, NamedTuple

from ..._runtime import strided
from ..._runtime.arrays import DeviceArray, View
from ..._runtime.call import Call
from ...random._engine import Engine
from ...random._generator import Seed
from .._models.data import Inputs, Parameters, Values
from .._models.model import Model, read_changes, resolve_parameters
from .._models.reports import warn_of_lost_parameters
from .._models.series import Origin, SeriesData, read_series
from .._models.step_data import read_step, read_timed_step
from .._models.tables import as_mapping
from .._models.timed import Data, Observations, Time
from .collect import filter_step, result_fields
from .progress import ProgressOption, progress_callback
from .results import FilterResult, FilterStep, labelled
from .stepper import Generation, Segment, Stepper
from .time_loop import SegmentResult, State, append_result, take_steps

_START = State.initial()


class Overrides(NamedTuple):
    """The parameters and generator that `run` was given, in place of the filter's own."""

    parameters: Values = MappingProxyType({})  # under the names that users give them
    engine: Engine | None = None


class FilterBase:
    """The methods that a filter on one device shares with one over MPI ranks."""

    def __init__(self, model: Model, stepper: Stepper, engine: Engine) -> None:
        self._model, self._stepper, self._engine = model, stepper, engine
        self._overrides = Overrides()
        # The model's values and the overrides, and what they last gave together.
        self._resolved: tuple[Values, Values, Values] = {}, {}, {}
        self._state = _START
        self._lock = threading.RLock()

    @property
    def model(self) -> Model:
        """The model that was given."""
        return self._model

    @property
    def t(self) -> int:
        """The time of the next observation."""
        return self._state.t

    @property
    def particles(self) -> DeviceArray:
        """A copy on the device of the latest states, ``(N, n_states)``, before resampling.

        A block filter's are after it, and have equal weights.
        """
        with self._lock:
            view, pitch, _ = self._latest().particles
            n, size = len(self._stepper.local_range), view.dtype.itemsize
            n_states = self._stepper.settings.description.n_states
            return self._copy(view, [(n, size), (n_states, pitch * size)])

    @property
    def log_weights(self) -> DeviceArray:
        """A copy on the device of the latest log-weights.

        Unlike a result's, they are not normalised.
        """
        with self._lock:
            view = self._latest().log_weights
            return self._copy(view, [(len(self._stepper.local_range), view.dtype.itemsize)])

    def reset(self) -> None:
        """Go back to time 0, and to the filter's own parameters and generator.

        The generator does not go back, so the next run is independent.
        """
        with self._lock:
            self._state, self._overrides = _START, Overrides()
            self._stepper.propagator.reporter.warned.clear()

    def step(
        self,
        observation: Observations | None,
        *,
        inputs: Inputs | None = None,
        time: Time | None = None,
    ) -> FilterStep:
        """Take in the next observation. If that fails, the filter stays as it was.

        Args:
            observation: A number, `n_observed` of them, or a mapping by name. None or NaN is a
                missing one. A `Data` of one row can also give a first step its t0 and time unit.
            inputs: The value of each of the model's inputs, for this step. The covariates of the
                filter's earlier `Data` give any that are left out.
            time: The observation's time, which is a date if the earlier ones were.

        Returns:
            The filtering distribution at this time.

        Raises:
            WeightsVanished: No particle can explain the observation.
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        stepper, settings = self._stepper, self._stepper.settings
        with self._lock, stepper.collective():
            model, dtype, state = settings.description, settings.dtype, self._state
            is_timed = model.dt is not None or time is not None or state.clock
            if is_timed or isinstance(observation, Data):
                origin = Origin(state.t, state.clock)
                data = read_timed_step(model, observation, inputs, time, dtype, origin)
            else:
                data = read_step(model, observation, inputs, dtype, state.t)
            return filter_step(stepper, state, *self._take(data))

    def run(
        self,
        observations: Observations,
        parameters: Parameters | None = None,
        *,
        inputs: Inputs | None = None,
        rng: Seed = None,
        progress: ProgressOption = False,
    ) -> FilterResult:
        """Filter a series from time 0. `step` can then go on from its end.

        `parameters` and `rng` also hold for those steps, until the next `run` or `reset`.
        After Ctrl-C the filter stays at a finished step. After an error it is back at time 0.

        Args:
            observations: ``(T,)`` or ``(T, n_observed)``, or a table with the model's `observed`
                among its columns. NaN, null and masked entries are missing. A `Data` adds times and
                covariates.
            parameters: Values in place of the model's, which do not change.
            inputs: A mapping of arrays with T rows, or a DataFrame. If these and the observations
                both have a pandas index, rows are matched by it.
            rng: As in `resample`. With None, the filter's generator is used.
            progress: True for a count on standard error, or a function of the steps done and T.

        Returns:
            What the filter found at each time.

        Raises:
            WeightsVanished: No particle can explain an observation.
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        stepper, description = self._stepper, self._stepper.settings.description
        with self._lock, stepper.collective():
            series = read_series(description, observations, inputs, stepper.settings.dtype, False)
            stepper.check_length(series.y.shape[1])
            engine = None if rng is None else stepper.engine_for(rng)
            overrides = Overrides(self._read_changes(parameters), engine)
            self.reset()
            self._overrides = overrides
            stepper.pacer.begin()
            try:
                results = self._take(series, progress_callback(progress, "step"), fetch_final=True)
            except Exception:
                self.reset()
                raise
            fields: dict[str, Any] = result_fields(stepper, results)
        fields = {name: None if each is None else each[0] for name, each in fields.items()}
        fields["log_likelihood"] = float(fields["log_likelihood"])
        return labelled(
            FilterResult(**fields), description, stepper.settings.quantiles, series.labels
        )

    def _read_changes(self, parameters: Parameters | None) -> Values:
        """Check a user's `parameters`, and copy them to plain arrays."""
        if parameters is None:
            return {}
        changes = as_mapping(parameters, "parameters")
        plain = read_changes(self._model, changes)
        settings = self._stepper.settings
        warn_of_lost_parameters(settings.description, changes, settings.dtype)
        return plain

    def _values(self) -> Values:
        """Return the parameters of the next step, as kernels read them."""
        usual, changes = resolve_parameters(self._model)[0], self._overrides.parameters
        if not changes:
            return usual
        if self._resolved[0] is not usual or self._resolved[1] is not changes:
            self._resolved = usual, changes, resolve_parameters(self._model, changes)[0]
        return self._resolved[2]

    def _take(
        self,
        series: SeriesData,
        report: Callable[[int, int], object] | None = None,
        fetch_final: bool = False,
    ) -> list[SegmentResult]:
        """Advance the filter through `series`, and return a result for each wait for the device.

        The state is committed after each wait, so Ctrl-C leaves the filter at a finished step.
        """
        stepper, engine, state = self._stepper, self._overrides.engine or self._engine, self._state
        results: list[SegmentResult] = []
        with engine.lock:
            finished = state, engine.offset, engine.spawned
            try:
                key = state.key if state.t else engine.new_key()
                segment = Segment(
                    state.t,
                    series.y,
                    series.inputs,
                    self._values(),
                    key,
                    engine,
                    store_history=stepper.settings.genealogy,
                    fetch_final=fetch_final,
                    substeps=series.substeps,
                )
                if stepper.overwrites:
                    self._state = _START  # until a step is done, there is none to go back to
                for result in take_steps(stepper, state, segment):
                    now = result.state
                    if series.timeline:
                        now = now._replace(clock=series.timeline.clock_after(now.t))
                    finished = now, engine.offset, engine.spawned
                    self._state = now
                    append_result(results, result)
                    if report:
                        report(self.t, segment.steps)
            except KeyboardInterrupt:
                self._state = _START if stepper.overwrites else finished[0]
                # The steps then come out the same when they are taken again.
                engine.restore({"offset": finished[1], "spawned": finished[2]})
                raise
        return results

    def _copy(self, view: View, axes: strided.Axes) -> DeviceArray:
        """Copy a strided view into a new, contiguous device array."""
        with Call(queue=self._stepper.queue) as call:
            result, packed = call.device_result(tuple(length for length, _ in axes), view.dtype)
            strided.move(call, "pack", view, axes, packed)
            call.wait()  # a later step may overwrite the original
        return result

    def _latest(self) -> Generation:
        """Return the latest particles and weights, or raise if no step has been taken."""
        if self._state.generation is None:
            raise ValueError("The filter has no particles yet. Call step or run first.")
        return self._stepper.whole(self._state.generation)
