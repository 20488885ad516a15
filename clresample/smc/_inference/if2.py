"""Iterated filtering (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count
from ...random._engine import WORD, hash_of
from ...random._generator import Seed
from .._compiler.description import Description
from .._filtering.batch import Batch
from .._filtering.filter import ParticleFilter
from .._filtering.panel_runs import PanelRunner
from .._filtering.panel_swarm import PanelLayout, PanelSwarms
from .._filtering.progress import ProgressCallback, ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._filtering.stepper import OnVanishing, Segment
from .._filtering.swarm import Pass, Swarms
from .._models.data import Parameters, as_host_column
from .._models.model import with_particle_parameters
from .._models.panel import Panel, UnitInputs
from .._models.reports import Member, warn
from .._models.tables import as_mapping
from .._models.timed import Observations
from .._models.variants.perturbed import STEP_SIZES, Walk, perturbed
from .._output.stored import with_extras
from .constraints import Array, Constraints, ParameterSpace
from .estimable import warn_of_unread
from .fit import Fit
from .ranks import Communicator, Ranks
from .search_start import SearchOptions, SearchStart, read_start, share_of_sd

_AnySwarms = Swarms | PanelSwarms


def if2(
    pf: ParticleFilter,
    y: Observations | Panel,
    start: Parameters | Fit,
    sd: Parameters,
    iterations: int,
    *,
    constraints: Constraints | None = None,
    initial: Collection[str] | None = None,
    cooling: float | None = None,
    specific: Collection[str] | None = None,
    comm: Communicator | None = None,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Fit:
    """Maximise the likelihood by iterated filtering.

    Each particle has its own parameters, which take a random step before each observation. The
    filter resamples at every step, and stays as it was. On a panel this is marginalised panel
    iterated filtering, and on a filter with blocks it is the iterated block filter.

    Args:
        pf: The filter, whose model and number of particles are used.
        y: The observations, as for `run`, or a `Panel`.
        start: First values in place of the model's. A leading axis makes B searches at once. A
            `Fit` goes on, with its own particles, generator, constraints, `initial` and cooling.
        sd: For each parameter to estimate, the standard deviation of its steps before any cooling,
            on the unconstrained scale. 0.02 is usual. Any other parameter stays fixed.
        iterations: How often to pass over the series, or how much more often.
        constraints: As in `pmmh`.
        initial: The parameters that take a step at time 0 only, as suits those of `initial`.
        cooling: The share of the steps' size that is left after 50 iterations; 0.5 by default.
        specific: With blocks, the parameters that each unit has for itself. Every parameter in `sd`
            then needs a first axis of units, and the entries of the others end equal.
        comm: An mpi4py communicator, whose ranks share the searches. All make the call, and all get
            what rank 0 would get alone.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used. A `Fit` has its own, and
            ignores this.
        progress: True for a count on standard error, or a function of the iterations done and in
            all.

    Returns:
        The estimates, each the mean of its particles on the unconstrained scale. Ctrl-C returns
        those so far. An error has them as its attribute `fit`.

    Raises:
        ValueError: A start breaks its constraint, or a parameter strays to where the model fails.
    """
    ranks = Ranks(comm)
    with ranks.together():
        runner = BatchRunner.of(pf, y, inputs)
    options = SearchOptions(constraints, initial, cooling, rng, specific)
    return search(
        runner, start, sd, iterations, options, comm, progress_callback(progress, "iteration")
    )


def search(
    runner: BatchRunner,
    start: Parameters | Fit,
    sd: Parameters,
    iterations: int,
    options: SearchOptions,
    comm: Communicator | None,
    report: ProgressCallback,
) -> Fit:
    """Run `if2` on a series that has been read."""
    ranks = Ranks(comm)
    with ranks.together():
        iterations, steps = as_count(iterations, "iterations"), as_mapping(sd, "sd")
        begun = read_start(runner, start, steps, options)
        scales = _read_sd(runner, begun.space, steps)
        begun, scales = ranks.agree(runner, (begun, scales), begun.first, iterations, begun.size)
        kind = _PanelSearches if isinstance(runner, PanelRunner) else _Searches
        searches = kind(runner, begun, scales, ranks.share(begun.size))
        warn_of_unread(runner, (x for x in begun.first if x in steps or x in begun.batched))
        # The two change together, so that an interrupt never finds one ahead of the other.
        swarms, passes = searches.start(), tuple[Pass, ...]()
    try:
        with ranks.together():
            for k in range(iterations):
                later, own = searches.iterate(swarms, k) if swarms else (None, None)
                swarms, passes = later, (*passes, Pass.joined(filter(None, ranks.exchange(own))))
                report(k + 1, iterations)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        vars(error)["fit"] = _fit(searches, swarms, passes, Ranks(comm), iterations + 1)
        raise
    fit = _fit(searches, swarms, passes, Ranks(comm), iterations)
    if iterations and not fit.interrupted:
        _warn_of_failures(runner, passes[-1], bool(begun.batched))
    return fit


class _Searches:
    """The searches that one rank runs, as a batch of filters for each iteration."""

    def __init__(self, runner: BatchRunner, start: SearchStart, scales: Array, own: slice) -> None:
        self._runner, self.begun, self._scales, self._own = runner, start, scales, own
        self._description = _perturbed(runner, self._carried(), list(start.search.initial))
        given = {k: x[own] if k in start.batched else x[0] for k, x in start.first.items()}
        fixed = {name: x for name, x in given.items() if name not in start.space.scales}
        self._values = runner.values(fixed if own.start < own.stop else {})[0]
        # With blocks, the entries of each shared parameter, as (units, entries).
        self._copies = [
            np.arange(part.start, part.stop).reshape(runner.description.units, -1)
            for name, part in start.space.parts.items()
            if runner.settings.blocks and name not in start.search.specific
        ]

    def _carried(self) -> ParameterSpace:
        """Return the space of the parameters that a particle carries."""
        return self.begun.space

    def start(self) -> _AnySwarms | None:
        """Put the first particles on the device, unless this rank has no search."""
        if self._own.start == self._own.stop:
            return None
        n = self._runner.settings.n
        # A swarm of another size is thinned or repeated evenly.
        parts = [
            x[self._own][..., np.arange(n) * x.shape[2] // n]
            for x in self.begun.search.swarm.values()
        ]
        return self._upload(np.concatenate(parts, axis=1, dtype=float))

    def _upload(self, swarms: Array) -> _AnySwarms:
        first, batch = self._description.n_states - self.begun.space.size, self._batch(0)
        pulled = tuple(int(first + k) for each in self._copies for k in each.T.flat)
        return Swarms.upload(
            self._runner.variant_stepper(self._description, batch, pulled), batch, swarms
        )

    def iterate(self, swarms: _AnySwarms, k: int) -> tuple[_AnySwarms, Pass]:
        """Take this call's iteration k."""
        assert isinstance(swarms, Swarms)
        return swarms.after(self._batch(k))

    def _batch(self, k: int) -> Segment:
        size = self._own.stop - self._own.start
        return self._segment(
            self._runner.batch._replace(size=size, values=self._values), k, slice(None)
        )

    def _segment(
        self, batch: Batch, k: int, entries: slice | NDArray[np.intp], *unit: int
    ) -> Segment:
        """Return a batch's filters in this call's iteration k, for some entries of the sd."""
        search, k = self.begun.search, self.begun.done + k
        values = {**batch.values, STEP_SIZES: self._scales[entries] * share_of_sd(search, k)}
        key = hash_of("if2", search.seed, k, *unit) & WORD
        segment = batch._replace(values=values).segment(key, self._own.start)
        return segment._replace(on_vanishing=OnVanishing.CONTINUE, identify=self._identify)

    def _identify(self, number: int) -> Member:
        advice = "The particles' parameters may have strayed. Bound them by `constraints`."
        if self.begun.batched:
            return Member(number, f" in search {number}", advice)
        return Member(None, "", advice)

    def pooled(self, means: Array) -> Array:
        """Replace the units' copies of each shared parameter by their mean, in a last axis."""
        for copies in self._copies:
            means[..., copies] = means[..., copies].mean(axis=-2, keepdims=True)
        return means


