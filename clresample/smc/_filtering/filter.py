"""The particle filter on one device."""

from __future__ import annotations

import copy
from typing import Any, overload

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._primitives.quantiles import read_levels
from ..._primitives.rows import Rows
from ..._primitives.weights import Weights
from ..._resampling.classical import Multinomial
from ..._resampling.scheme import Job, Scheme, draw
from ..._runtime.arguments import ArrayInput, Floats, as_count, as_flag, require_version
from ..._runtime.arrays import INT32
from ..._runtime.call import Call
from ..._runtime.forks import RefusedInFork, unpickling
from ...random._engine import Engine
from ...random._generator import Seed, engine_for, saved_engine
from .._models.data import Inputs, Parameters, Table, read_path, require_one_length
from .._models.model import Model, description_of, resolve_parameters
from .._models.panel import Panel, UnitInputs
from .._models.propagator import NO_PARENTS, Parents
from .._models.reports import ONLY_FILTER, batch_member, warn
from .._models.series import Origin, read_future
from .._models.simulate import draw_paths, require_no_nan
from .._models.tables import as_mapping
from .._models.timed import Data, Observations
from .._models.units import Blocks, read_blocks
from . import checkpoint, smoothing
from .base import FilterBase, Overrides
from .batch import Batch, log_likelihoods, results
from .blocks import warn_if_blocks_vanished
from .history import HostHistory, download_history
from .panel_runs import PanelRunner
from .progress import ProgressOption
from .results import FilterResult, labelled
from .runs import BatchRunner, HasBatchRunner, Sets
from .stepper import Segment, Settings, Stepper
from .steppers import Steppers

# Any other attribute was added by a subclass or the user, and is pickled as it is.
_BASE_ATTRIBUTES = {"_model", "_overrides", "_resolved", "_stepper", "_steppers"}
_BASE_ATTRIBUTES |= {"_engine", "_state", "_lock"}


