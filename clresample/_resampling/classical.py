"""The schemes that stand on the running sum of the weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._ancestry.offspring import expand
from .._primitives.rows import EXACT_SCAN, INT32, Rows
from .._runtime.arguments import as_flag
from .._runtime.call import View
from .._runtime.programs import Program
from .scheme import Job, Scheme

_SCAN_AND_EMIT = (*EXACT_SCAN, "emit")
TABULATE_AND_EMIT = (*EXACT_SCAN, "tabulate", "emit")


@dataclass(frozen=True)
class Systematic(Scheme):
    """Evenly spaced points with one offset. Offspring are the floor or ceiling of their mean.

    With `shuffle` it visits the particles in a random order, so that no period in the weights can
    resonate with the spacing. The ancestors are then not sorted.
    """

    shuffle: bool = False

    def __post_init__(self) -> None:
        as_flag(self.shuffle, "shuffle")

    def _draw(self, job: Job) -> None:
        if not self.shuffle:
            job.run(job.program("resampling/systematic"), _SCAN_AND_EMIT, 1)
            return
        rows, given = job.weights, job.weights.view
        source = job.bits._indexed_source
        program = job.call.program("resampling/shuffle", rows.n, real=rows.real, source=source)
        rows.view = View(job.scratch(rows.n * rows.dtype.itemsize), 0)
        arguments = *job.drawing(2), *given, rows.n, rows.view.buffer
        parts = program.parts(rows.count, rows.n + job.size)
        job.call.run(program, ("reorder",), rows.count, parts, *arguments)
        Systematic()._draw(job)
        job.call.run(program, ("restore",), rows.count, parts, *arguments)
        rows.view = given


@dataclass(frozen=True)
class Stratified(Scheme):
    """One uniform point in each of `size` equal strata."""

    def _draw(self, job: Job) -> None:
        job.run(job.program("resampling/stratified"), _SCAN_AND_EMIT, blocks_for_points(job.size))


@dataclass(frozen=True)
class Multinomial(Scheme):
    """Independent draws: sorted in linear time, or with ``sorted=False`` in the order drawn."""

    sorted: bool = True

    def __post_init__(self) -> None:
        as_flag(self.sorted, "sorted")

    def _draw(self, job: Job) -> None:
        if self.sorted:
            program = job.program("resampling/multinomial")
            job.run(program, _SCAN_AND_EMIT, blocks_for_points(job.size), *_new_gaps(job, program))
        else:
            program = job.program("resampling/independent")
            job.run(program, TABULATE_AND_EMIT, -(-job.size // 2), *new_table(job.weights))


@dataclass(frozen=True)
class Residual(Scheme):
    """The floor of each particle's mean offspring, then a multinomial sample from what is left."""

    def _draw(self, job: Job) -> None:
        program = job.program("resampling/residual")
        stages = *EXACT_SCAN, "split", "carry_splits_row", "copy", "carry_gaps_row", "emit"
        splits = job.scratch(32 * (program.tiles(job.weights.n) + 1))
        job.run(program, stages, blocks_for_points(job.size), *_new_gaps(job, program), splits)


@dataclass(frozen=True)
class SSP(Scheme):
    """Srinivasan's process: the floor or ceiling of each mean, negatively associated."""

    def _draw(self, job: Job) -> None:
        rows, stages = job.weights, (*EXACT_SCAN, "play", "finals_row")
        bouts = -(-rows.n // 512)
        counts, blocks = job.scratch(4 * rows.n), 6 + bouts + rows.n // 4
        job.run(job.program("resampling/ssp"), stages, blocks, counts, job.scratch(16 * bouts))
        offspring = Rows(job.call, View(counts, 0), rows.count, rows.n, INT32, "integer")
        expand(offspring, job.size, job.out)


@dataclass(frozen=True)
class Killing(Scheme):
    """Particle i stays at index i with probability ``w[i] / max(w)``, or gives way to a draw."""

    _keeps_size = True

    def _draw(self, job: Job) -> None:
        program = job.program("resampling/killing")
        job.run(program, TABULATE_AND_EMIT, job.size + job.size % 2, *new_table(job.weights))


def blocks_for_points(size: int) -> int:
    """One block for the row, and a word for each point."""
    return 1 + -(-size // 4)


def _new_gaps(job: Job, program: Program) -> tuple[Any, Any]:
    """The memory of kernels/resampling/spacings.cl.mako."""
    stored = 64 * -(-job.size // 16) if program.parameters.layout == "cpu" else 0
    return job.scratch(16 * (program.tiles(job.size) + 1)), job.scratch(stored)


def new_table(rows: Rows, lasting: bool = False) -> tuple[Any, Any, int]:
    """The memory of kernels/resampling/table.cl.mako, as its three arguments."""
    bits = rows.n.bit_length() - 1
    positions, guide = (
        rows.call.runtime.allocate(nbytes, "the table", False)
        if lasting
        else rows.call.scratch(nbytes)
        for nbytes in (rows.count * 8 * rows.n, rows.count * 4 * (2**bits + 1))
    )
    return positions, guide, bits
