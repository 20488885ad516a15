"""Finds the curvature of a noisy log-likelihood, by fitting quadratics at designed points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .constraints import Array

_INNER = math.sqrt(2)  # the radius at which points lie 1 below the top
_FALLS = 3  # how many times as far below it those of the larger sphere lie
_MOST_SHRINKS, _WORTH_SHRINKING, _LEAST_BIAS = 3, 4.0, 0.02
_MOST_ROUNDS, _MOST_STRETCH = 7, 3.0  # of the search for the design's axes, and in each
_MOST_STEPS, _REPLICATES = 30, 6  # of the search along each coordinate, and at each point
_MOST_LOST = 0.1  # the share of the pairs of points that may be -inf


class Quadratic(NamedTuple):
    """A quadratic that was fitted to log-likelihoods, as a function of a design's coordinates."""

    gradient: Array
    information: Array  # minus its Hessian
    covariance: Array  # of the upper triangle of that
    noise: float  # the standard deviation of the estimates at the centre

    def error_along(self, directions: Array) -> Array:
        """Return the Monte Carlo error of ``z @ information @ z``, for each row z."""
        terms = 2 * _products(directions)
        return np.asarray(np.sqrt(np.sum(terms @ self.covariance * terms, axis=1)))

    def relative_error(self) -> float:
        """Return the largest relative Monte Carlo error of the curvature, along its own axes."""
        curvatures, directions = np.linalg.eigh(self.information)
        return float(np.max(self.error_along(directions.T) / curvatures))


def fewest_points(d: int) -> int:
    """Return how many points a fit in d dimensions needs."""
    return 4 * (d + 1) * (d + 2)


def _products(z: Array) -> Array:
    """Return each row's terms of z'Az / 2, whose coefficients are the upper triangle of A."""
    rows, columns = np.triu_indices(z.shape[1])
    return np.asarray(z[:, rows] * z[:, columns] * np.where(rows == columns, 0.5, 1))


def axis_lengths(log_likelihoods: Callable[[Array], Array], centre: Array, first: Array) -> Array:
    """Return about one standard error for each coordinate alone, or NaN where there is none.

    Each step grows or shrinks from `first`, until its two ends lie about 1 below the centre on
    average. That holds even if the likelihood levels off on one side, as it does toward a bound.
    """
    top = log_likelihoods(np.tile(centre, (4 * _REPLICATES, 1)))
    steps, d, level = first.copy(), len(centre), top[np.isfinite(top)].mean()
    searching, limits, directions = np.arange(d), np.full(d, 4.0), np.zeros(d)
    for _ in range(_MOST_STEPS):
        offsets = np.multiply.outer([-1, 1] * _REPLICATES, np.diag(steps)[searching])
        totals = log_likelihoods((centre + offsets).reshape(-1, d)).reshape(len(offsets), -1)
        falls = level - totals.mean(axis=0)
        searching, falls = (each[(falls < 0.5) | (falls > 2)] for each in (searching, falls))
        if not len(searching):
            break
        wanted = np.sign(1 - falls)
        limits[searching] **= np.where(wanted == -directions[searching], 0.5, 1)
        factors = np.maximum(falls, 1e-9) ** -0.5
        steps[searching] *= np.clip(factors, 1 / limits[searching], limits[searching])
        directions[searching] = wanted
    steps[searching] = np.nan
    return steps / _INNER


