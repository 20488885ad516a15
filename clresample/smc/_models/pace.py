"""Cuts work into launches by the time that the earlier ones took."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import NDArray

LAUNCH_SECONDS = 0.05  # which serves Ctrl-C, and a GPU's watchdog
_GROWTH = 8  # the most by which one launch exceeds the one before
_LEAST_COST = 1 / 16  # of a step


def steps_within(budget: float, costs: NDArray[np.float64] | None) -> int:
    """Return how many of the next steps fit a budget, and at least 1. By default each costs 1."""
    if costs is None:
        return max(int(budget), 1)
    totals = np.cumsum(costs[: int(budget / _LEAST_COST)])
    return max(int(np.searchsorted(totals, budget, "right")), 1)


class LaunchPacer:
    """Adapts the amount of work in a kernel launch, so that each takes about `LAUNCH_SECONDS`.

    `budget` is the work for the next launch, in the caller's units, such as one step of one filter.
    """

    def __init__(self, seconds_each: float, is_known: bool, least: int = 2) -> None:
        """Start from an estimate of the seconds that a unit takes.

        If the cost is not known, as with a loop whose trip count depends on data, each job starts
        with at most `least` units.
        """
        self._is_known, self._least = is_known, least
        self._guess = self.seconds_each = seconds_each if is_known else 64 * seconds_each
        self.budget = max(int(LAUNCH_SECONDS / seconds_each), 1)
        self._started = 0.0
        self.begin()

    def begin(self) -> None:
        """Start a new run. If the model's cost depends on the data, forget the earlier timings."""
        if not self._is_known:
            self.budget, self.seconds_each = min(self.budget, self._least), self._guess

    def start(self) -> None:
        """Start timing a launch."""
        self._started = time.perf_counter()

    def stop(self, units: float) -> None:
        """Stop timing a launch that did so many units of work, and update the budget."""
        seconds = max(time.perf_counter() - self._started, 1e-6)
        self.seconds_each, fitting = seconds / units, int(units * LAUNCH_SECONDS / seconds)
        if seconds < LAUNCH_SECONDS:  # a short launch is mostly overhead, so it lowers nothing
            fitting = max(min(fitting, int(_GROWTH * units)), self.budget)
        self.budget = max(fitting, 1)
