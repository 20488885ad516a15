"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.arguments import as_count, as_flag, as_float
from ...random._engine import WORD, hash_of
from ...random._generator import Seed
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._models.data import Parameters
from .._models.panel import Panel, UnitInputs
from .._models.reports import faults_unreported, warn, with_location
from .._models.tables import as_mapping
from .._models.timed import Observations
from .chain import VERSION, Chain
from .constraints import Array, Constraints, ParameterSpace, parse_constraints
from .estimable import LogPrior, require_continuous_prior, warn_of_unread_with_prior
from .proposal import Proposal, find_scales, rough_scales
from .search_start import read_values
from .target import Points, Target, parameter_set

_MOST_RHAT = 1.1
_NOISE_BLOCK = 32  # iterations


class _State(NamedTuple):
    """The sampler's state between iterations. A chain's pickle holds these fields by name.

    Each iteration makes a new one, so an interrupt never finds it half changed.
    """

    seed: int
    warmup: int
    done: int  # iterations, with those of the warm-up
    now: Points
    proposal: Proposal
    moves: Array  # accepted by each chain since the warm-up


class _Noise(NamedTuple):
    """The random numbers of one iteration."""

    key: int  # of the filters
    normals: Array  # for each chain's proposal
    log_uniforms: Array  # for each chain's acceptance


