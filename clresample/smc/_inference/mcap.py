"""Monte Carlo adjusted profile intervals (Ionides, Bretó, Park, Smith and King 2017)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ..._runtime.arguments import ArrayInput, as_float
from .._models.data import as_host_array
from .._models.reports import warn
from .._output import frames, plots
from .._output.stored import Stored
from .constraints import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FEWEST_VALUES = 5
_GRID = 1001  # points at which the smooth is found
_MISFIT, _MISPLACED, _SPARE_FALL = 0.2, 0.8, 1.0  # in log-likelihood
_FLAT = 1e-9  # a fall in log-likelihood, within the points that the quadratic is fitted to


class NoInterval(ValueError):
    """The error for a profile that gives no interval."""


@dataclass(frozen=True, eq=False)
class ProfileCurve(Stored):
    """What `mcap` returns.

    Attributes:
        estimate: Where the smoothed profile is highest.
        interval: The lower and the upper end of the confidence interval.
        se_statistical: The estimate's standard error from the data, by the profile's curvature.
        se_monte_carlo: That from the noise in the profile's points.
        level: The interval's confidence level.
        cutoff: The smooth's log-likelihood at the interval's ends.
        grid: Evenly spaced values over the profile's range.
        smooth: The smoothed log-likelihood at each of those.
        values: Those of the points that were smoothed.
        log_likelihoods: Those of the points.
    """

    __module__ = "clresample.smc"

    estimate: float
    interval: tuple[float, float]
    se_statistical: float
    se_monte_carlo: float
    level: float
    cutoff: float
    grid: Array
    smooth: Array
    values: Array
    log_likelihoods: Array

    def to_frame(self) -> DataFrame:
        """Make a pandas table of the smooth.

        Returns:
            The column `log_likelihood`, indexed by the grid.
        """
        return frames.frame({"log_likelihood": self.smooth}, {"value": self.grid})

    def plot(self) -> Figure:
        """Draw the points, their smooth, the estimate and the interval.

        Returns:
            The matplotlib figure.
        """
        return plots.profile_figure("value", self.values, self.log_likelihoods, as_drawn(self))


def as_drawn(curve: ProfileCurve) -> plots.Curve:
    """Return what a picture shows of a smoothed profile."""
    return plots.Curve(*(getattr(curve, name) for name in plots.Curve._fields))


def mcap(
    values: ArrayInput, log_likelihoods: ArrayInput, level: float = 0.95, span: float = 0.75
) -> ProfileCurve:
    """Find a confidence interval from a noisy profile, and widen it for that noise.

    The points are smoothed by local quadratic regression. Any that lie so far below the top that
    they bend the smooth there are left out. An interval that reaches an end of the values stops
    there, with a warning.

    Args:
        values: The parameter's, with at least 5 distinct ones. They may repeat.
        log_likelihoods: The profile's at each. Points at -inf are left out, with a warning.
        level: The confidence level.
        span: The share of the points that each local regression takes.

    Returns:
        The estimate, its interval and errors, and the smooth.

    Raises:
        ValueError: The profile is flat, or does not curve downward at its highest point.

    >>> values = np.linspace(-3, 5, 17)
    >>> np.round(clr.smc.mcap(values, -((values - 1) ** 2) / 2).interval, 2).tolist()
    [-0.96, 2.96]
    """
    level, span = read_options(level, span)
    chi_square = NormalDist().inv_cdf((1 + level) / 2) ** 2
    points = _read_points(values, log_likelihoods)
    x, totals = _without_cliffs(*points, chi_square / 2, span)
    grid, top = np.linspace(x.min(), x.max(), _GRID), totals.max()
    coefficients, covariances, widths = _local_quadratics(x, totals - top, grid, span)
    smooth, best = top + coefficients[:, 0], coefficients[:, 0].argmax()
    (_, slope, bend), covariance = coefficients[best], covariances[best]
    estimate, width = float(grid[best]), float(widths[best])
    if -bend <= _FLAT:
        raise NoInterval(
            f"The profile is flat or curves upward at its highest point, {estimate:g}, so it gives "
            "no interval. Widen the range of the values. If it stays so, the data say little of "
            "this parameter, or the points need more particles and iterations."
        )
    # These are the derivatives of the quadratic's maximum, -slope / (2 bend).
    gradient = np.array([0, -1, slope / bend]) / (2 * bend)
    statistical, monte_carlo = -1 / (2 * bend), float(gradient @ covariance @ gradient)
    cutoff = float(smooth.max() - chi_square * (-bend * monte_carlo + 0.5))
    errors = width * math.sqrt(statistical), width * math.sqrt(max(monte_carlo, 0))
    interval = _interval(grid, smooth - cutoff)
    curve = ProfileCurve(estimate, interval, *errors, level, cutoff, grid, smooth, x, totals)
    _warn_unless_faithful(curve, *points, span)
    return curve


def read_options(level: float, span: float) -> tuple[float, float]:
    """Check a confidence level and a span."""
    if not 0 < (level := as_float(level, "level")) < 1:
        raise ValueError(f"level is {level}, and must be between 0 and 1, such as 0.95.")
    if not 0 < (span := as_float(span, "span")) <= 1:
        raise ValueError(f"span is {span}, and must be above 0 and at most 1.")
    return level, span


def _read_points(values: object, log_likelihoods: object) -> tuple[Array, Array]:
    """Check a profile's points, and return those that have a likelihood."""
    x, totals = as_host_array(values, "values"), as_host_array(log_likelihoods, "log_likelihoods")
    if x.ndim != 1 or x.shape != totals.shape:
        raise ValueError(
            f"values has shape {x.shape} and log_likelihoods {totals.shape}. Give one of each for "
            "every point."
        )
    for k in np.flatnonzero(~np.isfinite(x) | ~(totals < np.inf))[:1]:
        raise ValueError(f"Point {k} has the value {x[k]} and the log-likelihood {totals[k]}.")
    kept = totals > -np.inf
    if (distinct := len(np.unique(x[kept]))) < FEWEST_VALUES:
        raise NoInterval(
            f"The profile has a finite log-likelihood at {distinct} distinct values, and an "
            f"interval needs at least {FEWEST_VALUES}."
        )
    if not kept.all():
        warn(f"The profile is -inf at {np.sum(~kept)} of its points, which are left out.")
    return x[kept], totals[kept]