class ParticleFilter(FilterBase, HasBatchRunner, RefusedInFork):
    """Sequential importance sampling, with resampling when the weights are uneven.

    A filter can be pickled or copied at any time, and then goes on bit for bit.

    Args:
        model: A `Model`. Changes to its parameters apply from the next step.
        n_particles: How many particles there are.
        scheme: Any scheme of `resample_adaptive`.
        threshold: Resample when the effective sample size is below this share of the particles.
            With 0 that is never, and with 1 at each step.
        rng: As in `resample`.
        dtype: float32, the default, or float64.
        quantiles: The levels of weighted quantiles to find at each time, from 0 to 1.
        one_stage: With `Butterfly`, run at most one stage a step, the stages taking turns.
        in_place: Keep one buffer of particles, not two. A failed `step` then resets the filter.
        genealogy: Keep every generation and its parents.
        blocks: For a model with `units`, a size of block for runs of neighbours, or the units of
            each block. Each is weighed and resampled by itself, at every step. That copes with
            many units, but is biased. It has nothing to do with the scheme `Blocks`.
        queue: The queue to use if the generator has none.

    Raises:
        ValueError: A snippet does not compile, or the options do not go together.

    >>> model = clr.smc.StochasticVolatility()
    >>> result = clr.smc.ParticleFilter(model, 10**4, rng=1).run([0.5, -1.0, np.nan, 0.2])
    >>> round(result.log_likelihood, 1), result.mean.shape
    (-3.0, (4, 1))
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        model: Model,
        n_particles: int,
        scheme: Scheme | str = "systematic",
        threshold: float = 0.5,
        *,
        rng: Seed = None,
        dtype: DTypeLike | None = None,
        quantiles: ArrayInput | None = None,
        one_stage: bool = False,
        in_place: bool = False,
        genealogy: bool = False,
        blocks: Blocks | None = None,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        levels = None if quantiles is None else read_levels(quantiles, "quantiles").ravel()
        settings = Settings.read(model, n_particles, scheme, threshold, dtype)._replace(
            quantiles=None if levels is None else tuple(levels.tolist()),
            one_stage=as_flag(one_stage, "one_stage"),
            in_place=as_flag(in_place, "in_place"),
            genealogy=as_flag(genealogy, "genealogy"),
            blocks=read_blocks(description_of(model), blocks),
        )
        if settings.by_blocks and settings.threshold not in (0.5, 1):
            warn("A block filter resamples at every step, so threshold does nothing. Leave it out.")
        self._set_up(model, settings, engine_for(rng), queue)

    def _set_up(
        self, model: Model, settings: Settings, engine: Engine, queue: cl.CommandQueue | None
    ) -> None:
        """Choose the queue and compile the filter's kernels, after construction or unpickling."""
        queue = Call(queue=queue, generator_queue=engine.queue).queue
        self._steppers = Steppers(settings, queue, engine.indexed)
        FilterBase.__init__(self, model, self._steppers.default, engine)

    def _batch_runner(self, y: object, parameters: object, inputs: Inputs | None) -> BatchRunner:
        if isinstance(y, Panel):
            return PanelRunner(self.model, self._steppers, self._engine, self._lock, y, inputs)
        batch = Batch.read(self.model, self._stepper.settings.dtype, y, parameters, None, inputs)
        return BatchRunner(self.model, self._steppers, self._engine, self._lock, batch)

    def _panel_sets(
        self, panel: Panel, parameters: object, size: int | None, inputs: object, rng: Seed
    ) -> tuple[PanelRunner, Sets, bool]:
        """Read a panel and its sets of parameters. Also return whether those make a batch."""
        runner = PanelRunner(self.model, self._steppers, self._engine, self._lock, panel, inputs)
        values, lengths = runner.values(as_mapping(parameters, "parameters"))
        lengths |= {} if size is None else {"size": as_count(size, "size")}
        require_one_length(lengths)
        count = next(iter(lengths.values()), 1)
        as_count(count * len(panel), "The number of filters")
        identify = batch_member if lengths else lambda _: ONLY_FILTER
        sets = Sets(values, range(count), count, runner.new_key(rng), identify)
        return runner, sets, bool(lengths)

    def _seeded(self, batch: Batch, rng: Seed) -> tuple[Stepper, Segment]:
        """Return the stepper for a batch, and its data with a seed from `rng` or the filter."""
        engine = self._engine if rng is None else self._stepper.engine_for(rng)
        segment = batch.seeded_segment(engine)
        return self._steppers.for_batch(segment), segment

    def _download_history(self) -> HostHistory | None:
        with self._lock:
            is_kept = self._stepper.settings.genealogy
            return download_history(self._stepper, self._state.history) if is_kept else None

    @property
    def genealogy(self) -> NDArray[np.int32] | None:
        """If it is kept: for each time so far, each particle's parent at the time before."""
        kept = self._download_history()
        return None if kept is None else kept.ancestors[0]

    @property
    def history(self) -> Floats | None:
        """If the genealogy is kept: the particles at each time so far."""
        kept = self._download_history()
        return None if kept is None else kept.states[0]

    def log_likelihood(
        self,
        observations: Observations | Panel,
        parameters: Parameters | None = None,
        *,
        size: int | None = None,
        inputs: UnitInputs | None = None,
        rng: Seed = None,
    ) -> float | NDArray[np.float64]:
        """Estimate the log-likelihood of a series, by one filter or by a batch of them.

        It leaves the filter's time, particles and model as they were.
        A filter whose weights vanish has a likelihood of -inf from that time on.

        Args:
            observations: As for `run`, or ``(B, T, n_observed)`` with a series for each filter,
                or a `Panel`.
            parameters: Values in place of the model's. A leading axis gives each filter its own,
                and so does a DataFrame.
            size: The number of filters B, if nothing else gives it.
            inputs: As for `run`. A leading axis gives each filter its own.
            rng: As in `resample`. With None, the filter's generator is used.

        Returns:
            A float, or ``(B,)`` for a batch. A panel's is the sum over its units.

        Raises:
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        if isinstance(observations, Panel):
            runner, sets, is_batch = self._panel_sets(observations, parameters, size, inputs, rng)
            found = runner.estimate_sets(sets)
            if is_batch:
                return found.log_likelihoods
            runner.warn_if_vanished(found)
            return float(found.log_likelihoods[0])
        dtype = self._stepper.settings.dtype
        batch = Batch.read(self.model, dtype, observations, parameters, size, inputs)
        with self._lock:
            totals = log_likelihoods(*self._seeded(batch, rng))
        if batch.size is not None:
            return totals
        warn_if_blocks_vanished(self._stepper.settings.blocks, totals)
        return float(totals[0])

    # fmt: off
    @overload
    def run_batch(
        self, observations: Panel, parameters: Parameters | None = None, *,
        size: int | None = None, inputs: UnitInputs | None = None, rng: Seed = None,
    ) -> dict[Any, FilterResult[NDArray[np.float64]]]: ...
    @overload
    def run_batch(
        self, observations: Observations, parameters: Parameters | None = None, *,
        size: int | None = None, inputs: Inputs | None = None, rng: Seed = None,
    ) -> FilterResult[NDArray[np.float64]]: ...
    # fmt: on
    def run_batch(
        self,
        observations: Observations | Panel,
        parameters: Parameters | None = None,
        *,
        size: int | None = None,
        inputs: UnitInputs | None = None,
        rng: Seed = None,
    ) -> object:
        """Run many independent filters over a series.

        It leaves the filter's time, particles and model as they were.
        A filter whose weights vanish has a likelihood of -inf from that time on.

        Args:
            observations: As for `run`, or ``(B, T, n_observed)`` with a series for each filter,
                or a `Panel`.
            parameters: Values in place of the model's. A leading axis gives each filter its own,
                and so does a DataFrame.
            size: The number of filters B, if nothing else gives it.
            inputs: As for `run`. A leading axis gives each filter its own.
            rng: As in `resample`. With None, the filter's generator is used.

        Returns:
            A result whose fields have a leading axis B. They are NaN where weights have vanished.
            For a panel, a dict of such results by unit.

        Raises:
            IndexError: A subscript in a snippet is out of range.
            ValueError: A weight becomes NaN, or an argument does not suit the model.
        """
        if isinstance(observations, Panel):
            runner, sets, _ = self._panel_sets(observations, parameters, size, inputs, rng)
            return runner.results(sets)
        settings = self._stepper.settings
        batch = Batch.read(self.model, settings.dtype, observations, parameters, size, inputs)
        with self._lock:
            result = results(*self._seeded(batch, rng))
        return labelled(result, settings.description, settings.quantiles, batch.labels)

    def smooth(
        self,
        observations: Observations,
        size: int,
        parameters: Parameters | None = None,
        *,
        inputs: Inputs | None = None,
        rng: Seed = None,
        progress: ProgressOption = False,
    ) -> Floats:
        """Draw paths of the states given the whole series, by backward sampling.

        It runs a filter of its own, and leaves this one's time, particles and model as they were.

        Args:
            observations: As for `run`.
            size: The number of paths.
            parameters: Values in place of the model's. A leading axis makes a batch.
            inputs: As for `run`.
            rng: As in `resample`. With None, the filter's generator is used.
            progress: As for `run`.

        Returns:
            ``(size, T, n_states)``.

        Raises:
            WeightsVanished: No particle can explain an observation.
            ValueError: The model has no `log_transition`.
        """
        runner = self._batch_runner(observations, parameters, inputs)
        return smoothing.smooth(runner, size, rng, progress)

    def conditional_path(
        self,
        observations: Observations,
        path: Table,
        parameters: Parameters | None = None,
        *,
        inputs: Inputs | None = None,
        rng: Seed = None,
        progress: ProgressOption = False,
    ) -> Floats:
        """Draw a new path from an old one, by conditional SMC: the step of particle Gibbs.

        It keeps the smoothing distribution exactly, with any number of particles. It
        samples backward if the model has `log_transition`, and else follows ancestors. Its filter
        moves by `transition`, and resamples multinomially at each step.

        Args:
            observations: As for `run`.
            path: ``(T, n_states)``, or a table with a column for each state. A leading axis makes
                a batch.
            parameters: Values in place of the model's. A leading axis makes a batch too.
            inputs: As for `run`.
            rng: As in `resample`. With None, the filter's generator is used.
            progress: As for `run`.

        Returns:
            ``(T, n_states)``, with a leading axis for a batch.

        Raises:
            WeightsVanished: Neither the path nor any other particle can explain an observation.
        """
        runner = self._batch_runner(observations, parameters, inputs)
        runner.require_paths()
        reference = read_path(runner.description, path, runner.batch.rows)
        return smoothing.conditional_path(runner, reference, rng, progress)

    def forecast(
        self,
        steps: int | Data,
        size: int,
        parameters: Parameters | None = None,
        *,
        inputs: Inputs | None = None,
        rng: Seed = None,
    ) -> tuple[Floats, NDArray[Any] | None]:
        """Draw paths of the future from the present particles, on the device.

        The filter does not change, and nor does its generator.

        Args:
            steps: The length of a path, which begins at the time of the next observation. A `Data`
                gives its times, which go on from the filter's last one.
            size: The number of independent paths.
            parameters: Values in place of the filter's, for these paths.
            inputs: A mapping of arrays with a row for each of those steps, or a DataFrame.
            rng: As in `resample`.

        Returns:
            States ``(size, steps, n_states)`` and observations ``(size, steps, n_observed)``.
            Without an `observe` snippet the observations are None.

        Raises:
            IndexError: A subscript in a snippet is out of range.
            ValueError: A state becomes NaN.
        """
        stepper, engine, size = self._stepper, engine_for(rng), as_count(size, "size")
        with self._lock, Call(queue=stepper.queue, generator_queue=engine.queue) as call:
            t, latest, parents = self.t, self._state.generation, NO_PARENTS
            settings, origin = stepper.settings, Origin(t, self._state.clock)
            future = read_future(settings.description, steps, inputs, settings.dtype, False, origin)
            changes = {**self._overrides.parameters, **self._read_changes(parameters)}
            values = resolve_parameters(self.model, changes or None)[0]
            if latest:
                latest = stepper.whole(latest)
                parents = Parents(latest.particles, call.empty(size, INT32))
                weights = Weights(Rows(latest.log_weights, 1, settings.n, "log"))
                draw(Multinomial(sorted=False), Job(call, weights, size, engine, parents.ancestors))
            key = engine.new_key()
            paths = draw_paths(call, stepper.propagator, values, key, t, future, size, parents)
        require_no_nan(stepper.propagator.description, paths[0], t)
        return paths

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            settings, (values, engine) = self._stepper.settings, self._overrides
            names = *checkpoint.SETTINGS, *checkpoint.LATER_SETTINGS
            arguments = {name: getattr(settings, name) for name in names}
            return {
                "version": checkpoint.VERSION,
                "settings": {**arguments, "model": self.model, "dtype": settings.dtype.name},
                "generator": saved_engine(self._engine),
                "run": {"parameters": dict(values), "generator": engine and saved_engine(engine)},
                "state": checkpoint.save(self._stepper, self._state),
                "attributes": {k: x for k, x in vars(self).items() if k not in _BASE_ATTRIBUTES},
            }

    def __setstate__(self, saved: dict[str, Any], queue: cl.CommandQueue | None = None) -> None:
        require_version(saved, "filter", checkpoint.VERSION)
        model, dtype = saved["settings"]["model"], np.dtype(saved["settings"]["dtype"])
        arguments = {name: saved["settings"][name] for name in checkpoint.SETTINGS}
        arguments |= {k: saved["settings"].get(k, x) for k, x in checkpoint.LATER_SETTINGS.items()}
        run = saved.get("run", {"parameters": {}, "generator": None})  # version 1 lacks it
        with unpickling(self):
            settings = Settings(description_of(model), dtype=dtype, **arguments)
            self._set_up(model, settings, engine_for(saved["generator"]), queue)
            run_engine = run["generator"] and engine_for(run["generator"])
            self._overrides = Overrides(run["parameters"], run_engine)
            self._state = checkpoint.load(self._stepper, saved["state"])
            vars(self).update(saved["attributes"])

    def __copy__(self) -> ParticleFilter:
        """The copy shares the model and the queue, and has a generator of its own."""
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__(), self._stepper.queue)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> ParticleFilter:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo), self._stepper.queue)
        return twin
