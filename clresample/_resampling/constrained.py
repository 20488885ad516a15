"""Schemes that limit which particles interact, and so leave unequal weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._runtime.arrays import INT32
from .._runtime.plans import Grid, pipeline
from .matrices import Matrix, MatrixInput, as_matrices
from .scheme import Adapted, Job, Request, Scheme, Traits, check_local


@dataclass(frozen=True)
class Blocks(Scheme):
    """Alpha-SMC: one stage, in contiguous blocks of the least size 2^k that lifts the ESS enough.

    It leaves unequal weights, so it is for `resample_adaptive` and filters.

    Args:
        local: The scheme within a block: "multinomial", "stratified" or "systematic".
    """

    local: str = "multinomial"

    _traits = Traits(equalises=False, staged=True)

    def __post_init__(self) -> None:
        check_local(self.local)

    def _adapt(self, job: Job, request: Request) -> Adapted:
        """Double the block size until the ESS would reach the threshold, and then resample once."""
        depth = max((job.weights.rows.n - 1).bit_length(), 1)
        test = request.test(job, radices=(2,) * depth)
        call, rows, levels = job.call, test.rows, test.levels
        for stage in range(depth):
            levels.build(call, rows, stage)
            test.after_stage(stage, stage + 1 == depth, 2 << stage, levels.offsets[stage])
        call.launch(
            rows.pipeline("adaptive/blocks", generator=job.engine.indexed, within=self.local),
            rows.grid(job.size),
            weights=rows,
            progress=test.progress,
            levels=levels.totals,
            pitch=levels.pitch,
            draws=job.draws(rows.n),
            size=job.size,
            ancestors=job.ancestors,
        )
        return request.finish(job, test, most_stages=1)


@dataclass(frozen=True, eq=False)
class Augmented(Scheme):
    """Stage by stage, output i picks j by ``A[i, j] * w[j]``, and then weighs ``(A @ w)[i]``.

    It leaves unequal weights, so it is for `resample_adaptive` and filters.

    Args:
        matrices: A doubly stochastic N by N matrix A for each stage, dense or SciPy sparse.
            They are copied.

    Raises:
        ValueError: A matrix is not square, or not doubly stochastic within 1e-6.
    """

    matrices: Sequence[MatrixInput]
    _stages: tuple[Matrix, ...] = field(init=False, repr=False)

    _traits = Traits(equalises=False, staged=True, permutable=False)

    def __post_init__(self) -> None:
        given, stages = as_matrices(self.matrices)
        object.__setattr__(self, "matrices", given)
        object.__setattr__(self, "_stages", stages)

    def _adapt(self, job: Job, request: Request) -> Adapted:
        call, n = job.call, job.weights.rows.n
        if self._stages[0].n != n:
            raise ValueError(
                f"The matrices are {self._stages[0].n} by {self._stages[0].n}, and there are {n} "
                "particles. Give them a row and a column for each."
            )
        # The weights before and after a stage alternate between one level and the spare room.
        test = request.test(job, radices=(1,), spare=n)
        rows, levels = test.rows, test.levels
        levels.build(call, rows, 0)
        kernels = pipeline("adaptive/augmented", generator=job.engine.indexed)
        weigh, pick = kernels.only("weigh"), kernels.only("pick")
        between = call.empty(rows.n_rows * 2 * n, INT32)
        for stage, matrix in enumerate(self._stages):
            before, after = levels.offsets[stage % 2], levels.offsets[1 - stage % 2]
            grid = Grid(rows.n_rows, n, work=8 * len(matrix.entries))
            product = {
                "matrix": matrix.on_device(call),
                "before": levels.totals.skip(before),
                "after": levels.totals.skip(after),
                "pitch": levels.pitch,
                "depths": test.depths,
                "stage": stage,
                "size": n,
            }
            call.launch(weigh, grid, **product)
            test.after_stage(stage, stage + 1 == len(self._stages), 1, after)
            call.launch(
                pick, grid, **product, draws=job.draws(n), between=between, ancestors=job.ancestors
            )
        return request.finish(job, test)
