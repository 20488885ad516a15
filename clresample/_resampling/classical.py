"""The schemes that place points along the running sum of the weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._primitives.rows import EXACT_SCAN
from .._runtime.arguments import as_flag
from .._runtime.programs import Program
from .scheme import Job, Scheme

_SCAN_AND_EMIT = (*EXACT_SCAN, "emit")


@dataclass(frozen=True)
class Systematic(Scheme):
    """Evenly spaced points with one offset. Offspring are the floor or ceiling of their mean."""

    def _draw(self, job: Job) -> None:
        job.run(job.program("systematic"), _SCAN_AND_EMIT, 1)


@dataclass(frozen=True)
class Stratified(Scheme):
    """One uniform point in each of `size` equal strata."""

    def _draw(self, job: Job) -> None:
        job.run(job.program("stratified"), _SCAN_AND_EMIT, blocks_for_points(job.size))


@dataclass(frozen=True)
class Multinomial(Scheme):
    """Independent draws: sorted in linear time, or with ``sorted=False`` in the order drawn."""

    sorted: bool = True

    def __post_init__(self) -> None:
        as_flag(self.sorted, "sorted")

    def _draw(self, job: Job) -> None:
        if self.sorted:
            program = job.program("multinomial")
            job.run(program, _SCAN_AND_EMIT, blocks_for_points(job.size), *new_gaps(job, program))
        else:
            stages = (*EXACT_SCAN, "tabulate", "emit")
            job.run(job.program("independent"), stages, -(-job.size // 2), *new_table(job))


def blocks_for_points(size: int) -> int:
    """One block for the row, and a word for each point."""
    return 1 + -(-size // 4)


def new_gaps(job: Job, program: Program) -> tuple[Any, Any]:
    """The memory of kernels/resampling/spacings.cl.mako."""
    stored = 64 * -(-job.size // 16) if program.parameters.layout == "cpu" else 0
    return job.scratch(16 * (program.tiles(job.size) + 1)), job.scratch(stored)


def new_table(job: Job) -> tuple[Any, Any, int]:
    """The memory of kernels/resampling/table.cl.mako, as its three arguments."""
    n = job.weights.n
    bits = n.bit_length() - 1
    return job.scratch(8 * n), job.scratch(4 * (2**bits + 1)), bits
