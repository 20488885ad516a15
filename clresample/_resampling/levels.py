"""The shrinking weights of a scheme that works in stages."""

from __future__ import annotations

import copy
from typing import Any

from .._primitives.weights import Weights


def capacity_for(radix: int) -> int:
    return max(1024, 1 << (radix - 1).bit_length())


class Levels:
    """Each row's total and then, for each radix, the totals of groups of the level before."""

    def __init__(self, weights: Weights, radices: tuple[int, ...] = (), spare: int = 0) -> None:
        self.weights = weights
        self.radices = radices
        self.counts, self.offsets = [weights.n], [1]
        for radix in radices:
            self.counts.append(-(-self.counts[-1] // radix))
            self.offsets.append(self.offsets[-1] + self.counts[-1])
        self.pitch = self.offsets[-1] + spare
        self.buffer = weights.call.scratch(8 * weights.count * self.pitch)

    def build(self, stage: int, running: Any = None) -> None:
        """Fill the level at ``offsets[stage]``, and the running sums within its groups if asked."""
        rows, radix, count = self.weights, self.radices[stage], self.counts[stage]
        options: dict[str, Any] = {"first": stage == 0, "capacity": capacity_for(radix)}
        if stage == 0:
            program = rows.program("adaptive/levels", **options)
            rows.plan(program, count)
        else:
            program = rows.call.program("adaptive/levels", count, kind="linear", **options)
            rows = copy.copy(rows)
            rows.parts = program.parts(rows.count, 2 * count)
        stages = ("sum_groups",) if stage else ("find_tops", "sum_groups")
        places = self.buffer, self.pitch, self.offsets[max(stage - 1, 0)], self.offsets[stage]
        rows.run(program, stages, *places, running, stage, radix, count)