class Design(NamedTuple):
    """The points `centre + axes @ z`, at which a log-likelihood is estimated."""

    log_likelihoods: Callable[[Array], Array]
    centre: Array
    axes: Array
    rng: np.random.Generator

    def points(self, z: Array) -> Array:
        return np.asarray(self.centre + z @ self.axes.T)

    def whitened(self, size: int) -> Design:
        """Stretch and turn the axes until each is about one standard error long."""
        design = usable = self
        for _ in range(_MOST_ROUNDS):
            if (quadratic := design.fit(size, is_rough=True)) is None:
                design = design._replace(axes=design.axes / 2)
                continue
            curvatures, directions = np.linalg.eigh(quadratic.information)
            lengths = np.maximum(abs(curvatures), _MOST_STRETCH**-2) ** -0.5
            usable, design = design, design._replace(axes=design.axes @ (directions * lengths))
            if np.all((abs(curvatures) > 0.6) & (abs(curvatures) < 1.6)):
                return design
        return usable

    def fit(self, size: int, radius: float = _INNER, is_rough: bool = False) -> Quadratic | None:
        """Fit a quadratic to `size` estimates, or return None if too many of them are -inf.

        A quarter are at the centre. The rest are opposite pairs on a sphere, whose means have no
        cubic terms. If the fit `is_rough`, large falls count for less, since a few may be huge.
        """
        d, pairs = len(self.centre), 3 * size // 8
        z = self.rng.standard_normal((pairs, d))
        z *= radius / np.linalg.norm(z, axis=1, keepdims=True)
        points = self.points(np.concatenate([z, -z, np.zeros((size - 2 * pairs, d))]))
        plus, minus, middle = np.split(self.log_likelihoods(points), [pairs, 2 * pairs])
        kept, middle = np.isfinite(plus + minus), middle[np.isfinite(middle)]
        if kept.mean() < 1 - _MOST_LOST or len(middle) < 2:
            return None
        z, plus, minus = z[kept], plus[kept], minus[kept]
        falls, inverse = middle.mean() - (plus + minus) / 2, np.linalg.pinv(_products(z))
        if is_rough:
            falls = np.minimum(falls, 2) + 2 * np.log(np.maximum(falls / 2, 1))
        upper, noise = np.zeros((d, d)), float(middle.std(ddof=1))
        upper[np.triu_indices(d)] = coefficients = inverse @ falls
        # Each pair has noise of its own, and all share that of the centre.
        own = (falls - _products(z) @ coefficients) * math.sqrt(len(z) / (len(z) - len(inverse)))
        shared = inverse.sum(axis=1) * noise / math.sqrt(len(middle))
        errors = np.column_stack([inverse * own, shared])
        gradient = np.asarray(np.linalg.lstsq(z, (plus - minus) / 2, rcond=None)[0], float)
        return Quadratic(gradient, upper + np.triu(upper, 1).T, errors @ errors.T, noise)

    def extrapolated(self, inner: Quadratic, size: int) -> tuple[Quadratic, bool]:
        """Cancel the quartic terms in a concave fit, by a second one on a larger sphere.

        While the higher terms that are left outweigh the noise, both spheres shrink. Also return
        whether the first two fits were roughly alike. `size` is that of the second.
        """
        best, radius, are_alike = inner, _INNER, False
        for k in range(_MOST_SHRINKS + 1):
            ratios = np.zeros(1)
            if outer := self.fit(size, radius * math.sqrt(_FALLS)):
                ratios = np.linalg.eigvals(
                    np.linalg.solve(inner.information, outer.information)
                ).real
            best = inner
            if outer and np.all((ratios > 0.5) & (ratios < 2)):
                weight, are_alike = 1 / (_FALLS - 1), are_alike or not k
                best = inner._replace(
                    information=(1 + weight) * inner.information - weight * outer.information,
                    covariance=(1 + weight) ** 2 * inner.covariance + weight**2 * outer.covariance,
                )
            # Halving the falls doubles the noise, and leaves a quarter of the bias.
            bias = min(float(abs(ratios - 1).max()) ** 2, 0.5)
            if (
                bias < max(_WORTH_SHRINKING * best.relative_error(), _LEAST_BIAS)
                or k == _MOST_SHRINKS
            ):
                break
            radius /= math.sqrt(2)
            nearer = self.fit(3 * size, radius)
            if nearer is None or np.linalg.eigvalsh(nearer.information)[0] <= 0:
                break
            inner = nearer
        return best, are_alike
