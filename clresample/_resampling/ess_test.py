"""Decides on the device, row by row, how many stages of resampling run."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple, TypeAlias

import numpy as np

from .._primitives.rows import Rows
from .._runtime.arguments import as_float
from .._runtime.arrays import UINT32, View
from .._runtime.commands import Commands
from .._runtime.plans import Grid, pipeline
from .levels import Levels

Sums: TypeAlias = View  # of records that begin with the fields of `SUMS`

# The record of kernels/adaptive/progress.cl.mako.
PROGRESS = np.dtype([(name, np.uint64) for name in ("maximum", "total", "block", "offset")])


def as_threshold(threshold: object) -> float:
    """Validate a threshold, which is a fraction of N."""
    value = as_float(threshold, "threshold")
    if not 0 <= value <= 1:
        raise ValueError(f"threshold is {threshold}. It is a fraction of N, so pass 0 to 1.")
    return value


def least_ess(threshold: float, n: int) -> float:
    """Return the least effective sample size that needs no more resampling.

    A margin lets an exact tie pass, however its sums round.
    """
    return math.inf if threshold == 1 else abs(threshold) * n * (1 - 2**-40)


def as_soft_double(value: float) -> int:
    """Return the bits of a double, as kernels/primitives/soft_double.cl.mako takes them."""
    return int.from_bytes(struct.pack("<d", value), "little")


class EssTest(NamedTuple):
    """The device arrays that track each row's effective sample size through the stages.

    A row's *depth* is the number of stages that it has run or is known to need. The depths are also
    the mask of `rows`, so kernels skip the rows that need none.
    """

    call: Commands
    rows: Rows
    least_ess: int  # a soft double
    levels: Levels
    progress: View
    ess: View
    depths: View
    status: View  # of the weights

    @classmethod
    def begin(
        cls,
        call: Commands,
        rows: Rows,
        threshold: float,
        ess: View,
        sums: Sums | None,
        radices: tuple[int, ...],
        spare: int,
        complete: bool,
    ) -> EssTest:
        """Enqueue the first ESS measurement, which marks the rows that need resampling.

        `sums` has the sums of the weights, if the caller has computed them. `radices` and `spare`
        size the `Levels`. `complete` says that one stage will make all the weights of a row equal.
        """
        least = as_soft_double(least_ess(threshold, rows.n))
        levels = Levels.allocate(call, rows, radices, spare)
        progress, depths = call.empty(rows.n_rows, PROGRESS), call.empty(rows.n_rows, UINT32)
        data = {"records": sums, "record_size": sums.dtype.itemsize} if sums else {"weights": rows}
        scratch = call.launch(
            rows.pipeline("adaptive/ess_test", summed=sums is not None),
            rows.grid(),
            **data,
            n=rows.n,
            least_ess=least,
            complete=complete,
            progress=progress,
            levels=levels.totals,
            pitch=levels.pitch,
            ess=ess,
            depths=depths,
        )
        status = sums.member("status") if sums else scratch.field("status")
        masked = rows._replace(mask=depths)
        return cls(call, masked, least, levels, progress, ess, depths, status)

    def after_stage(self, stage: int, last: bool, block: int, offset: int) -> None:
        """Enqueue the ESS measurement after a stage, which marks the rows that need another stage.

        The level at `offset` has the total weight of each group of `block` neighbouring particles.
        """
        count = -(-self.rows.n // block)
        self.call.launch(
            pipeline("adaptive/stage_ess"),
            Grid(self.rows.n_rows, count, work=count),
            progress=self.progress,
            level=self.levels.totals.skip(offset),
            pitch=self.levels.pitch,
            offset=offset,
            depths=self.depths,
            stage=stage,
            n=self.rows.n,
            block=block,
            least_ess=0 if last else self.least_ess,
            ess=self.ess,
        )

    def finish(
        self, new_weights: View, ancestors: View, stages: View, stages_pitch: int, most_stages: int
    ) -> None:
        """Enqueue the outputs of adaptive resampling: the new weights and the numbers of stages.

        Rows that needed no stage get the identity as ancestors.
        """
        self.call.launch(
            self.rows.pipeline("adaptive/reweigh"),
            self.rows.grid(self.rows.n),
            weights=self.rows,
            progress=self.progress,
            levels=self.levels.totals,
            pitch=self.levels.pitch,
            depths=self.depths,
            most_stages=most_stages,
            stages=stages,
            stages_pitch=stages_pitch,
            new_weights=new_weights,
            ancestors=ancestors,
        )
