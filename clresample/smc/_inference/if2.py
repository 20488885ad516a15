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
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressCallback, ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._filtering.stepper import OnVanishing, Segment
from .._filtering.swarm import Pass, Swarms
from .._models.data import Inputs, Parameters, as_host_column
from .._models.model import with_particle_parameters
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


def if2(
    pf: ParticleFilter,
    y: Observations,
    start: Parameters | Fit,
    sd: Parameters,
    iterations: int,
    *,
    constraints: Constraints | None = None,
    initial: Collection[str] | None = None,
    cooling: float | None = None,
    comm: Communicator | None = None,
    inputs: Inputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Fit:
    """Maximise the likelihood by iterated filtering.

    Each particle has its own parameters, which take a random step before each observation. The
    filter resamples at every step, and stays as it was.

    Args:
        pf: The filter, whose model and number of particles are used.
        y: The observations, as for `run`.
        start: First values in place of the model's. A leading axis makes B searches at once. A
            `Fit` goes on, with its own particles, generator, constraints, `initial` and cooling.
        sd: For each parameter to estimate, the standard deviation of its steps before any cooling,
            on the unconstrained scale. 0.02 is usual. Any other parameter stays fixed.
        iterations: How often to pass over the series, or how much more often.
        constraints: As in `pmmh`.
        initial: The parameters that take a step at time 0 only, as suits those of `initial`.
        cooling: The share of the steps' size that is left after 50 iterations; 0.5 by default.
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
    options = SearchOptions(constraints, initial, cooling, rng)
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
        scales = _read_sd(begun.space, steps)
        begun, scales = ranks.agree(runner, (begun, scales), begun.first, iterations, begun.size)
        searches = _Searches(runner, begun, scales, ranks.share(begun.size))
        warn_of_unread(runner, (x for x in begun.first if x in steps or x in begun.batched))
        # The two change together, so that an interrupt never finds one ahead of the other.
        swarms, passes = searches.start(), tuple[Pass, ...]()
    try:
        with ranks.together():
            for k in range(iterations):
                later, own = swarms.after(searches.batch(k)) if swarms else (None, None)
                swarms, passes = later, (*passes, Pass.joined(filter(None, ranks.exchange(own))))
                report(k + 1, iterations)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        vars(error)["fit"] = _fit(begun, swarms, passes, Ranks(comm), iterations + 1)
        raise
    fit = _fit(begun, swarms, passes, Ranks(comm), iterations)
    if iterations and not fit.interrupted:
        _warn_of_failures(passes[-1].failures, bool(begun.batched))
    return fit


class _Searches:
    """The searches that one rank runs, as a batch of filters for each iteration."""

    def __init__(self, runner: BatchRunner, start: SearchStart, scales: Array, own: slice) -> None:
        self._runner, self._start, self._scales, self._own = runner, start, scales, own
        self._description = _perturbed(runner, start.space, list(start.search.initial))
        given = {k: x[own] if k in start.batched else x[0] for k, x in start.first.items()}
        fixed = {name: x for name, x in given.items() if name not in start.space.scales}
        self._values = runner.values(fixed if own.start < own.stop else {})[0]

    def start(self) -> Swarms | None:
        """Put the first particles on the device, unless this rank has no search."""
        if self._own.start == self._own.stop:
            return None
        stepper, n = (
            self._runner.variant_stepper(self._description, self.batch(0)),
            self._runner.settings.n,
        )
        # A swarm of another size is thinned or repeated evenly.
        parts = [
            x[self._own][..., np.arange(n) * x.shape[2] // n]
            for x in self._start.search.swarm.values()
        ]
        return Swarms.upload(stepper, self.batch(0), np.concatenate(parts, axis=1, dtype=float))

    def batch(self, k: int) -> Segment:
        """Return the filters of this call's iteration k."""
        search, k = self._start.search, self._start.done + k
        values = {**self._values, STEP_SIZES: self._scales * share_of_sd(search, k)}
        key, size = hash_of("if2", search.seed, k) & WORD, self._own.stop - self._own.start
        batch = self._runner.batch._replace(size=size, values=values).segment(key, self._own.start)
        return batch._replace(on_vanishing=OnVanishing.CONTINUE, identify=self._identify)

    def _identify(self, number: int) -> Member:
        advice = "The particles' parameters may have strayed. Bound them by `constraints`."
        if self._start.batched:
            return Member(number, f" in search {number}", advice)
        return Member(None, "", advice)


def _warn_of_failures(failures: NDArray[np.int64], batch: bool) -> None:
    """Warn of the searches whose weights still vanished in the last iteration."""
    if count := np.count_nonzero(failures):
        which = f"{count} of the {len(failures)} searches" if batch else "the search"
        warn(
            f"In the last iteration of {which}, all the weights still vanished at some times, as "
            "`failures` shows. Such an estimate has not explained the data. Start nearer to them, "
            "or use a larger sd, more iterations or more particles."
        )


def _read_sd(space: ParameterSpace, steps: Mapping[str, object]) -> Array:
    """Check the random walk's standard deviations, and return one for each free coordinate."""
    parts = []
    for name, scale in space.scales.items():
        sd = as_host_column(steps[name], f"The sd of {name}", gaps=False)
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
    start: SearchStart, swarms: Swarms | None, passes: tuple[Pass, ...], ranks: Ranks, wanted: int
) -> Fit:
    """Assemble IF2's result from the start and the finished iterations, of `wanted` in all."""
    space, size, own = start.space, start.size, None
    with contextlib.suppress(Exception):  # if the device has failed, the estimates are still good
        own = swarms.download(space.size) if swarms else np.empty((0, 0, 0))
    counts, parts = zip(*ranks.exchange((len(passes), own)), strict=True)
    count = min(counts)
    passes = passes[:count]
    means = np.reshape([each.means[:, -space.size :] for each in passes], (count, size, space.size))
    later = {name: np.repeat(x[:, None], count, axis=1) for name, x in start.first.items()}
    later |= space.to_natural(means.swapaxes(0, 1))[0]
    trace = {name: np.concatenate([x, later[name]], axis=1) for name, x in start.trace.items()}
    totals = np.reshape([each.log_likelihoods for each in passes], (count, size))
    failures = np.reshape([each.failures for each in passes], (count, size)).astype(np.int64)
    searches = slice(None) if start.batched else 0
    fit = Fit(
        parameters={name: each[searches, -1].copy() for name, each in trace.items()},
        trace={name: each[searches] for name, each in trace.items()},
        log_likelihoods=np.hstack([start.log_likelihoods, totals.T])[searches],
        failures=np.hstack([start.failures, failures.T])[searches],
        interrupted=count < wanted,
    )
    if count < max(counts) or any(each is None for each in parts):
        return fit
    whole = np.concatenate([each for each in parts if len(each)])
    swarm = {name: whole[:, part].copy() for name, part in space.parts.items()}
    return with_extras(fit, start.search._replace(swarm=swarm)._asdict())
