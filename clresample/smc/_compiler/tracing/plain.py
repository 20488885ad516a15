"""What the functions of clresample.smc.functions give when a user calls them on plain numbers."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

erf, erfc = (np.vectorize(each, [float]) for each in (math.erf, math.erfc))
lgamma = np.vectorize(lambda x: math.inf if x <= 0 and not x % 1 > 0 else math.lgamma(x), [float])


def expit(x: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -x)))


def logit(p: Array) -> Array:
    return np.asarray(np.log(p) - np.log1p(-p))


def normal_cdf(x: Array) -> Array:
    return np.asarray(erfc(-x / math.sqrt(2)) / 2)


def log_ndtr(x: Array) -> Array:
    z = fraction = abs(x)
    for k in range(14, 0, -1):
        fraction = z + k / fraction
    far, tail = -z * z / 2 - np.log(fraction * math.sqrt(2 * math.pi)), normal_cdf(-z)
    return np.where(x < -10, far, np.where(x > 0, np.log1p(-tail), np.log(tail)))


def log_normal_interval(low: Array, high: Array, mean: Array, sd: Array) -> Array:
    start, end, radius = (low - mean) / sd, (high - mean) / sd, (high - low) / sd / 2
    a, b = np.where(start + end > 0, -end, start), np.where(start + end > 0, -start, end)
    # A short interval takes Gauss-Legendre quadrature, since a difference would cancel.
    middle, (nodes, weights) = b - radius, np.polynomial.legendre.leggauss(8)
    offsets = np.multiply.outer(radius, nodes)
    area = radius * (np.exp(-offsets * (np.expand_dims(middle, -1) + offsets / 2)) @ weights)
    short = np.log(area / math.sqrt(2 * math.pi)) - middle * middle / 2
    fall = np.fmax(log_ndtr(b) - log_ndtr(a), -radius * (a + b))
    wide = log_ndtr(b) + np.log(-np.expm1(-fall))
    value = np.where(b > 0, np.log1p(-normal_cdf(a) - normal_cdf(-b)), wide)
    value = np.where(radius * np.fmax(-a, 1) < 0.25, short, value)
    value = np.where(sd == 0, np.log((low < mean) & (mean <= high), dtype=float), value)
    return _density((low <= high) & (sd >= 0), mean, (low < high) & (b != -np.inf), value)


def wrap_angle(x: Array) -> Array:
    return np.asarray(x - 2 * np.pi * np.rint(x / (2 * np.pi)))


def _times(a: Array, log: Array) -> Array:
    """Multiply a log by a factor, taking 0 * -inf as 0."""
    return np.where(a == 0, 0, a * log)


def _is_count(k: Array) -> Array:
    return np.asarray((k >= 0) & (k % 1 == 0))


def _is_positive(x: Array) -> Array:
    return (x > 0) & (x < np.inf)


def _density(valid: Array, x: Array, supported: Array | bool, value: Array) -> Array:
    """Return a log density: `value`, but -inf outside the support and NaN for bad arguments."""
    return np.where(valid & (x == x), np.where(supported, value, -np.inf), np.nan)


def _log_beta(a: Array, b: Array) -> Array:
    return np.asarray(lgamma(a) + lgamma(b) - lgamma(a + b))


def _log_choose(n: Array, k: Array) -> Array:
    return np.asarray(lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1))


def log_poisson(k: Array, mean: Array) -> Array:
    value = _times(k, np.log(mean)) - mean - lgamma(k + 1)
    return _density(mean >= 0, k, _is_count(k) & (mean < np.inf), value)


def log_binomial(k: Array, n: Array, p: Array) -> Array:
    value = _log_choose(n, k) + _times(k, np.log(p)) + _times(n - k, np.log1p(-p))
    return _density(_is_count(n) & (p >= 0) & (p <= 1), k, _is_count(k) & (k <= n), value)


def log_bernoulli(k: Array, p: Array) -> Array:
    return log_binomial(k, np.ones(()), p)


def log_beta_binomial(k: Array, n: Array, a: Array, b: Array) -> Array:
    value = _log_choose(n, k) + _log_beta(a + k, b + n - k) - _log_beta(a, b)
    valid = _is_count(n) & _is_positive(a) & _is_positive(b)
    return _density(valid, k, _is_count(k) & (k <= n), value)


def _negative_binomial(k: Array, n: Array, log_p: Array, log_q: Array) -> Array:
    value = _log_choose(k + n - 1, k) + n * log_p + _times(k, log_q)
    return np.asarray(np.where(n == 0, np.log(1.0 * (k == 0)), value))


def log_negative_binomial(k: Array, n: Array, p: Array) -> Array:
    value = _negative_binomial(k, n, np.log(p), np.log1p(-p))
    return _density((n >= 0) & (n < np.inf) & (p > 0) & (p <= 1), k, _is_count(k), value)


def log_negative_binomial_mean(k: Array, mean: Array, size: Array) -> Array:
    value = _negative_binomial(k, size, -np.log1p(mean / size), -np.log1p(size / mean))
    value = np.where(size == np.inf, log_poisson(k, mean), value)
    return _density((mean >= 0) & (size >= 0), k, _is_count(k) & (mean < np.inf), value)


def _with_scale(gap: Array, scale: Array, value: Array) -> Array:
    """Handle a scale of 0 in a log density, as a point mass. `gap` is x minus the mean."""
    return np.where((scale == 0) & (gap == gap), np.where(gap == 0, np.inf, -np.inf), value)


def log_normal(x: Array, mean: Array, sd: Array) -> Array:
    value = -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))
    return _with_scale(x - mean, sd, value)


def log_lognormal(x: Array, mean: Array, sigma: Array) -> Array:
    return _density(sigma >= 0, x, _is_positive(x), log_normal(np.log(x), mean, sigma) - np.log(x))


def log_gamma_density(x: Array, shape: Array, scale: Array) -> Array:
    value = _times(shape - 1, np.log(x)) - x / scale - shape * np.log(scale) - lgamma(shape)
    return _density(_is_positive(shape) & _is_positive(scale), x, (x >= 0) & (x < np.inf), value)


def log_beta_density(x: Array, a: Array, b: Array) -> Array:
    value = _times(a - 1, np.log(x)) + _times(b - 1, np.log1p(-x)) - _log_beta(a, b)
    return _density(_is_positive(a) & _is_positive(b), x, (x >= 0) & (x <= 1), value)


def log_student_t(x: Array, df: Array, mean: Array, scale: Array) -> Array:
    value = -_log_beta(df / 2, np.array(0.5)) - np.log(scale * np.sqrt(df))
    value = value - (df + 1) / 2 * np.log1p(((x - mean) / scale) ** 2 / df)
    value = np.where(df == np.inf, log_normal(x, mean, scale), _with_scale(x - mean, scale, value))
    return _density(df > 0, x, True, value)


def _vonmises_integral(kappa: Array) -> Array:
    """Return 2π exp(-kappa) I0(kappa), by the asymptotic series where I0 nears overflow."""
    series = np.ones_like(kappa)
    for j in range(6, 0, -1):
        series = 1 + series * (j - 0.5) ** 2 / (2 * j) / kappa
    direct = 2 * np.pi * np.exp(-kappa) * np.i0(kappa)
    return np.where(kappa < 500, direct, series * np.sqrt(2 * np.pi / kappa))


def _sine_of_difference(a: Array, b: Array) -> Array:
    """Return sin(a - b), with the difference's rounding error put back (Knuth's two-sum)."""
    gap = a - b
    taken = a - gap
    error = (a - (gap + taken)) + (taken - b)
    return np.asarray(np.sin(gap) * np.cos(error) + np.cos(gap) * np.sin(error))


def log_vonmises(x: Array, mu: Array, kappa: Array) -> Array:
    sine = _sine_of_difference(x / 2, mu / 2)
    value = -2 * (kappa * sine * sine) - np.log(_vonmises_integral(kappa))
    value = _with_scale(x - mu, 1 / kappa, value)
    return _density(np.isfinite(mu) & (kappa >= 0), x, np.isfinite(x), value)


def log_uniform(x: Array, low: Array, high: Array) -> Array:
    return _density(low < high, x, (x >= low) & (x <= high), -np.log(high - low))


def _trials(n: Array) -> Array:
    if not np.all(_is_count(n)):
        raise ValueError(f"The number of trials is {n}. It must be a whole number, at least 0.")
    return n.astype(np.int64)


def bernoulli(rng: Generator, p: Array) -> Array:
    return rng.binomial(1, p)


def beta_binomial(rng: Generator, n: Array, a: Array, b: Array) -> Array:
    return rng.binomial(_trials(n), rng.beta(a, b, np.broadcast(n, a, b).shape))


def negative_binomial_mean(rng: Generator, mean: Array, k: Array) -> Array:
    regular = np.where(_is_positive(k) | (k < 0), k, 1)
    factor = rng.gamma(regular, 1 / regular, np.broadcast(mean, k).shape)
    return np.asarray(rng.poisson(mean * np.where(k == np.inf, 1, np.where(k == 0, 0, factor))))


def loggamma(rng: Generator, shape: Array) -> Array:
    return np.asarray(np.log(rng.gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape)


def student_t(rng: Generator, df: Array) -> Array:
    return rng.standard_t(np.minimum(df, 1e300))


def multinomial(rng: Generator, n: Array, p: Array) -> Array:
    return rng.multinomial(_trials(n), p / p.sum(axis=-1, keepdims=True))


def categorical(rng: Generator, p: Array) -> Array:
    return np.asarray(multinomial(rng, np.ones(()), p).argmax(axis=-1))


def euler_multinomial(rng: Generator, n: Array, dt: Array, rates: Array) -> Array:
    total = rates.sum(axis=-1, keepdims=True)
    leaving = np.asarray(rng.binomial(_trials(n), -np.expm1(-total[..., 0] * dt)))
    return multinomial(rng, leaving, np.where(total > 0, rates, 1))
