"""Schemes that limit which particles interact, and so leave unequal weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .levels import Levels
from .matrices import Matrix, as_matrices
from .scheme import Job, Scheme, check_local
from .survey import Survey


@dataclass(frozen=True)
class Blocks(Scheme):
    """Alpha-SMC: one stage, in contiguous blocks of the least size 2^k that is enough."""

    local: str = "multinomial"

    def __post_init__(self) -> None:
        check_local(self.local)

    def _adapt(self, job: Job, survey: Survey) -> None:
        n = job.weights.n
        depth = max((n - 1).bit_length(), 1)
        levels = Levels(job.weights, (2,) * depth)
        survey.begin(levels)
        survey.most_stages = 1
        for k in range(depth):
            levels.build(k)
            survey.measure(k, k + 1 == depth, 2 << k, levels.offsets[k])
        program = job.program("adaptive/blocks", within=self.local)
        arguments = survey.progress, levels.buffer, levels.pitch, job.scratch(8 * n)
        job.run(program, ("sum_tiles", "carry_row", "emit"), n, *arguments)


@dataclass(frozen=True, eq=False)
class Augmented(Scheme):
    """Stage by stage, output i picks j by ``A[i, j] * w[j]``, and then weighs ``(A @ w)[i]``.

    `matrices` are doubly stochastic and N by N, dense or SciPy sparse. They are copied.
    """

    matrices: Sequence[Any]
    _stages: tuple[Matrix, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given, stages = as_matrices(self.matrices)
        object.__setattr__(self, "matrices", given)
        object.__setattr__(self, "_stages", stages)

    def _adapt(self, job: Job, survey: Survey) -> None:
        call, rows, n = job.call, job.weights, job.weights.n
        if self._stages[0].n != n:
            raise ValueError(
                f"The matrices are {self._stages[0].n} by {self._stages[0].n}, and there are {n} "
                "particles. Give them a row and a column for each."
            )
        levels = Levels(rows, (1,), spare=n)
        survey.begin(levels)
        levels.build(0)
        program = call.program("adaptive/augmented", n, source=job.bits._indexed_source)
        work = job.scratch(8 * n)
        for stage, matrix in enumerate(self._stages):
            before, after = levels.offsets[stage % 2], levels.offsets[1 - stage % 2]
            places = levels.buffer, levels.pitch, before, after, survey.depths, stage, work
            arguments = *job.drawing(n), *matrix.on_device(call), *places
            parts = program.parts(rows.count, 8 * len(matrix.entries))
            call.run(program, ("weigh",), rows.count, parts, *arguments)
            survey.measure(stage, stage + 1 == len(self._stages), 1, after)
            call.run(program, ("pick",), rows.count, parts, *arguments)