def _without_cliffs(x: Array, totals: Array, fall: float, span: float) -> tuple[Array, Array]:
    """Drop the lowest points for as long as they bend the smooth away from the highest ones.

    The interval ends about `fall` below the top.
    """
    while True:
        (misfit, noise), kept = _misfit(x, totals, 2 * fall, span), totals > totals.min()
        is_needed = totals.min() > totals.max() - 2 * fall - _SPARE_FALL
        if misfit <= _MISFIT + 2 * noise or is_needed or len(np.unique(x[kept])) < FEWEST_VALUES:
            return x, totals
        x, totals = x[kept], totals[kept]


def _misfit(x: Array, totals: Array, depth: float, span: float) -> tuple[float, float]:
    """Return how far the smooth is from the points within `depth` of the top, and their noise."""
    order = np.argsort(x, kind="stable")
    x, heights = x[order], totals[order] - totals.max()
    residuals = heights - _local_quadratics(x, heights, x, span)[0][:, 0]
    high = np.flatnonzero(heights > -depth)
    # Noise differs from one point to the next, whereas a bent smooth misses neighbours alike.
    near = residuals[max(high[0] - 1, 0) : high[-1] + 2]
    noise = np.median(abs(np.diff(near, 2))) / 1.65 if len(near) > 2 else 0
    return math.sqrt(np.mean(residuals[high] ** 2)), float(noise)


def _warn_unless_faithful(curve: ProfileCurve, x: Array, totals: Array, span: float) -> None:
    """Warn if the smooth, or an end of its interval, is not where the points themselves are."""
    fall = curve.smooth.max() - curve.cutoff
    misfit, noise = _misfit(curve.values, curve.log_likelihoods, 2 * fall, span)
    values, places, counts = np.unique(x, return_inverse=True, return_counts=True)
    means = np.bincount(places, totals) / counts
    ends = [each for each in curve.interval if values[0] < each < values[-1]]
    # Straight lines between the points lie below a concave profile, so they give a lower bound.
    too_high = np.interp(ends, values, means) - (means.max() - fall)
    above = means[
        np.clip(np.searchsorted(values, ends) + np.array([[-1], [0]]), 0, len(values) - 1)
    ]
    too_low = means.max() - fall - above.max(axis=0)
    worst = np.max([*too_high, *too_low, 0])
    if misfit > _MISFIT + 2 * noise or worst > _MISPLACED + 3 * noise:
        warn(
            f"The smooth misses the profile's highest points by {max(misfit, worst):.1f}, so its "
            "interval is rough. Use more values near the top, or smooth a skewed profile on "
            "another scale, as in mcap(np.log(values), log_likelihoods)."
        )


def _local_quadratics(x: Array, y: Array, grid: Array, span: float) -> tuple[Array, Array, Array]:
    """Fit a quadratic about each grid point, with tricube weights over the nearest points.

    It is in the distance from there over a width. Return the coefficients from the constant up,
    their covariances, and the widths.
    """
    offsets = x - grid[:, None]
    # Four distinct values always get a weight, which leaves one to tell the noise.
    least = 1.1 * np.sort(abs(np.unique(x) - grid[:, None]))[:, FEWEST_VALUES - 2]
    widths = np.maximum(np.sort(abs(offsets))[:, max(int(span * len(x)), 1) - 1], least)
    z = offsets / widths[:, None]
    weights = np.where(abs(z) < 1 - 1e-9, (1 - abs(z) ** 3) ** 3, 0)
    design = np.stack([np.ones_like(z), z, z * z], axis=1)
    weighted = design * weights[:, None]
    inverses = np.linalg.inv(weighted @ design.swapaxes(1, 2))
    coefficients = np.einsum("gij,gj->gi", inverses, weighted @ y)
    residuals = y - np.einsum("gi,gik->gk", coefficients, design)
    noise = np.sum(weights * residuals**2, axis=1) / (np.count_nonzero(weights, axis=1) - 3)
    return coefficients, noise[:, None, None] * inverses, widths


def _interval(grid: Array, excess: Array) -> tuple[float, float]:
    """Return the outermost values at which a smooth's `excess` over the cutoff is 0."""
    inside, ends, open_ends = np.flatnonzero(excess >= 0), [], []
    for k, outer, side in (
        (inside[0], inside[0] - 1, "lower"),
        (inside[-1], inside[-1] + 1, "upper"),
    ):
        if 0 <= outer < len(grid):
            ends.append(float(np.interp(0, excess[[outer, k]], grid[[outer, k]])))
        else:
            ends.append(float(grid[k]))
            open_ends.append(f"the {side} end of the values, {grid[k]:g}")
    if open_ends:
        cause = "The profile is nearly flat, or too noisy: its" if len(open_ends) > 1 else "The"
        warn(
            f"{cause} interval reaches {' and '.join(open_ends)}, and may go on. Widen their range."
        )
    return ends[0], ends[1]
