"""Butterfly resampling: stages of small groups, each of which fits in local memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.arguments import as_count
from .._runtime.devices import is_emulated
from .._runtime.programs import Program
from . import radices as radix_rules
from .levels import Levels, capacity_for
from .scheme import Job, Scheme, check_local
from .survey import Survey

_RESERVED = 12 * 1024  # of local memory: what levels.cl.mako needs beside a group's running sums
_WORTH_SPECIALISING = 2**15  # particles, below which any radix runs in one generic kernel


@dataclass(frozen=True)
class Butterfly(Scheme):
    """Stage k resamples within groups of ``radices[k]`` particles, by the `local` scheme.

    `radices` is a sequence whose product reaches N, or one radix for all stages. By default there
    are the fewest stages with radices up to 1024. `resample_adaptive` stops between stages.
    """

    radices: int | Sequence[int] | None = None
    local: str = "multinomial"

    _keeps_size = True

    def __post_init__(self) -> None:
        check_local(self.local)
        if self.radices is None:
            return
        fixed = np.ndim(self.radices) == 0
        given = tuple(
            as_count(each, "A radix", None) for each in np.ravel(np.array(self.radices, object))
        )
        if not given or min(given) < 2:
            raise ValueError(f"radices is {self.radices}. Give one or more, each at least 2.")
        object.__setattr__(self, "radices", given[0] if fixed else given)

    def _radices_for(self, n: int) -> tuple[int, ...]:
        given = tuple(self.radices) if isinstance(self.radices, Sequence) else self.radices
        return radix_rules.fit(given, n)

    def _fitted(self, job: Job) -> tuple[int, ...]:
        fitted, device = self._radices_for(job.weights.n), job.call.queue.device
        room = max(device.local_mem_size - _RESERVED, 8) // 8
        most = min(radix_rules.LARGEST, 1 << room.bit_length() - 1)
        if max(fitted) > most:
            raise ValueError(
                f"A group of radix {max(fitted)} does not fit in local memory on {device.name}, "
                f"where the limit is {most}. Use more stages, with smaller radices."
            )
        return fitted

    def _draw(self, job: Job) -> None:
        self._run_stages(job, Levels(job.weights, self._fitted(job)), None)

    def _adapt(self, job: Job, survey: Survey) -> None:
        survey.begin(Levels(job.weights, self._fitted(job)))
        self._run_stages(job, survey.levels, survey)

    def _adapt_once(self, job: Job, survey: Survey, turn: int) -> int:
        """At most one stage, on groups of neighbours. The radices take turns; returns this one."""
        fitted = self._fitted(job)
        radix = fitted[turn % len(fitted)]
        survey.begin(Levels(job.weights, (radix,)))
        self._run_stages(job, survey.levels, survey)
        return radix

    def _run_stages(self, job: Job, levels: Levels, survey: Survey | None) -> None:
        rows, radices = job.weights, levels.radices
        strides = [math.prod(radices[:k]) for k in range(len(radices) + 1)]
        padded = strides[-1] != rows.n
        # Between stages the padding needs ancestors too.
        pitch = max(
            count * stride for count, stride in zip(levels.counts, strides[:-1], strict=False)
        )
        work = (job.scratch(4 * pitch), 0) if pitch > rows.n else job.out
        running = job.scratch(8 * (rows.n + max(radices)))
        for stage, radix in enumerate(radices):
            levels.build(stage, running)
            if survey:
                last = stage + 1 == len(radices)
                survey.measure(stage, last, strides[stage + 1], levels.offsets[stage])
            program = self._program(job, radix)
            own = {"multinomial": 0, "stratified": 1}.get(self.local)
            blocks = 1 if own is None else own + -(-radix // 4)
            drawing = job.drawing(1 + blocks * levels.counts[stage + 1] * strides[stage])
            depth = survey and survey.depths, len(radices)
            shape = stage, radix, strides[stage], int(padded)
            parts = program.parts(rows.count, 8 * rows.n)
            arguments = *drawing, running, *work, pitch, *depth, *shape
            job.call.run(program, ("pick",), rows.count, parts, *arguments)

    def _program(self, job: Job, radix: int) -> Program:
        rows, capacity = job.weights, capacity_for(radix)
        specialised = rows.count * rows.n >= _WORTH_SPECIALISING
        # Sixteen columns are a cache line. On a GPU, more than 48 KiB would leave units idle.
        on_cpu = job.call.layout("resampling/butterfly", rows.n) == "cpu"
        device = job.call.queue.device
        memory = device.local_mem_size // (1 + is_emulated(device))  # rusticl counts arrays twice
        budget = min(memory, 2**18 if on_cpu else 48 * 1024) - 256
        wanted = max(16 * (radix if specialised else capacity), 4096)
        room = max((budget - 8 * capacity) // 4, capacity)
        return job.call.program(
            "resampling/butterfly",
            rows.n,
            source=job.bits._indexed_source,
            within=self.local,
            radix=radix * specialised,
            capacity=capacity,
            slots=min(wanted, 1 << room.bit_length() - 1),
        )
