"""Decides on the device, row by row, how many stages of resampling run."""

from __future__ import annotations

import copy
import math
import struct
from typing import Any

from .._primitives.weights import Weights
from .._runtime.arguments import as_float
from .levels import Levels


def as_threshold(threshold: Any) -> float:
    value = as_float(threshold, "threshold")
    if not 0 <= value <= 1:
        raise ValueError(f"threshold is {threshold}. It is a fraction of N, so pass 0 to 1.")
    return value


def least_ess(threshold: float, n: int) -> float:
    """The margin lets an exact tie reach the threshold, however its sums have rounded."""
    return math.inf if threshold == 1 else abs(threshold) * n * (1 - 2**-40)


def as_soft(value: float) -> int:
    """As kernels/adaptive/soft.cl.mako holds it."""
    return int.from_bytes(struct.pack("<d", value), "little")


class Survey:
    """Each row's effective sample size, and its depth: the stages that it has run or needs."""

    levels: Levels

    def __init__(self, weights: Weights, threshold: float, ess: Any) -> None:
        self.weights = weights
        self.checked = weights  # whose verdicts stand
        self.call = weights.call
        self.ess = ess
        self.progress = self.call.scratch(32 * weights.count)
        self.depths = self.call.scratch(4 * weights.count)
        self.most_stages = 2**31  # that a depth counts as
        self._need = as_soft(least_ess(threshold, weights.n))

    def begin(self, levels: Levels | None = None, complete: bool = False) -> None:
        """Judge the weights, and close their gate for the rows that are even enough."""
        rows = self.checked = copy.copy(self.weights)
        self.levels = levels or Levels(rows)
        program = rows.program("adaptive/survey")
        rows.plan(program)
        moments = self.call.scratch(32 * rows.count * rows.parts)
        stages = "find_tops", "sum_moments", "decide_row"
        rows.run(program, stages, moments, self._need, int(complete), *self._state())
        self.weights.gate = self.depths

    def _state(self) -> tuple[Any, ...]:
        return self.progress, self.levels.buffer, self.levels.pitch, self.ess, self.depths

    def measure(self, stage: int, last: bool, block: int, offset: int) -> None:
        """Take in the level at the offset, which has the totals of blocks of particles."""
        rows = self.weights
        count = -(-rows.n // block)
        program = self.call.program("adaptive/measure", count)
        parts = program.parts(rows.count, count)
        partials, need = self.call.scratch(16 * rows.count * parts), 0 if last else self._need
        arguments = *self._state(), partials, need, stage, rows.n, block, offset
        self.call.run(program, ("sum_squares", "decide_row"), rows.count, parts, *arguments)

    def finish(self, weights: Any, ancestors: Any, stages: Any) -> None:
        """Write the new weights, the numbers of stages, and the ancestors of rows that had none."""
        rows = self.weights
        program = rows.program("adaptive/reweigh")
        rows.plan(program, rows.n)
        results = weights, ancestors, stages, self.most_stages
        rows.run(program, ("average", "spread"), *self._state()[:3], *results)
