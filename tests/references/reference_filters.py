"""The Kalman filter, and the filter of `clresample check` from the same random words."""

import numpy as np
import reference
import reference_samplers as samplers
import reference_schemes as schemes
from scipy import stats
from support import permuted


def kalman(series, F, Q, H, R, mean, cov):
    """The log-likelihood, and each time's means and variances."""
    total, means, variances = 0.0, [], []
    for t, y in enumerate(np.reshape(series, (len(series), -1))):
        if t:
            mean, cov = F @ mean, F @ cov @ F.T + Q
        if not np.isnan(y).any():
            spread = H @ cov @ H.T + R
            total += stats.multivariate_normal.logpdf(y, H @ mean, spread)
            gain = cov @ H.T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (y - H @ mean), cov - gain @ H @ cov
        means.append(mean)
        variances.append(np.diag(cov))
    return total, np.array(means), np.array(variances)


def smoother(series, f, q, r, cov=1):
    """The mean and the covariance of a scalar model's whole path, given the series."""
    steps, seen = len(series), ~np.isnan(series)
    shocks = np.eye(steps) - f * np.eye(steps, k=-1)
    precision = shocks.T @ np.diag(1 / np.r_[cov, [q] * (steps - 1)]) @ shocks + np.diag(seen / r)
    covariance = np.linalg.inv(precision)
    return covariance @ np.where(seen, series, 0) / r, covariance


def scalar_likelihood(series, f, q, r):
    """The log-likelihood of the same, for arrays of parameters."""
    total, mean, variance = 0.0, 0.0, 1.0
    for t, y in enumerate(series):
        mean, variance = (f * mean, f * f * variance + q) if t else (mean, variance)
        if not np.isnan(y).any():
            total = total + stats.norm.logpdf(y, mean, np.sqrt(variance + r))
            gain = variance / (variance + r)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def simulate(steps, F, Q, H, R, mean, cov, seed=0):
    draw, series = np.random.default_rng(seed).multivariate_normal, []
    x = draw(mean, cov)
    for _ in range(steps):
        series.append(draw(H @ x, R))
        x = draw(F @ x, Q)
    return np.array(series)


def walk(n, seed, series, one_stage=False, in_place=False, scheme="systematic"):
    """The last particles. Each step but the last resamples."""
    key, i = samplers.first_key(seed), np.arange(n)
    x = np.zeros((n, 2))
    for t, y in enumerate(series):
        labels = [samplers.label_of(k + 2 * bool(t), 0 if t else 4095) for k in (0, 1)]
        first, second = (samplers.numbered_words(key, n + 1, each, t << 32) for each in labels)
        x[:, 0] += first[:n] >> 29
        x[:, 1] += 5 + samplers.normal(second[i & ~1], second[i | 1], i % 2)
        w = np.exp(-0.25 * x[:, 0] * y)
        if t + 1 == len(series):
            return x
        if one_stage:
            by_columns = np.argsort(np.arange(n) % 4, kind="stable")
            x = x[schemes.butterfly(w, seed, radices=(4,))[by_columns]]
        else:
            blocks = 1 if scheme == "systematic" else 1 + -(-n // 4)
            words = reference.philox(seed, 4 * blocks, first_block=t * blocks)
            ancestors = getattr(reference, scheme)(w, n, words)
            x = x[permuted(ancestors) if in_place else ancestors]


def exact_em_step(y, alpha, beta, sigma):
    """For stochastic volatility, with the smoothed sums by forward and backward quadrature."""
    x = np.linspace(-7, 7, 281)
    step = stats.norm.pdf(x[:, None], alpha * x, sigma)
    seen = stats.norm.pdf(y[:, None], 0, beta * np.exp(x / 2))
    filtered, predicted = [], stats.norm.pdf(x, 0, sigma)
    for each in seen:
        filtered.append(predicted * each / (predicted @ each))
        predicted = step @ filtered[-1]
    smoothed, products = [filtered[-1]], 0
    for before in filtered[-2::-1]:
        ratio = smoothed[0] / np.maximum(step @ before, 1e-300)
        smoothed.insert(0, ratio @ step * before)
        products += (x * ratio) @ step @ (x * before)
    squares = np.array(smoothed) @ x**2
    alpha = products / squares[:-1].sum()
    beta = np.sqrt(np.mean(y**2 * (np.array(smoothed) @ np.exp(-x))))
    return alpha, beta, np.sqrt((squares.sum() - alpha * products) / len(y))


def influenza(counts, n=40_000):
    """The log-likelihood under the model of examples/influenza.py."""
    rng, x, total = np.random.default_rng(0), np.tile([[760], [2], [1]], n), 0.0
    for t, y in enumerate(counts):
        for _ in range(6 if t else 0):
            rates = np.stack([3 * x[1] / 763, np.ones(n), np.full(n, 0.5)])
            x -= np.diff(rng.binomial(x, -np.expm1(-rates / 6)), axis=0, prepend=0)
        w = stats.nbinom.pmf(y, 50, 50 / (50.1 + x[2]))
        total += np.log(w.mean())
        x = x[:, rng.choice(n, n, p=w / w.sum())]
    return total


def uneven_kalman(series, times, sigma):
    """The log-likelihood of Brownian motion from N(0, 1), seen with unit noise at some times."""
    total, mean, variance = 0.0, 0.0, 1.0
    for y, gap in zip(series, np.diff(times, prepend=times[0]), strict=True):
        variance = variance + np.square(sigma) * gap
        if not np.isnan(y):
            total = total + stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def uneven_walk(series, times, sigma):
    """The means and variances of the same, given the whole series."""
    prior, seen = 1 + sigma**2 * (np.minimum.outer(times, times) - times[0]), ~np.isnan(series)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(1.0 * seen))
    return covariance @ np.where(seen, series, 0), np.diag(covariance)


def block_filter(rng, first, move, terms, series, blocks):
    """Each block's term of the log-likelihood at each time, and the means, by multinomial draws.

    The particles are (N, units). A step comes before each observation.
    """
    x, found, means = first, [], np.empty(np.shape(series))
    for t, y in enumerate(series):
        x = move(rng, x)
        log_weights = np.where(np.isnan(y), 0, terms(y, x))
        found.append([])
        for block in map(list, blocks):
            weights = np.exp(log_weights[:, block].sum(axis=1))
            found[-1].append(np.log(weights.mean()))
            weights /= weights.sum()
            means[t, block] = weights @ x[:, block]
            x[:, block] = x[rng.choice(len(x), len(x), p=weights)][:, block]
    return np.array(found), means
