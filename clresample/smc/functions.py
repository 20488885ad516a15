"""The functions of snippets that NumPy lacks, for models in NumPy.

They broadcast as ufuncs do, and work on plain numbers too. A log density is -inf outside its
support, and NaN for a bad parameter.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from ._compiler.tracing import linalg, plain
from ._compiler.tracing.array import is_traced
from ._compiler.tracing.generator import TracedGenerator
from ._compiler.tracing.ufuncs import library_function, on_reals

__all__ = [
    "bernoulli",
    "beta_binomial",
    "categorical",
    "erf",
    "erfc",
    "euler_multinomial",
    "expit",
    "kalman_update",
    "lgamma",
    "log_bernoulli",
    "log_beta_binomial",
    "log_beta_density",
    "log_binomial",
    "log_gamma_density",
    "log_lognormal",
    "log_multivariate_normal",
    "log_negative_binomial",
    "log_negative_binomial_mean",
    "log_normal",
    "log_normal_interval",
    "log_poisson",
    "log_student_t",
    "log_uniform",
    "log_vonmises",
    "loggamma",
    "logit",
    "multinomial",
    "negative_binomial_mean",
    "normal_cdf",
    "student_t",
    "wrap_angle",
]

_Reals: TypeAlias = NDArray[np.float64]  # or one of them
_Counts: TypeAlias = NDArray[np.int64]


def _apply(name: str, *values: ArrayLike) -> _Reals:
    found: Any
    if is_traced(values):
        found = on_reals(library_function(name, len(values)), *values)
    else:
        with np.errstate(all="ignore"):
            found = np.asarray(getattr(plain, name)(*(np.asarray(x, float) for x in values)))[()]
    return found  # type: ignore[no-any-return]


def _draw(rng: Generator, name: str, *values: ArrayLike) -> NDArray[Any]:
    found: Any
    if isinstance(rng, TracedGenerator):
        found = rng.draw(name, *values)
    elif isinstance(rng, Generator):
        found = np.asarray(getattr(plain, name)(rng, *map(np.asarray, values)))[()]
    else:
        raise TypeError(f"{name} takes `rng` first, and was given {type(rng).__name__}")
    return found  # type: ignore[no-any-return]


def expit(x: ArrayLike) -> _Reals:
    """The logistic function, ``1 / (1 + exp(-x))``."""
    return _apply("expit", x)


def logit(p: ArrayLike) -> _Reals:
    """The inverse of `expit`."""
    return _apply("logit", p)


def erf(x: ArrayLike) -> _Reals:
    """The error function."""
    return _apply("erf", x)


def erfc(x: ArrayLike) -> _Reals:
    """``1 - erf(x)``, without its cancellation."""
    return _apply("erfc", x)


def normal_cdf(x: ArrayLike) -> _Reals:
    """The standard normal distribution function."""
    return _apply("normal_cdf", x)


def lgamma(x: ArrayLike) -> _Reals:
    """The log of the gamma function's absolute value."""
    return _apply("lgamma", x)


def wrap_angle(x: ArrayLike) -> _Reals:
    """The same angle, from -π to π."""
    return _apply("wrap_angle", x)


def log_poisson(k: ArrayLike, mean: ArrayLike) -> _Reals:
    """The log probability of a Poisson count."""
    return _apply("log_poisson", k, mean)


