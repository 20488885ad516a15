"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import ArrayInput, as_count, as_float
from ...random._generator import Seed, engine_for
from ...random._philox import PhiloxEngine
from .._filtering.batch import Batch, log_likelihoods
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, reporter
from .._models.data import Inputs, on_host

_TARGET = 0.2  # the rate of acceptance that the warm-up steers toward
_FIRST_WINDOW = 20  # iterations, after which the proposal first takes the shape of the draws


@dataclass(frozen=True, eq=False)
class Chain:
    """What `pmmh` returns: the draws after the warm-up.

    Attributes:
        samples: Each parameter's draws, ``(chains, draws, ...)``, as ArviZ takes a posterior.
        log_likelihood: ``(chains, draws)``, the estimate that each draw was accepted with.
        acceptance: ``(chains,)``, the share of proposals that were accepted.
        interrupted: Whether Ctrl-C ended it. It then has only the draws that were finished.
    """

    __module__ = "clresample.smc"

    samples: dict[str, NDArray[np.float64]]
    log_likelihood: NDArray[np.float64]
    acceptance: NDArray[np.float64]
    interrupted: bool = False


def pmmh(
    pf: ParticleFilter,
    y: ArrayInput,
    log_prior: Callable[[Mapping[str, Any]], float],
    start: Mapping[str, ArrayInput],
    draws: int,
    *,
    chains: int = 4,
    warmup: int | None = None,
    inputs: Inputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Chain:
    """Sample the posterior of a model's parameters, with a filter's estimate of the likelihood.

    The proposal is a Gaussian random walk, which adapts during the warm-up only. The chains run as
    one batch. The filter's time, particles and model stay as they were.

    Args:
        pf: The filter. Give it enough particles for the log-likelihood to vary by about 1.
        y: The observations, as for `run`.
        log_prior: A function of one chain's parameters, as a mapping like `start`. It returns a
            float, or -inf outside the support, where no filter runs.
        start: The parameters to estimate, and their first values. Others stay the model's.
        draws: How many draws each chain keeps.
        chains: The number of chains.
        warmup: How many draws come before those; half of `draws` by default.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the draws done and in all.

    Returns:
        The chains. Ctrl-C ends them early, and returns the draws so far.

    Raises:
        ValueError: The prior is not finite at the start, or no particle there explains the series.
    """
    if not isinstance(pf, ParticleFilter):
        raise TypeError(f"pf must be a clresample.smc.ParticleFilter, not {type(pf).__name__}")
    draws, chains = as_count(draws, "draws"), as_count(chains, "chains")
    warmup = draws // 2 if warmup is None else as_count(warmup, "warmup")
    if not chains or not len(start):
        raise ValueError("pmmh needs at least one chain, and at least one parameter in start.")
    seed = (pf._engine if rng is None else engine_for(rng)).new_key()
    posterior, noise = (
        _Posterior(pf, y, log_prior, start, inputs, seed),
        np.random.default_rng(seed),
    )
    now, proposal = posterior.begin(chains), _Proposal(posterior.start, warmup)
    kept: list[tuple[_Point, NDArray[np.bool_]]] = []
    report, interrupted = reporter(progress, "draw"), False
    try:
        for k in range(warmup + draws):
            proposed = posterior.at(now.values + proposal.steps(noise, chains))
            # The current estimate is kept, and never drawn again, which makes the chain exact.
            accepted = -noise.standard_exponential(chains) < proposed.log_density - now.log_density
            now = now.replaced(accepted, proposed)
            if k < warmup:
                proposal.adapt(now.values, float(accepted.mean()))
            else:
                kept.append((now, accepted))
            report(k + 1, warmup + draws)
    except KeyboardInterrupt:
        interrupted = True
    values = np.reshape([point.values for point, _ in kept], (len(kept), *now.values.shape))
    totals = np.reshape([point.log_likelihood for point, _ in kept], (len(kept), chains))
    acceptance = np.mean([each for _, each in kept], axis=0) if kept else np.full(chains, np.nan)
    return Chain(posterior.named(values.swapaxes(0, 1)), totals.T.copy(), acceptance, interrupted)


class _Point(NamedTuple):
    """The state of each chain."""

    values: NDArray[np.float64]
    log_likelihood: NDArray[np.float64]
    log_density: NDArray[np.float64]

    def replaced(self, where: NDArray[np.bool_], other: _Point) -> _Point:
        return _Point(
            *(np.where(where, new.T, old.T).T for new, old in zip(other, self, strict=True))
        )


class _Posterior:
    """The parameters of a chain are one flat vector here."""

    def __init__(
        self,
        pf: ParticleFilter,
        y: ArrayInput,
        log_prior: Callable[[Mapping[str, Any]], float],
        start: Mapping[str, ArrayInput],
        inputs: Inputs | None,
        seed: int,
    ) -> None:
        self._pf, self._log_prior, self._engine = pf, log_prior, PhiloxEngine(seed)
        self._first = {name: on_host(value, name) for name, value in start.items()}
        self._batch = Batch.read(pf._stepper.settings, y, self._first, None, inputs)
        if self._batch.size is not None:
            raise ValueError(
                "pmmh takes one series, and one first value for each parameter in start."
            )
        self.start = np.concatenate([value.ravel() for value in self._first.values()])

    def named(self, values: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        found, begin = {}, 0
        for name, first in self._first.items():
            found[name] = (
                values[..., begin : begin + first.size]
                .reshape(values.shape[:-1] + first.shape)
                .copy()
            )
            begin += first.size
        return found

    def _prior_at(self, values: NDArray[np.float64]) -> float:
        named = {name: x if x.ndim else float(x) for name, x in self.named(values).items()}
        found = as_float(self._log_prior(named), "The value of log_prior")
        if math.isnan(found) or found == math.inf:
            raise ValueError(f"log_prior is {found} at {named}. Outside the support, return -inf.")
        return found

    def at(self, values: NDArray[np.float64]) -> _Point:
        prior = np.array([self._prior_at(each) for each in values])
        totals, inside = np.full(len(values), -np.inf), prior > -np.inf
        if inside.any():
            changed = self._pf.model._with(self.named(values[inside]), batch=True, each=True)[0]
            batch = self._batch._replace(size=int(inside.sum()), values=changed)
            totals[inside] = log_likelihoods(
                self._pf._batch_stepper(len(values), False), self._engine, batch
            )
        return _Point(values, totals, totals + prior)

    def begin(self, chains: int) -> _Point:
        if self._prior_at(self.start) == -math.inf:
            raise ValueError("log_prior is -inf at the start. Start inside its support.")
        now = self.at(np.tile(self.start, (chains, 1)))
        for _ in range(10):  # an unlucky filter may lose all its particles
            if np.isfinite(now.log_density).all():
                return now
            now = now.replaced(np.isinf(now.log_density), self.at(now.values))
        raise ValueError(
            "The weights keep vanishing at the start. Start nearer the data, or use more particles."
        )


class _Proposal:
    """Its covariance is that of all the chains, over windows of the warm-up that double."""

    def __init__(self, start: NDArray[np.float64], warmup: int) -> None:
        self._root = np.diag(np.where(start == 0, 1, abs(start)) / 10)
        self._log_scale, self._shaped = 0.0, 0
        self._window: list[NDArray[np.float64]] = []
        self._length, self._left = _FIRST_WINDOW, warmup

    def steps(self, noise: np.random.Generator, chains: int) -> NDArray[np.float64]:
        normals = noise.standard_normal((chains, len(self._root)))
        return np.asarray(math.exp(self._log_scale) * normals @ self._root.T)

    def adapt(self, values: NDArray[np.float64], acceptance: float) -> None:
        self._window.append(values)
        self._left -= 1
        self._log_scale += 2 * (acceptance - _TARGET) / math.sqrt(len(self._window))
        if self._shaped > 1:  # a noisy likelihood may rule out the target, however small the steps
            self._log_scale = min(max(self._log_scale, -0.7), 0.7)
        # The last window runs on until a tenth of its length is left, to settle the scale.
        reserve = self._length // 10
        if self._left == reserve or (
            len(self._window) >= self._length and self._left > 2 * self._length
        ):
            self._reshape()

    def _reshape(self) -> None:
        window, d = np.array(self._window), len(self._root)
        moves = int(np.any(window[1:] != window[:-1], axis=-1).sum())
        gaps = (window - window.mean(axis=0)).reshape(-1, d)
        # The best scale for a noisy likelihood is 2.56 / sqrt(d) (Sherlock and others 2015).
        found = 2.56**2 / d * gaps.T @ gaps / len(gaps)
        current = math.exp(2 * self._log_scale) * self._root @ self._root.T
        trust = moves / (moves + d + 2)
        self._root = np.linalg.cholesky(trust * found + (1 - trust) * current)
        self._log_scale, self._shaped = 0.0, self._shaped + (moves > 2 * d)
        self._window, self._length = [], 2 * self._length
