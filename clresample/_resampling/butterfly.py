"""Butterfly resampling: stages of small groups, each of which fits in local memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.arguments import as_count
from . import radices as radix_rules
from .butterfly_stages import Stages
from .scheme import Adapted, Job, Outcome, Request, Scheme, Traits, check_local

_RESERVED = 12 * 1024  # of local memory: what a kernel needs beside a group's running sums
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
        radices = self._radices_for(job.weights.rows.n)
        room = max(job.call.runtime.local_memory - _RESERVED, 8) // 8
        most = min(radix_rules.LARGEST, 1 << room.bit_length() - 1)
        if max(radices) > most:
            name = job.call.queue.device.name
            raise ValueError(
                f"A group of radix {max(radices)} does not fit in local memory on {name}, "
                f"where the limit is {most}. Use more stages, with smaller radices."
            )
        return radices

    def _stages(self, job: Job, radices: tuple[int, ...]) -> Stages:
        rows = job.weights.rows
        return Stages(job, radices, self.local, rows.n_rows * rows.n >= _WORTH_SPECIALISING)

    def _draw(self, job: Job) -> Outcome:
        return Outcome(self._stages(job, self._checked_radices(job)).run())

    def _adapt(self, job: Job, request: Request) -> Adapted:
        radices = self._checked_radices(job)
        if request.stage_index is not None:
            radices = (radices[request.stage_index % len(radices)],)
        return Adapted(self._stages(job, radices).run(request), radices)