def log_binomial(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> _Reals:
    """The log probability of k successes in n trials."""
    return _apply("log_binomial", k, n, p)


def log_bernoulli(k: ArrayLike, p: ArrayLike) -> _Reals:
    """The log probability of a success, 1, or a failure, 0."""
    return _apply("log_bernoulli", k, p)


def log_beta_binomial(k: ArrayLike, n: ArrayLike, a: ArrayLike, b: ArrayLike) -> _Reals:
    """The log probability of k successes in n trials, whose chance is Beta(a, b)."""
    return _apply("log_beta_binomial", k, n, a, b)


def log_negative_binomial(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> _Reals:
    """The log probability of k failures before n successes."""
    return _apply("log_negative_binomial", k, n, p)


def log_negative_binomial_mean(k: ArrayLike, mean: ArrayLike, size: ArrayLike) -> _Reals:
    """The log probability of a negative binomial count, of variance ``mean + mean**2 / size``."""
    return _apply("log_negative_binomial_mean", k, mean, size)


def log_normal(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> _Reals:
    """The log density of a normal variate."""
    return _apply("log_normal", x, mean, sd)


def log_normal_interval(low: ArrayLike, high: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> _Reals:
    """The log probability that a normal variate lies between `low` and `high`.

    It stays accurate far out in the tails, and for short intervals. Either end may be infinite, and
    an `sd` of 0 is a point.
    """
    return _apply("log_normal_interval", low, high, mean, sd)


def log_multivariate_normal(x: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> _Reals:
    """The log density of a normal vector, along the last axis. `cov` must be positive definite."""
    with np.errstate(all="ignore"):
        return linalg.log_multivariate_normal(x, mean, cov)  # type: ignore[no-any-return]


def kalman_update(
    mean: ArrayLike, cov: ArrayLike, y: ArrayLike, H: ArrayLike, R: ArrayLike
) -> tuple[_Reals, _Reals, _Reals]:
    """Condition a normal state on the observation ``y = H @ state + noise``.

    It gives the new mean and covariance, and the log density of `y`. The noise has covariance `R`.
    Entries of `y` that are NaN are skipped. A number in place of a matrix stands for that multiple
    of the identity.

    >>> np.round(clr.smc.functions.kalman_update(0, 3, 2, 1, 1), 2).tolist()
    [1.5, 0.75, -2.11]
    """
    with np.errstate(all="ignore"):
        return linalg.kalman_update(mean, cov, y, H, R)


def log_lognormal(x: ArrayLike, mean: ArrayLike, sigma: ArrayLike) -> _Reals:
    """The log density of a variate whose log is normal, with that mean and standard deviation."""
    return _apply("log_lognormal", x, mean, sigma)


def log_gamma_density(x: ArrayLike, shape: ArrayLike, scale: ArrayLike) -> _Reals:
    """The log density of a gamma variate."""
    return _apply("log_gamma_density", x, shape, scale)


def log_beta_density(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> _Reals:
    """The log density of a beta variate."""
    return _apply("log_beta_density", x, a, b)


def log_student_t(x: ArrayLike, df: ArrayLike, mean: ArrayLike, scale: ArrayLike) -> _Reals:
    """The log density of Student's t, shifted and scaled."""
    return _apply("log_student_t", x, df, mean, scale)


def log_uniform(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> _Reals:
    """The log density of a uniform variate."""
    return _apply("log_uniform", x, low, high)


def log_vonmises(x: ArrayLike, mu: ArrayLike, kappa: ArrayLike) -> _Reals:
    """The log density of a von Mises angle, of mean direction `mu` and concentration `kappa`.

    It is periodic in `x` and `mu`, so neither needs wrapping. ``rng.vonmises`` is the draw.
    """
    return _apply("log_vonmises", x, mu, kappa)


def bernoulli(rng: Generator, p: ArrayLike) -> _Counts:
    """Draw 1 with probability p, and else 0."""
    return _draw(rng, "bernoulli", p)


def beta_binomial(rng: Generator, n: ArrayLike, a: ArrayLike, b: ArrayLike) -> _Counts:
    """Draw the successes in n trials, whose chance is Beta(a, b)."""
    return _draw(rng, "beta_binomial", n, a, b)


def negative_binomial_mean(rng: Generator, mean: ArrayLike, k: ArrayLike) -> _Counts:
    """Draw a negative binomial count, of variance ``mean + mean**2 / k``."""
    return _draw(rng, "negative_binomial_mean", mean, k)


def loggamma(rng: Generator, shape: ArrayLike) -> _Reals:
    """Draw the log of a standard gamma variate, which does not underflow at small shapes."""
    return _draw(rng, "loggamma", shape)


def student_t(rng: Generator, df: ArrayLike) -> _Reals:
    """Draw from Student's t."""
    return _draw(rng, "student_t", df)


def categorical(rng: Generator, p: ArrayLike) -> _Counts:
    """Draw a class from 0, in proportion to the last axis of p."""
    return _draw(rng, "categorical", p)


def multinomial(rng: Generator, n: ArrayLike, p: ArrayLike) -> _Counts:
    """Share n out among classes, in proportion to the last axis of p."""
    return _draw(rng, "multinomial", n, p)


def euler_multinomial(rng: Generator, n: ArrayLike, rates: ArrayLike, dt: ArrayLike) -> _Counts:
    """Draw how many of n leave within `dt` by each of some competing exits.

    The last axis of `rates`, and of the result, has the exits.
    """
    return _draw(rng, "euler_multinomial", n, dt, rates)
