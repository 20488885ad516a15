"""The rival scheme and the model of Guldas's comparisons of the butterfly."""

from dataclasses import dataclass

import clresample as clr
from clresample._resampling.scheme import Outcome
from clresample._resampling.table import Table, blocks_for_draws

TWO_MODES = clr.smc.Model(
    initial="x[0] = normal();",
    transition="x[0] += normal();",
    log_likelihood="""
        const real gap = fabs(x[0]) - 0.5 * t;
        return -0.5 * gap * gap + log(1 + exp(-fabs(x[0]) * t));""",
)


@dataclass(frozen=True)
class BinarySearch(clr.Scheme):
    """Independent multinomial with a guide table of one entry, which leaves a plain search."""

    def _draw(self, job):
        table = Table.allocate(job.call, job.weights.rows)._replace(guide_bits=0)
        scratch = job.launch("resampling/independent", blocks_for_draws(job.size), table=table)
        return Outcome(scratch.field("status"))
