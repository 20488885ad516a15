"""How the cores of a CPU share one filter within a launch: see kernels/runtime/phases.mako."""

from __future__ import annotations

from typing import NamedTuple

import pyopencl as cl

from ..._runtime.arrays import NULL, View
from ..._runtime.call import Call
from ..._runtime.hardware import work_groups_to_fill
from ..._runtime.quirks import runs_groups_as_threads
from .._compiler.compiled import CompiledModel
from .stepper import Settings

# Costs are in the measure of `CompiledModel.cost`.
_RESAMPLING = 4  # of one particle
_WORTH_A_CORE = 2**14  # in a step
_WORTH_STEALING = 2**14  # a further chunk, which a core that is ahead can take from one behind
_WORTH_WAKING = 2**19  # in a launch
_FEWEST_PARTICLES, _MOST_CHUNKS = 128, 8  # for a core
# Beyond these, launches cost nothing beside a step, and `LocalStepper` needs less memory.
_MOST_COST, _MOST_BYTES = 2**28, 2**26
_PATIENCE = 2**14  # polls of a counter before a core gives up: about half a millisecond
LINE = 32  # words for each counter, which keeps it on a cache line of its own


class Sharing(NamedTuple):
    """The kernel argument with the atomic counters by which CPU cores divide one filter's work."""

    counters: View = NULL
    pitch: int = 0
    patience: int = 0


def can_share_cores(settings: Settings, model: CompiledModel, queue: cl.CommandQueue) -> bool:
    """Whether several CPU cores can work on one filter within a single launch of many steps."""
    return (
        runs_groups_as_threads(queue.device)
        and not settings.quantiles  # one core would select them all
        and settings.n * model.cost <= _MOST_COST
        and settings.n * model.columns * settings.dtype.itemsize <= _MOST_BYTES
        and Call(queue=queue).layout("filtering/series", settings.n) == "cpu"
    )


class CoreSplit:
    """Decides how many cores share a filter, and into how many chunks they split it.

    Moments are merged from a fixed number of `parts`, so they do not depend on the number of
    chunks.
    """

    def __init__(self, settings: Settings, model: CompiledModel, queue: cl.CommandQueue) -> None:
        n, self._units = settings.n, work_groups_to_fill(queue.device)
        self._cost = n * (model.cost + _RESAMPLING)
        cores = min(self._units, self._cost // _WORTH_A_CORE, n // _FEWEST_PARTICLES)
        self._cores, self._per_core = 1, 1
        if cores > 1 and can_share_cores(settings, model, queue):
            parts = min(self._cost // _WORTH_STEALING, n // 512) // cores
            self._cores, self._per_core = cores, min(max(parts, 1), _MOST_CHUNKS)
        self.parts = self._cores * self._per_core

    def cores(self, filters: int) -> int:
        """Return how many cores each filter gets, when `filters` of them run together."""
        return min(self._cores, -(-self._units // filters))

    def chunks(self, filters: int, steps: int) -> int:
        """Return into how many chunks a launch splits each filter, for the cores to share."""
        cores = self.cores(filters)
        if cores == 1 or steps * self._cost < _WORTH_WAKING:
            return 1
        return next(k for k in range(cores * self._per_core, self.parts + 1) if not self.parts % k)

    def counters(self, chunks: int) -> tuple[int, int]:
        """Return the `pitch` and the `patience` of `Sharing`. One chunk needs no counters."""
        if chunks == 1:
            return 0, 0
        return (chunks + 2) * LINE, _PATIENCE + self._cost // chunks // 32
