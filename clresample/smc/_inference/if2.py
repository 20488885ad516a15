"""Iterated filtering (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count, as_float
from ...random._engine import WORD, hash_of
from ...random._generator import Seed
from .._compiler.description import Description
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._filtering.stepper import OnVanishing, Segment
from .._filtering.swarm import Pass, Swarms
from .._models.data import Inputs, Observations, Parameters, as_host_column
from .._models.model import with_particle_parameters
from .._models.reports import Member, warn
from .._models.tables import as_mapping
from .._models.variants.perturbed import STEP_SIZES, Walk, perturbed
from .constraints import Array, Constraints, ParameterSpace
from .estimable import warn_of_unread

_COOLED_AFTER = 50  # iterations


@dataclass(frozen=True, eq=False)
class Fit:
    """What `if2` returns. With one search, the leading axis B is left out.

    Attributes:
        parameters: Each parameter's estimate, ``(B, ...)``, with those in `start` that stayed
            fixed.
        trace: The same at the start and after each iteration, ``(B, iterations + 1, ...)``.
        log_likelihoods: ``(B, iterations)``, of the model with its parameters perturbed. To compare
            estimates, pass `parameters` to the filter's `log_likelihood`.
        failures: ``(B, iterations)``, at how many times all the weights vanished. The search goes
            on from there, and that iteration's log-likelihood is -inf.
        interrupted: Whether Ctrl-C or an error ended it. It then has the finished iterations.
    """

    __module__ = "clresample.smc"

    parameters: dict[str, Array]
    trace: dict[str, Array]
    log_likelihoods: Array
    failures: NDArray[np.int64]
    interrupted: bool = False


def if2(
    pf: ParticleFilter,
    y: Observations,
    start: Parameters,
    sd: Parameters,
    iterations: int,
    *,
    constraints: Constraints | None = None,
    initial: Collection[str] = (),
    cooling: float = 0.5,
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
        start: First values in place of the model's. A leading axis makes B searches at once.
        sd: For each parameter to estimate, the standard deviation of its steps, on the
            unconstrained scale. 0.02 is usual. Any other parameter stays fixed, which makes a
            profile.
        iterations: How often to pass over the series.
        constraints: As in `pmmh`.
        initial: The parameters that take a step at time 0 only, as suits those of `initial`.
        cooling: The share of `sd` that is left after 50 iterations.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the iterations done and in
            all.

    Returns:
        The estimates, each the mean of its particles on the unconstrained scale. Ctrl-C returns
        those so far. An error has them as its attribute `fit`.

    Raises:
        ValueError: A start breaks its constraint, or a parameter strays to where the model fails.
    """
    runner, iterations = BatchRunner.of(pf, y, inputs), as_count(iterations, "iterations")
    if not 0 < (cooling := as_float(cooling, "cooling")) <= 1:
        raise ValueError(f"cooling is {cooling}, and must be above 0 and at most 1.")
    steps, given = as_mapping(sd, "sd"), as_mapping(start, "start")
    given |= {name: runner.model.parameters.get(name, 0) for name in steps if name not in given}
    values, lengths = runner.values(given)
    size = next(iter(lengths.values()), 1)
    if not steps or not size:
        raise ValueError("if2 needs at least one search, and at least one parameter in sd.")
    first = {name: as_host_column(each, name, gaps=False) for name, each in given.items()}
    first = {k: x if k in lengths else np.repeat(x[None], size, axis=0) for k, x in first.items()}
    shapes = {name: first[name].shape[1:] for name in steps}
    space = ParameterSpace(shapes, constraints, runner.model.parameters)
    free, scales = space.to_free(first, "start"), _read_sd(space, steps)
    initial = [initial] if isinstance(initial, str) else list(initial)
    description = _perturbed(runner, space, initial)
    warn_of_unread(runner, (name for name in given if name in steps or name in lengths))

    def identify(search: int) -> Member:
        advice = "The particles' parameters may have strayed. Bound them by `constraints`."
        return (
            Member(search, f" in search {search}", advice) if lengths else Member(None, "", advice)
        )

    def iteration(k: int, seed: int) -> Segment:
        cooled = {**values, STEP_SIZES: scales * cooling ** (k / _COOLED_AFTER)}
        key = hash_of("if2", seed, k) & WORD
        batch = runner.batch._replace(size=size, values=cooled).segment(key)
        return batch._replace(on_vanishing=OnVanishing.CONTINUE, identify=identify)

    columns = np.concatenate([np.zeros((size, description.n_states - space.size)), free], axis=1)
    swarms = Swarms(runner.variant_stepper(description, iteration(0, 0)), iteration(0, 0), columns)
    seed, report = runner.new_key(rng), progress_callback(progress, "iteration")
    passes: list[Pass] = []
    try:
        for k in range(iterations):
            passes.append(swarms.run(iteration(k, seed)))
            report(k + 1, iterations)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        vars(error)["fit"] = _fit(space, first, passes, bool(lengths), interrupted=True)
        raise
    if len(passes) == iterations > 0:
        _warn_of_failures(passes[-1].failures, bool(lengths))
    return _fit(space, first, passes, bool(lengths), interrupted=len(passes) < iterations)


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
    space: ParameterSpace,
    first: dict[str, Array],
    passes: list[Pass],
    batch: bool,
    interrupted: bool,
) -> Fit:
    """Assemble IF2's result from the starting values and the finished iterations."""
    size, count = len(next(iter(first.values()))), len(passes)
    means = np.reshape([each.means[:, -space.size :] for each in passes], (count, size, space.size))
    trace = {name: np.repeat(x[:, None], count + 1, axis=1) for name, x in first.items()}
    for name, later in space.to_natural(means.swapaxes(0, 1))[0].items():
        trace[name][:, 1:] = later
    searches = slice(None) if batch else 0
    totals = np.reshape([each.log_likelihoods for each in passes], (count, size))
    failures = np.reshape([each.failures for each in passes], (count, size)).astype(np.int64)
    return Fit(
        parameters={name: each[searches, -1].copy() for name, each in trace.items()},
        trace={name: each[searches] for name, each in trace.items()},
        log_likelihoods=totals.T[searches],
        failures=failures.T[searches],
        interrupted=interrupted,
    )
