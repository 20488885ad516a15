"""Chooses and keeps the steppers of one filter: its own, and those of its batches and variants."""

from __future__ import annotations

import pyopencl as cl

from ..._runtime.hardware import is_cpu
from . import series
from .blocks import BlockStepper
from .groups import even_size, most_in_memory
from .local import LocalStepper
from .series import SeriesStepper
from .stepper import Segment, Settings, Stepper

_MOST_KEPT = 8


class Steppers:
    """A filter's cache of `Stepper` objects, which run its kernels, for different sizes of batch.

    `default` is the one for the filter's own `run` and `step`.
    """

    def __init__(self, settings: Settings, queue: cl.CommandQueue, generator: str) -> None:
        self._queue, fused = queue, series.use_fused_kernel(settings, queue, 1)
        self.default = self._new_stepper(settings, fused, generator)
        self._is_cpu = is_cpu(queue.device)
        self._cache: dict[tuple[bool, Settings], Stepper] = {}

    def for_batch(self, batch: Segment, settings: Settings | None = None) -> Stepper:
        """Return the best stepper for a batch's groups, by default with the filter's settings."""
        settings, default = settings or self.default.settings, self.default
        is_usual = settings is default.settings
        # On a CPU, the more filters there are, the better the fused kernel does.
        if is_usual and isinstance(default, SeriesStepper) and self._is_cpu:
            return default
        filters = even_size(batch.filters or 1, most_in_memory(settings, self._queue, batch))
        fused = settings.conditional or series.use_fused_kernel(settings, self._queue, filters)
        if is_usual and fused == isinstance(default, SeriesStepper):
            return default
        if (fused, settings) not in self._cache:
            if len(self._cache) == _MOST_KEPT:
                del self._cache[next(iter(self._cache))]
            self._cache[fused, settings] = self._new_stepper(settings, fused)
        return self._cache[fused, settings]

    def _new_stepper(self, settings: Settings, fused: bool, generator: str = "philox") -> Stepper:
        if fused:
            return SeriesStepper(settings, self._queue, generator)
        return (BlockStepper if settings.by_blocks else LocalStepper)(settings, self._queue)
