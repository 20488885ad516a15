"""The tree of group weights for a scheme that works in stages."""

from __future__ import annotations

from typing import NamedTuple

from .._primitives.rows import Rows
from .._runtime.arrays import FLOAT64, NULL, View
from .._runtime.commands import Commands
from .._runtime.plans import Grid, Scratch, pipeline


def capacity_for(radix: int) -> int:
    """Return how many weights a kernel holds in local memory, for groups of this radix."""
    return max(1024, 1 << (radix - 1).bit_length())


class Levels(NamedTuple):
    """The total weights of ever larger groups of particles, with one level for each stage.

    A row of `totals` begins with the row's total. Level k follows at `offsets[k]`, and has the sum
    of each `radices[k]` neighbours in the level before, or in the weights for level 0.
    """

    totals: View  # soft doubles
    pitch: int  # the length of a row of `totals`
    radices: tuple[int, ...]
    counts: tuple[int, ...]  # of the weights, and then of each level
    offsets: tuple[int, ...]  # of each level, and then of the spare room

    @classmethod
    def allocate(
        cls, call: Commands, rows: Rows, radices: tuple[int, ...], spare: int = 0
    ) -> Levels:
        """Allocate the group totals for these radices, with `spare` more elements in each row."""
        counts, offsets = [rows.n], [1]
        for radix in radices:
            counts.append(-(-counts[-1] // radix))
            offsets.append(offsets[-1] + counts[-1])
        pitch = offsets[-1] + spare
        totals = call.empty(rows.n_rows * pitch, FLOAT64)
        return cls(totals, pitch, radices, tuple(counts), tuple(offsets))

    def build(self, call: Commands, rows: Rows, stage: int, running: View = NULL) -> Scratch:
        """Enqueue the group totals for one stage.

        If `running` is given, also write running sums there. The mask of the rows, if they have
        one, is their number of stages.
        """
        radix, count = self.radices[stage], self.counts[stage]
        members: dict[str, object]
        if stage == 0:
            kernels = rows.pipeline("adaptive/levels", first=True, capacity=capacity_for(radix))
            members = {"weights": rows}
        else:
            kernels = pipeline("adaptive/levels", first=False, capacity=capacity_for(radix))
            members = {"members": self.totals.skip(self.offsets[stage - 1])}
        return call.launch(
            kernels,
            Grid(rows.n_rows, count, work=2 * count),
            **members,
            totals=self.totals.skip(self.offsets[stage]),
            pitch=self.pitch,
            running=running,
            depths=rows.mask,
            stage=stage,
            radix=radix,
            count=count,
        )