class _PanelSearches(_Searches):
    """The searches of a panel. A particle carries the shared parameters, and one unit's own."""

    _runner: PanelRunner

    def _carried(self) -> ParameterSpace:
        space, specific = self.begun.space, self._runner.specific
        shapes = {k: x.shape for k, x in space.scales.items() if k not in specific}
        shapes |= {k: x.shape[1:] for k, x in space.scales.items() if k in specific}
        return ParameterSpace(shapes, space.constraints, self._runner.parameters)

    def _upload(self, swarms: Array) -> _AnySwarms:
        runner, units = self._runner, len(self._runner.units)
        shared, specific = [np.empty(0, int)], [np.empty((units, 0), int)]
        for name, part in self.begun.space.parts.items():
            entries = np.arange(part.start, part.stop)
            if name in runner.specific:
                specific.append(entries.reshape(units, -1))
            else:
                shared.append(entries)
        layout, longest = PanelLayout(np.concatenate(shared), np.hstack(specific)), self._batch(0)
        stepper = runner.variant_stepper(self._description, longest)
        return PanelSwarms.upload(stepper, longest, layout, swarms)

    def iterate(self, swarms: _AnySwarms, k: int) -> tuple[_AnySwarms, Pass]:
        assert isinstance(swarms, PanelSwarms)
        units = range(len(self._runner.units))
        return swarms.after(self._unit(swarms.layout, unit, k) for unit in units)

    def _unit(self, layout: PanelLayout, unit: int, k: int) -> Segment:
        batch = self._runner.batch_of(unit, self._values, self._own.stop - self._own.start)
        segment = self._segment(batch, k, np.r_[layout.shared, layout.specific[unit]], unit)
        return segment._replace(identify=lambda n: self._runner.in_unit(unit, self._identify(n)))