def pmmh(
    pf: ParticleFilter,
    y: Observations | Panel,
    log_prior: Callable[[Mapping[str, Any]], float],
    start: Parameters | Sequence[Parameters] | Chain,
    draws: int,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    constraints: Constraints | None = None,
    paths: bool = False,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Chain:
    """Sample the posterior of a model's parameters, with a filter's estimate of the likelihood.

    The proposal is a Gaussian random walk, which adapts during the warm-up only. The chains run as
    one batch, and give a warning if they have not mixed. The filter stays as it was.

    Args:
        pf: The filter. Give it enough particles for the log-likelihood to vary by about 1.
        y: The observations, as for `run`, or a `Panel`.
        log_prior: A function of one chain's parameters, as a mapping like `start`. It returns a
            float, or -inf outside the support, where no filter runs.
        start: The parameters to estimate, and their first values. Others stay the model's. A list
            has those of each chain. A `Chain` goes on, with its own settings and generator.
        draws: How many draws each chain keeps, or adds to those that it has.
        chains: The number of chains; 4 by default.
        warmup: How many draws come before those; half of `draws` by default.
        constraints: For a parameter, ``(low, high)`` with None for no bound, "simplex" or
            "covariance". The prior is a density on the natural scale all the same.
        paths: Whether to keep a path of the states with each draw.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the draws done and in all.

    Returns:
        The chains. Ctrl-C ends them early, and returns the draws so far. An error has those as its
        attribute `chain`.

    Raises:
        ValueError: The prior is not finite at the start, or no particle there explains the series.
    """
    runner, draws = BatchRunner.of(pf, y, inputs), as_count(draws, "draws")

    def batch_prior(named: dict[str, Array]) -> Array:
        rows = range(len(next(iter(named.values()))))
        values = (log_prior(parameter_set(named, k)) for k in rows)
        return np.array([as_float(x, "The value of log_prior") for x in values])

    if isinstance(start, Chain):
        target, state = _resume(runner, start, batch_prior, constraints, chains, warmup, paths)
    else:
        first = _read_starts(runner, start, chains)
        shapes = {name: x.shape[1:] for name, x in first.items()}
        space = ParameterSpace(shapes, constraints, runner.parameters, runner.specific)
        target = Target(runner, space, batch_prior, as_flag(paths, "paths"))
        warmup = draws // 2 if warmup is None else as_count(warmup, "warmup")
        require_continuous_prior(first, batch_prior)
        free = space.to_free(first, "start")
        warn_of_unread_with_prior(runner, space, free[0], batch_prior)
        state = _begin(target, free, warmup, runner.new_key(rng))
    earlier, begun = start if isinstance(start, Chain) else None, state.done
    kept: list[Points] = []
    report, total = progress_callback(progress, "draw"), max(state.warmup - begun, 0) + draws
    try:
        for noise in _noise(state, total):
            after = _iterate(target, state, noise)
            kept += [after.now] if after.done > after.warmup else []
            state = after
            report(state.done - begun, total)
    except KeyboardInterrupt:
        return _chain(target, state, earlier, kept, interrupted=True)
    except Exception as error:
        vars(error)["chain"] = _chain(target, state, earlier, kept, interrupted=True)
        raise
    chain = _chain(target, state, earlier, kept, interrupted=False)
    _warn_unless_mixed(chain)
    return chain


def _read_starts(runner: BatchRunner, start: object, chains: int | None) -> dict[str, Array]:
    """Check `start`, and return each parameter's first values with a leading axis of chains."""
    listed = isinstance(start, list | tuple)
    starts = start if isinstance(start, list | tuple) else [start]
    sets = [as_mapping(each, "start") for each in starts]
    count = (len(sets) if listed else 4) if chains is None else as_count(chains, "chains")
    if not count or not sets or not sets[0]:
        raise ValueError("pmmh needs at least one chain, and at least one parameter in start.")
    if listed and count != len(sets):
        raise ValueError(
            f"chains is {count}, and start has {len(sets)} mappings. Leave out chains."
        )
    read = [read_values(runner, each) for each in sets]
    if any(lengths for _, lengths in read):
        raise ValueError(
            "pmmh takes one first value for each parameter in start, or a list of such mappings."
        )
    values = [{k: x[0] for k, x in named.items()} for named, _ in read]
    shapes = [{name: x.shape for name, x in each.items()} for each in values]
    if any(each != shapes[0] for each in shapes):
        raise ValueError("The mappings in start must have the same names and shapes.")
    repeats = count // len(sets)
    return {name: np.stack([each[name] for each in values] * repeats) for name in sets[0]}


def _key(seed: int, *purpose: object) -> int:
    return hash_of("pmmh", seed, *purpose) & WORD


def _begin(target: Target, free: Array, warmup: int, seed: int) -> _State:
    """Evaluate the posterior at the starting points, and return the sampler's initial state."""
    keys = (_key(seed, "start", k) for k in itertools.count())
    now = target.at(free, next(keys))
    if np.isneginf(now.log_prior).any():
        raise ValueError("log_prior is -inf at the start. Start inside its support.")
    reached, where = 0, ""
    for _ in range(10):  # an unlucky filter may lose all its particles
        lost = np.isneginf(now.log_likelihood)
        if lost.any():
            again = target.at(free[np.where(lost, np.arange(len(free)), lost.argmax())], next(keys))
            now, reached = now.replace_where(lost, again), max(reached, target.vanished)
            where = target.where_vanished if reached == target.vanished else where
    if np.isneginf(now.log_likelihood).any():
        error = ValueError(
            f"The weights keep vanishing at the start, by time step {reached}{where}. Check that "
            "the model can give that observation. Else start nearer the data, or use more "
            "particles."
        )
        raise with_location(error, reached, int(np.argmin(now.log_likelihood)))

    best = free[np.argmax(now.log_prior + now.log_likelihood)]
    with faults_unreported():
        log_density = functools.partial(target.try_at, keys=keys)
        scales = find_scales(best, log_density) if warmup else rough_scales(best)
    return _State(seed, warmup, 0, now, Proposal(np.diag(scales)), np.zeros(len(free)))


def _noise(state: _State, count: int) -> Iterator[_Noise]:
    """Yield the random numbers of the next `count` iterations. Each has a generator of its own.

    They are made in blocks, which takes a quarter of the time that it would between the filters.
    """
    (chains, d), end = state.now.free.shape, state.done + count
    for first in range(state.done, end, _NOISE_BLOCK):
        keys = [_key(state.seed, k) for k in range(first, min(first + _NOISE_BLOCK, end))]
        generators = [np.random.Generator(np.random.PCG64(key)) for key in keys]
        normals = [each.standard_normal((chains, d)) for each in generators]
        log_uniforms = [-each.standard_exponential((chains,)) for each in generators]
        yield from map(_Noise, keys, normals, log_uniforms)


def _iterate(target: Target, state: _State, noise: _Noise) -> _State:
    """Take one Metropolis-Hastings step in every chain, and adapt the proposal in the warm-up."""
    now, done = state.now, state.done + 1
    with faults_unreported() if done <= state.warmup else contextlib.nullcontext():
        proposed = target.at(now.free + state.proposal.steps(noise.normals), noise.key)
    # The current estimate is kept, and never drawn again, which makes the chain exact.
    log_ratio = proposed.log_prior + proposed.log_likelihood - (now.log_prior + now.log_likelihood)
    accepted = noise.log_uniforms < log_ratio
    now = now.replace_where(accepted, proposed) if accepted.any() else now
    if done > state.warmup:
        return state._replace(done=done, now=now, moves=state.moves + accepted)
    proposal = state.proposal.adapted(now.free, int(accepted.sum()), state.warmup - done)
    return state._replace(done=done, now=now, proposal=proposal)


def _chain(
    target: Target, state: _State, earlier: Chain | None, kept: list[Points], interrupted: bool
) -> Chain:
    """Assemble the result: the `earlier` draws, the `kept` ones, and the state to resume from."""
    count = max(state.done - state.warmup, 0)
    kept = kept[: count - (earlier.log_likelihood.shape[1] if earlier else 0)]
    # The current points are stacked and then dropped, to give the shapes even if no draw was kept.
    new = Points(*(np.stack(each, 1)[:, 1:] for each in zip(state.now, *kept, strict=True)))
    samples, totals, paths = target.space.to_natural(new.free)[0], new.log_likelihood, new.paths
    if earlier:
        samples = {k: np.concatenate([earlier.samples[k], x], 1) for k, x in samples.items()}
        totals = np.concatenate([earlier.log_likelihood, totals], 1)
        paths = paths if earlier.paths is None else np.concatenate([earlier.paths, paths], 1)
    stored = {
        **state._asdict(),
        "version": VERSION,
        "constraints": target.space.constraints,
        "data": target.runner.fingerprint(samples),
        "model": _model_hash(target.runner),
        "now": state.now._asdict(),
        "proposal": state.proposal._asdict(),
    }
    return Chain(
        samples={name: np.ascontiguousarray(each) for name, each in samples.items()},
        log_likelihood=np.ascontiguousarray(totals),
        acceptance=state.moves / (count or np.nan),
        interrupted=interrupted,
        paths=paths if paths.ndim == 4 else None,
        _state=stored,
    )


def _model_hash(runner: BatchRunner) -> str:
    return hashlib.sha256(repr(runner.description.snippets).encode()).hexdigest()


def _resume(
    runner: BatchRunner,
    chain: Chain,
    log_prior: LogPrior,
    constraints: Constraints | None,
    chains: int | None,
    warmup: int | None,
    paths: bool,
) -> tuple[Target, _State]:
    """Prepare to continue a stored chain, and check that its data, prior and settings match."""
    stored = chain._state
    if stored is None:
        raise ValueError(
            "This chain does not hold its proposal, so it cannot go on. As start, pass a list with "
            "the last draw of each of its chains."
        )
    state = _State(**{name: stored[name] for name in _State._fields})
    state = state._replace(now=Points(**stored["now"]), proposal=Proposal(**stored["proposal"]))
    differences = {
        "other constraints": constraints is not None
        and parse_constraints(constraints) != stored["constraints"],
        "another number of chains": chains not in (None, len(state.moves)),
        "another warm-up": warmup not in (None, state.warmup),
        "no paths": paths and chain.paths is None,
        "other observations, inputs or fixed parameters": runner.fingerprint(chain.samples)
        != stored["data"],
    }
    for difference in filter(differences.get, differences):
        raise ValueError(f"The chain was drawn with {difference}, so it cannot go on with these.")
    # Other text may be the same model, with a comment added or traced by a later release.
    if stored.get("model") not in (None, _model_hash(runner)):
        warn(
            "The model is not written as the one that drew the chain. If it means something else, "
            "the draws are wrong: start a new chain."
        )
    shapes = {name: x.shape[2:] for name, x in chain.samples.items()}
    space = ParameterSpace(shapes, stored["constraints"], runner.parameters, runner.specific)
    named, log_jacobian = space.to_natural(state.now.free)
    if not np.allclose(log_prior(named) + log_jacobian, state.now.log_prior, 1e-9, 1e-6):
        raise ValueError(
            "The chain was drawn with another prior, so it cannot go on with this one."
        )
    return Target(runner, space, log_prior, chain.paths is not None), state


def _warn_unless_mixed(chain: Chain) -> None:
    worst = {name: float(np.max(each)) for name, each in chain.rhat.items()}
    listed = ", ".join(f"{x:.2f} for {name}" for name, x in worst.items() if x > _MOST_RHAT)
    if listed:
        warn(
            f"The chains have not mixed: R-hat is {listed}. Pass the chain as start to draw "
            "more, or use a longer warm-up, `constraints` or more particles."
        )
