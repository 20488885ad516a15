"""Butterfly resampling: stages of small groups, each of which fits in local memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.arguments import as_count
from .._runtime.arrays import INT32, NULL, UINT64
from .._runtime.plans import Grid, pipeline
from . import radices as radix_rules
from .ess_test import EssTest
from .levels import Levels, capacity_for
from .scheme import Adapted, Job, Outcome, Request, Scheme, Traits, check_local

_RESERVED = 12 * 1024  # of local memory: what levels.cl.mako needs beside a group's running sums
_WORTH_SPECIALISING = 2**15  # particles, below which any radix runs in one generic kernel


@dataclass(frozen=True)
class Butterfly(Scheme):
    """Resampling in stages, each within small groups of particles that then share a weight.

    `resample_adaptive` stops between stages.

    Args:
        radices: The size of the groups in each stage: a sequence whose product reaches N, or one
            number for all. By default there are the fewest stages with radices up to 1,024.
        local: The scheme within a group: "multinomial", "stratified" or "systematic".
    """

    radices: int | Sequence[int] | None = None
    local: str = "multinomial"

    _traits = Traits(keeps_size=True, staged=True, single_stages=True)

    def __post_init__(self) -> None:
        check_local(self.local)
        if self.radices is None:
            return
        fixed = np.ndim(self.radices) == 0
        listed = np.ravel(np.array(self.radices, object))
        given = tuple(as_count(radix, "A radix", None) for radix in listed)
        if not given or min(given) < 2:
            raise ValueError(f"radices is {self.radices}. Give one or more, each at least 2.")
        object.__setattr__(self, "radices", given[0] if fixed else given)

    def _radices_for(self, n: int) -> tuple[int, ...]:
        """Return the radix of each stage for n particles."""
        given = tuple(self.radices) if isinstance(self.radices, Sequence) else self.radices
        return radix_rules.fit(given, n)

    def _stage_count(self, n: int) -> int:
        return len(self._radices_for(n))

    def _checked_radices(self, job: Job) -> tuple[int, ...]:
        """Return the job's radices, or raise if a group would not fit in local memory."""
        radices, device = self._radices_for(job.weights.rows.n), job.call.queue.device
        room = max(device.local_mem_size - _RESERVED, 8) // 8
        most = min(radix_rules.LARGEST, 1 << room.bit_length() - 1)
        if max(radices) > most:
            raise ValueError(
                f"A group of radix {max(radices)} does not fit in local memory on {device.name}, "
                f"where the limit is {most}. Use more stages, with smaller radices."
            )
        return radices

    def _draw(self, job: Job) -> Outcome:
        levels = Levels.allocate(job.call, job.weights.rows, self._checked_radices(job))
        return self._run_stages(job, levels)

    def _adapt(self, job: Job, request: Request) -> Adapted:
        radices = self._checked_radices(job)
        if request.stage_index is not None:
            radices = (radices[request.stage_index % len(radices)],)
        test = request.test(job, radices)
        self._run_stages(job.masked(test.depths), test.levels, test)
        return Adapted(test)

    def _run_stages(self, job: Job, levels: Levels, test: EssTest | None = None) -> Outcome:
        """Enqueue the butterfly's stages.

        For adaptive resampling, `test` measures the ESS after each.
        """
        call, rows, radices = job.call, job.weights.rows, levels.radices
        strides = [math.prod(radices[:k]) for k in range(len(radices) + 1)]
        # If N is not the product of the radices, the padding needs ancestors too between stages.
        pitch = max(levels.counts[k] * strides[k] for k in range(len(radices)))
        # On a GPU the stages alternate between two arrays, and the last writes to neither.
        if call.layout("resampling/butterfly", rows.n) == "gpu":
            arrays = [call.empty(rows.n_rows * pitch, INT32) for _ in radices[1:3]] or [NULL]
        else:
            arrays = [call.empty(rows.n_rows * pitch, INT32) if pitch > rows.n else job.ancestors]
        running = call.empty(rows.n_rows * (rows.n + max(radices)), UINT64)
        specialised = rows.n_rows * rows.n >= _WORTH_SPECIALISING
        for stage, radix in enumerate(radices):
            scratch = levels.build(call, rows, stage, running)
            if stage == 0:
                outcome = Outcome(scratch.field("status"))
            if test:
                last = stage + 1 == len(radices)
                test.after_stage(stage, last, strides[stage + 1], levels.offsets[stage])
            groups = levels.counts[stage + 1] * strides[stage]
            call.launch(
                pipeline(
                    "resampling/butterfly",
                    generator=job.engine.indexed,
                    within=self.local,
                    radix=radix if specialised else 0,
                    capacity=capacity_for(radix),
                    first=specialised and stage == 0,
                ),
                Grid(rows.n_rows, rows.n, work=8 * rows.n, parallel=-(-rows.n // 4)),
                draws=job.draws(1 + groups * self._blocks_for_group(radix)),
                running=running,
                earlier=arrays[(stage - 1) % len(arrays)],
                between=arrays[stage % len(arrays)],
                pitch=pitch,
                depths=rows.mask,
                depth=len(radices),
                stage=stage,
                radix=radix,
                stride=strides[stage],
                rotate=strides[-1] != rows.n,
                size=job.size,
                ancestors=job.ancestors,
            )
        return outcome

    def _blocks_for_group(self, radix: int) -> int:
        """Return how many blocks of four random words one group of `radix` particles needs.

        It takes a word for each point, and a block for its rotation.
        """
        for_points = 0 if self.local == "systematic" else -(-radix // 4)
        return for_points + (self.local != "multinomial")
