"""Draws pictures of results. matplotlib is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .frames import Columns, optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12  # for the states or parameters, unless the user names more
_WIDTH, _PANEL_HEIGHT = 7.5, 1.5  # inches
_FAR_BELOW = 50  # the best log-likelihood, beyond which a search's early ones are out of sight


class Band(NamedTuple):
    """A state's mean and its interval, each as (filters, steps)."""

    mean: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def chosen(available: Iterable[str], names: str | Sequence[str] | None) -> list[str]:
    """Return the columns that some names stand for. An array's name stands for all its entries."""
    columns = list(available)
    if names is None:
        return columns[:_MOST_PANELS]
    found = []
    for name in [names] if isinstance(names, str) else names:
        matches = [x for x in columns if name in (x, x.partition("[")[0])]
        if not matches:
            known = ", ".join(dict.fromkeys(x.partition("[")[0] for x in columns))
            raise ValueError(f"There is no {name!r} to plot. There are {known}.")
        found += matches
    return found


def _figure(rows: int, columns: int = 1, height: float = _PANEL_HEIGHT) -> tuple[Figure, Any]:
    """Make a figure, and a 2-d array of axes. Those of a single column share their x axis."""
    size = _WIDTH, 0.6 + height * rows
    figure, axes = optional_module("matplotlib.pyplot", "plot").subplots(
        rows, columns, sharex=columns == 1, squeeze=False, figsize=size, layout="constrained"
    )
    return figure, axes


def _stack(labels: Sequence[str], xlabel: str) -> tuple[Figure, list[Axes]]:
    """Make a figure with a panel for each label, one above the other."""
    figure, axes = _figure(max(len(labels), 1))
    for axis, label in zip(axes[:, 0], labels, strict=False):
        axis.set_ylabel(label)
    axes[-1, 0].set_xlabel(xlabel)
    figure.align_ylabels()
    return figure, list(axes[:, 0])


def filter_figure(
    times: NDArray[Any],
    xlabel: str,
    bands: dict[str, Band],
    title: str,
    ess: NDArray[np.float64],
    terms: NDArray[np.float64],
) -> Figure:
    """Draw filters' bands, above their effective sample sizes and conditional log-likelihoods."""
    figure, axes = _stack([*bands, "ESS", "conditional\nlog-likelihood"], xlabel)
    for axis, band in zip(axes, bands.values(), strict=False):
        axis.plot(times, band.mean.T, linewidth=1)
        for low, high in zip(band.low, band.high, strict=True):
            axis.fill_between(times, low, high, alpha=0.3 / len(ess) ** 0.5, linewidth=0)
    for axis, values in (axes[-2], ess), (axes[-1], terms):
        axis.plot(times, values.T, ".-", linewidth=0.7, markersize=3)
    axes[-2].set_ylim(bottom=0)
    axes[0].set_title(title if bands else "", loc="left", fontsize="medium")
    if times.dtype.kind == "M":
        dates = optional_module("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator()
        axes[-1].xaxis.set(
            major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
        )
    return figure


def trace_figure(traces: Columns, totals: NDArray[np.float64], xlabel: str) -> Figure:
    """Draw a line for each search or chain: of its log-likelihood, and of each parameter."""
    figure, axes = _stack(["log-likelihood", *traces], xlabel)
    for axis, lines in zip(axes, [totals, *traces.values()], strict=True):
        axis.plot(lines.T, linewidth=0.8, alpha=0.8)
    finite = np.where(np.isfinite(totals), totals, np.nan)
    if np.isfinite(finite[:, -1:]).any():
        top, usual = np.nanmax(finite), np.nanmedian(finite[:, -1])
        bottom = min(top - _FAR_BELOW, 2 * usual - top)
        if np.nanmin(finite) < bottom:
            axes[0].set_ylim(bottom, top + (top - bottom) / 20)
    return figure


def histogram_figure(samples: Columns) -> Figure:
    """Draw a histogram of each parameter's draws."""
    width = max(min(len(samples), 3), 1)
    figure, axes = _figure(max(-(-len(samples) // width), 1), width, 2.2)
    for axis, (name, draws) in zip(axes.flat, samples.items(), strict=False):
        axis.hist(draws, 30, density=True)
        axis.set(xlabel=name, yticks=[])
    for axis in axes.flat[len(samples) :]:
        axis.remove()
    return figure


class Curve(NamedTuple):
    """A smoothed profile, and the interval that it gives."""

    grid: NDArray[np.float64]
    smooth: NDArray[np.float64]
    cutoff: float  # the log-likelihood at the interval's ends
    estimate: float
    interval: tuple[float, float]
    level: float


def profile_figure(
    name: str, values: NDArray[np.float64], totals: NDArray[np.float64], curve: Curve | None
) -> Figure:
    """Draw a profile's points, with their smooth and its interval if there is one."""
    figure, axes = _figure(1, 1, 3.6)
    axis = axes[0, 0]
    axis.plot(values, totals, "o", markersize=4)
    axis.set(xlabel=name, ylabel="profile log-likelihood")
    if curve:
        low, high = curve.interval
        axis.plot(curve.grid, curve.smooth, color="C1", label="smooth")
        label = f"{100 * curve.level:g}% interval, {low:.3g} to {high:.3g}"
        axis.axvspan(low, high, color="C1", alpha=0.15, linewidth=0, label=label)
        axis.axvline(
            curve.estimate, color="k", linewidth=0.8, label=f"estimate, {curve.estimate:.3g}"
        )
        axis.axhline(curve.cutoff, color="k", linestyle=":", linewidth=0.8)
        axis.legend()
    return figure