def _warn_of_failures(runner: BatchRunner, last: Pass, batch: bool) -> None:
    """Warn of the searches whose weights still vanished in the last iteration."""
    if count := np.count_nonzero(last.failures):
        which = f"{count} of the {len(last.failures)} searches" if batch else "the search"
        unit = f" in the unit {runner.units[last.failed_units.max()]!r}" if runner.units else ""
        warn(
            f"In the last iteration of {which}, all the weights still vanished at some times"
            f"{unit}, as `failures` shows. Such an estimate has not explained the data. Start "
            "nearer to them, or use a larger sd, more iterations or more particles."
        )


def _read_sd(runner: BatchRunner, space: ParameterSpace, steps: Mapping[str, object]) -> Array:
    """Check the random walk's standard deviations, and return one for each free coordinate."""
    parts = []
    for name, scale in space.scales.items():
        given = steps[name]
        if isinstance(given, Mapping) or getattr(given, "ndim", isinstance(given, list | tuple)):
            given = runner.in_model_order(name, given)
        sd = as_host_column(given, f"The sd of {name}", gaps=False)
        if sd.ndim and (sd.shape != scale.shape or scale.free != scale.size):
            takes_array = scale.shape and scale.free == scale.size
            arrays = f", or an array of shape {scale.shape}" if takes_array else ""
            raise ValueError(f"The sd of {name} has shape {sd.shape}. Give one number{arrays}.")
        if not np.all((sd >= 0) & (sd < np.inf)):
            raise ValueError(f"The sd of {name} is {sd}, and must be finite and at least 0.")
        parts.append(np.broadcast_to(sd.ravel(), scale.free))
    return np.concatenate(parts)


def _perturbed(runner: BatchRunner, space: ParameterSpace, initial: list[str]) -> Description:
    """Return the variant of the model in which each particle's parameters take a random walk."""
    for name in set(initial) - space.scales.keys():
        raise ValueError(f"initial has {name!r}, which is not in sd.")
    shapes = {name: scale.shape for name, scale in space.scales.items()}
    model, names = with_particle_parameters(runner.model, shapes)
    walks = {}
    for name, scale in space.scales.items():
        to_natural = scale.in_precision(runner.settings.dtype)
        walks[names[name]] = Walk(space.parts[name], to_natural, name in initial)
    return perturbed(model, walks)


def _fit(
    searches: _Searches,
    swarms: _AnySwarms | None,
    passes: tuple[Pass, ...],
    ranks: Ranks,
    wanted: int,
) -> Fit:
    """Assemble IF2's result from the start and the finished iterations, of `wanted` in all."""
    start, own = searches.begun, None
    space, size = start.space, start.size
    with contextlib.suppress(Exception):  # if the device has failed, the estimates are still good
        own = swarms.download(space.size) if swarms else np.empty((0, 0, 0))
    counts, parts = zip(*ranks.exchange((len(passes), own)), strict=True)
    count = min(counts)
    passes = passes[:count]
    means = np.reshape([each.means[:, -space.size :] for each in passes], (count, size, space.size))
    later = {name: np.repeat(x[:, None], count, axis=1) for name, x in start.first.items()}
    later |= space.to_natural(searches.pooled(means).swapaxes(0, 1))[0]
    trace = {name: np.concatenate([x, later[name]], axis=1) for name, x in start.trace.items()}
    totals = np.reshape([each.log_likelihoods for each in passes], (count, size))
    failures = np.reshape([each.failures for each in passes], (count, size)).astype(np.int64)
    rows = slice(None) if start.batched else 0
    fit = Fit(
        parameters={name: each[rows, -1].copy() for name, each in trace.items()},
        trace={name: each[rows] for name, each in trace.items()},
        log_likelihoods=np.hstack([start.log_likelihoods, totals.T])[rows],
        failures=np.hstack([start.failures, failures.T])[rows],
        interrupted=count < wanted,
    )
    if count < max(counts) or any(each is None for each in parts):
        return fit
    whole = np.concatenate([each for each in parts if len(each)])
    swarm = {name: whole[:, part].copy() for name, part in space.parts.items()}
    return with_extras(fit, start.search._replace(swarm=swarm)._asdict())
