"""Stand-ins for the draws, by which a trace is compared with its function.

Each is a function of uniform numbers and of all its parameters, and stays in its distribution's
support. None has that distribution, and none raises an error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _count(u: Array, mean: Array) -> Any:
    """Map a uniform `u` to a whole number near `mean`, as a cheap substitute for a random count."""
    return np.floor((2 * mean + 1) * u)


def _normalised(weights: Array) -> Any:
    return weights / weights.sum(-1, keepdims=True)


def _euler_multinomial(u: Array, n: Array, dt: Array, rates: Array) -> Any:
    leaving = n * -np.expm1(-rates.sum(-1) * dt)
    return np.floor(u * np.expand_dims(leaving, -1) * np.nan_to_num(_normalised(rates)))


DETERMINISTIC_DRAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda u, low=0, high=1: low + (high - low) * u,
    "normal": lambda u, mean=0, sd=1: mean + sd * (4 * u - 2),
    "lognormal": lambda u, mean, sigma: np.exp(mean + sigma * (4 * u - 2)),
    "student_t": lambda u, df: (4 * u - 2) * (1 + 1 / df),
    "vonmises": lambda u, mu, kappa: np.pi * np.sin(mu + (4 * u - 2) / (1 + abs(kappa))),
    "exponential": lambda u, scale=1: -scale * np.log(u),
    "gamma": lambda u, shape, scale=1: scale * shape * (2 * u) ** (1 / (1 + abs(shape))),
    "loggamma": lambda u, shape: np.log(2 * u * shape),
    "beta": lambda u, a, b: u * a / (u * a + (1 - u) * b),
    "clr_integers": lambda u, low, high: low + np.floor(u * (high - low + 1)),
    "bernoulli": lambda u, p: 1.0 * (u < p),
    "poisson": _count,
    "binomial": lambda u, n, p: np.minimum(_count(u, n * p), n),
    "beta_binomial": lambda u, n, a, b: np.minimum(_count(u, n * a / (a + b)), n),
    "negative_binomial": lambda u, n, p: _count(u, n * (1 - p) / p),
    "negative_binomial_mean": lambda u, mean, k: _count(u, mean * (1 + 1 / (1 + k))),
    "categorical": lambda u, p: (_normalised(p).cumsum(-1)[..., :-1] < u[..., None]).sum(-1),
    "multinomial": lambda u, n, p: np.floor(u * np.expand_dims(n, -1) * _normalised(p)),
    "euler_multinomial": _euler_multinomial,
}


def uniforms(seed: int, number: int, shape: tuple[int, ...]) -> Array:
    """Return reproducible stand-ins for the uniforms of a function's draw with this `number`.

    They come from a Weyl sequence in (0, 1).
    """
    steps = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    fractions = (steps * 0.6180339887 + number * 0.7548776662 + seed * 0.5698402910 + 0.3) % 1
    return np.asarray(0.01 + 0.98 * fractions)
