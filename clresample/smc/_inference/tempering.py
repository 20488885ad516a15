"""SMC over parameters, from the prior to the posterior (Del Moral, Doucet and Jasra 2006)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._resampling.resample import resample
from ..._runtime.arguments import ArrayInput
from ...random._engine import WORD, hash_of
from ...random._generator import Seed
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._models.data import (
    Parameters,
    as_host_array,
    as_host_column,
    require_one_length,
)
from .._models.panel import Panel, UnitInputs
from .._models.reports import warn, with_location
from .._models.tables import as_mapping
from .._models.timed import Observations
from .constraints import Array, Constraints, ParameterSpace
from .estimable import require_continuous_prior, warn_of_unread_with_prior, warn_of_whole_draws
from .posterior import Posterior
from .ranks import Communicator, Ranks, SharedTarget
from .target import Points, Target

_MOST_MOVES, _MOST_MOVES_EACH = 100, 4  # at one exponent: in all, or else for each parameter
_FEWEST_DRAWS_EACH = 8  # for each parameter, below which the evidence gets a warning
_FEWEST_TO_FIT = 8  # effective draws in one half
_MOST_ON_A_BOUND = 0.05  # the share of the prior's draws
_UNMOVED = 0.05  # the share of the draws that may still be copies


class _Stage(NamedTuple):
    """The state of tempering at one temperature: its draws, exponents and evidence so far."""

    points: Points
    exponents: tuple[float, ...] = (0.0,)
    log_evidence: float = 0.0
    scale: float = 1.0  # of the random walk's steps, relative to 2.38 / sqrt(d)


def tempering(
    pf: ParticleFilter,
    y: Observations | Panel,
    log_prior: Callable[[Mapping[str, Any]], ArrayInput],
    prior_draws: Parameters,
    *,
    constraints: Constraints | None = None,
    comm: Communicator | None = None,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Posterior:
    """Move draws from the prior to the posterior, and estimate the evidence.

    The likelihood's exponent rises in steps that halve the effective sample size. After each, the
    draws are resampled and take Metropolis steps, each of which is one batch of filters.

    Args:
        pf: The filter. For a model with no latent state, one particle is enough.
        y: The observations, as for `run`, or a `Panel`.
        log_prior: A function of a mapping like `prior_draws`, of any length. It returns a log
            density for each draw, which need not be normalised.
        prior_draws: For each parameter to estimate, B draws from the prior.
        constraints: As in `pmmh`.
        comm: An mpi4py communicator, whose ranks share the filters. All make the call, and all get
            what rank 0 would get alone from its draws and its generator.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the exponent in hundredths,
            and of 100.

    Returns:
        The draws and the evidence. Ctrl-C returns those of the last exponent that was finished. An
        error has them as its attribute `posterior`.

    Raises:
        ValueError: A draw is outside the prior's support, or none explains the series.
    """
    ranks = Ranks(comm)
    with ranks.together():
        runner = BatchRunner.of(pf, y, inputs)
        target, free = _set_up(runner, log_prior, prior_draws, constraints, ranks)
        report = progress_callback(progress, "percent")
        key, fingerprint = runner.new_key(rng), runner.fingerprint(target.space.scales)
        everyone = ranks.exchange((key, free, fingerprint))
        if len({(each[1].shape, each[2]) for each in everyone}) > 1:
            raise ValueError(
                "The ranks differ in their data, their fixed parameters or the number of draws."
            )
        seed, free, _ = everyone[0]
        keys = (hash_of("tempering", seed, k) & WORD for k in itertools.count())
        stage = _Stage(target.at(free, next(keys)))
    representable = target.are_representable(target.space.to_natural(free)[0])
    if np.isneginf(stage.points.log_prior[representable]).any():
        raise ValueError("log_prior is -inf at one of prior_draws. Draw them from that prior.")
    if np.isneginf(stage.points.log_likelihood).all():
        error = ValueError(
            f"The weights vanish for every draw, by time step {target.vanished}"
            f"{target.where_vanished}. Check that the model can give that observation. "
            "Else use more draws or particles."
        )
        raise with_location(error, target.vanished, None)
    try:
        with ranks.together():
            while stage.exponents[-1] < 1:
                stage = _advance(target, stage, keys)
                report(int(100 * stage.exponents[-1]), 100)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        vars(error)["posterior"] = _posterior(target, stage)
        raise
    _warn_of_too_few(stage)
    return _posterior(target, stage)


def _warn_of_too_few(stage: _Stage) -> None:
    """Warn if the draws are too few to trust the evidence.

    Each exponent adds at least 1 / B to the variance of the log evidence.
    """
    (count, d), exponents = stage.points.free.shape, len(stage.exponents) - 1
    if count < (enough := max(_FEWEST_DRAWS_EACH * d, 4 * exponents)):
        warn(
            f"{count} draws are too few to trust the evidence, with {d} parameters and {exponents} "
            f"exponents. Use more draws: at least {enough}."
        )


def _set_up(
    runner: BatchRunner,
    log_prior: Callable[[Mapping[str, Any]], ArrayInput],
    prior_draws: Parameters,
    constraints: Constraints | None,
    ranks: Ranks,
) -> tuple[Target, Array]:
    """Check the prior and its draws. Return the target and the unconstrained draws."""
    columns = as_mapping(prior_draws, "prior_draws")
    columns |= {
        k: runner.in_model_order(k, x) for k, x in columns.items() if k in runner.parameters
    }
    draws = {name: as_host_column(x, name, gaps=False) for name, x in columns.items()}
    for name in (x for x in runner.specific if x in draws and draws[x].ndim < 2):
        raise ValueError(f"{name} is specific, so its prior_draws need the shape (draws, units).")
    if not draws or not all(each.ndim for each in draws.values()):
        raise ValueError("prior_draws must map each parameter to its draws, along a leading axis.")
    require_one_length({name: len(each) for name, each in draws.items()})
    if len(runner.values(draws, each=True)[1]) < len(draws):
        raise ValueError("prior_draws must map each parameter to its draws, along a leading axis.")
    shapes = {name: x.shape[1:] for name, x in draws.items()}
    space = ParameterSpace(shapes, constraints, runner.parameters, runner.specific)

    def checked(named: dict[str, Array]) -> Array:
        count = len(next(iter(named.values())))
        copies = {name: x.copy() for name, x in named.items()}
        prior = as_host_array(log_prior(copies), "The value of log_prior")
        if prior.shape not in ((), (count,)):
            raise ValueError(
                f"log_prior gave shape {prior.shape} for {count} draws. Give one number for each."
            )
        return np.broadcast_to(prior, (count,))

    if len(next(iter(draws.values()))) > 1:
        require_continuous_prior(draws, checked)
        warn_of_whole_draws(draws)
    interior = {name: space.scales[name].nudge_inside(each) for name, each in draws.items()}
    free = space.to_free(interior, "prior_draws")
    for name, each in draws.items():
        if (share := np.mean(interior[name] != each)) > _MOST_ON_A_BOUND:
            warn(
                f"{share:.0%} of the draws of {name} have rounded to a bound. Unless the data rule "
                "that bound out, the result is wrong. Use a prior with less mass there."
            )
    if len(free) < 4 * (space.size + 1) or not np.all(np.ptp(free, axis=0) > 0):
        raise ValueError(
            f"prior_draws needs at least {4 * (space.size + 1)} draws, which differ in every entry."
        )
    target = SharedTarget(runner, space, checked, ranks)
    warn_of_unread_with_prior(runner, space, free[0], checked)
    for name, each in draws.items():
        if share := np.mean(~target.are_representable({name: each})):
            warn(
                f"{share:.1%} of the draws of {name} are too large for float32, and are taken to "
                "have no likelihood. If they have some, pass dtype=np.float64 to the filter."
            )
    return target, free


def _next_exponent(log_likelihood: Array, exponent: float) -> float:
    """Find by bisection the exponent that halves the ESS of the draws that have a likelihood."""
    gaps = log_likelihood[np.isfinite(log_likelihood)] - log_likelihood.max()

    def is_even(step: float) -> bool:
        weights = np.exp(step * gaps)
        return bool(2 * weights.sum() ** 2 >= len(gaps) * (weights @ weights))

    if is_even(1 - exponent):
        return 1.0
    low, high = math.log(max(exponent * 1e-12, 1e-300)), math.log(1 - exponent)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if is_even(math.exp(middle)) else (low, middle)
    return exponent + math.exp(low)


def _advance(target: Target, stage: _Stage, keys: Iterator[int]) -> _Stage:
    """Go to the next exponent: reweight, resample, and move the draws until they mix."""
    points, scale = stage.points, stage.scale
    exponent = _next_exponent(points.log_likelihood, stage.exponents[-1])
    count, d = points.free.shape
    logs = (exponent - stage.exponents[-1]) * points.log_likelihood
    weights, noise = np.exp(logs - logs.max()), np.random.default_rng(next(keys))
    log_evidence = stage.log_evidence + logs.max() + math.log(weights.mean())
    # A proposal that is fitted to the very draws that it moves biases the evidence upward. So each
    # half of the draws takes the other's shape. Relatives are neighbours, and stay in one half.
    in_first = np.arange(count) < count // 2
    first_root, second_root = (_root(points.free, weights, each) for each in (~in_first, in_first))
    parents = resample(weights, rng=next(keys), queue=target.runner.queue)
    points, split = points.chosen(parents), np.count_nonzero(in_first[parents])
    moved, distance = np.zeros(count, bool), 0.0  # the distance is squared, in standard deviations
    for _ in range(max(_MOST_MOVES, _MOST_MOVES_EACH * d)):
        steps = scale * 2.38 / math.sqrt(d) * noise.standard_normal((count, d))
        shaped = np.concatenate([steps[:split] @ first_root.T, steps[split:] @ second_root.T])
        proposed = target.at(points.free + shaped, next(keys))
        tempered = exponent * (proposed.log_likelihood - points.log_likelihood)
        log_ratio = proposed.log_prior - points.log_prior + tempered
        accepted = -noise.standard_exponential(count) < log_ratio
        points, moved = points.replace_where(accepted, proposed), moved | accepted
        distance += float((steps[accepted] ** 2).sum()) / count
        scale = min(max(scale * math.exp(2 * (accepted.mean() - 0.2)), 0.05), 1.5)
        if moved.mean() >= 1 - _UNMOVED and distance >= 2 * d:
            break
    if moved.mean() < 0.5:
        warn(
            f"Only {moved.mean():.0%} of the draws moved at the exponent {exponent:.3g}, so "
            "many are copies. Use more particles."
        )
    return _Stage(points, (*stage.exponents, exponent), log_evidence, scale)


def _root(free: Array, weights: Array, chosen: NDArray[np.bool_]) -> Array:
    """Return a square root of the weighted covariance of the `chosen` draws, for a proposal.

    All the draws are used if those are too few. The correlations shrink by their noise (Schäfer and
    Strimmer 2005).
    """
    shares = weights * chosen
    if not shares.sum() ** 2 > _FEWEST_TO_FIT * (shares @ shares):
        shares = weights
    # If few draws have any weight, the others lend some spread.
    shares = shares / shares.sum() + 1e-12 / len(shares)
    covariance = np.atleast_2d(np.cov(free.T, aweights=shares, bias=True))
    sd, identity = np.sqrt(np.diag(covariance)), np.eye(len(covariance))
    correlations = covariance / np.outer(sd, sd)
    noise = (shares @ shares) * ((1 - correlations**2) ** 2).sum()
    signal = ((correlations - identity) ** 2).sum()
    shrinkage = max(noise / max(signal, noise, 1e-300), 1e-9)
    shrunk = correlations + shrinkage * (identity - correlations)
    return np.asarray(sd[:, None] * np.linalg.cholesky(shrunk))


def _posterior(target: Target, stage: _Stage) -> Posterior:
    samples = target.space.to_natural(stage.points.free)[0]
    return Posterior(
        samples={name: np.ascontiguousarray(each) for name, each in samples.items()},
        log_evidence=float(stage.log_evidence),
        log_likelihood=stage.points.log_likelihood,
        exponents=np.array(stage.exponents),
        interrupted=stage.exponents[-1] < 1,
    )
