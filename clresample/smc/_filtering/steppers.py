"""Chooses and keeps the steppers of one filter: its own, and those of its batches and variants."""

from __future__ import annotations

import pyopencl as cl

from . import series
from .local import LocalStepper
from .series import SeriesStepper
from .stepper import Settings, Stepper

_MOST_KEPT = 8


class Steppers:
    """A filter's cache of `Stepper` objects, which run its kernels, for different sizes of batch.

    `default` is the one for the filter's own `run` and `step`.
    """

    def __init__(self, settings: Settings, queue: cl.CommandQueue, generator: str) -> None:
        self._queue, fused = queue, series.use_fused_kernel(settings, queue, 1)
        self.default = (
            SeriesStepper(settings, queue, generator) if fused else LocalStepper(settings, queue)
        )
        self._cache: dict[tuple[bool, Settings], Stepper] = {}

    def for_batch(self, filters: int, settings: Settings | None = None) -> Stepper:
        """Return the best stepper for so many filters, by default with the filter's settings."""
        settings = settings or self.default.settings
        fused = settings.conditional or series.use_fused_kernel(settings, self._queue, filters)
        default_serves = not fused or isinstance(self.default, SeriesStepper)
        if settings is self.default.settings and default_serves:
            return self.default
        if (fused, settings) not in self._cache:
            if len(self._cache) == _MOST_KEPT:
                del self._cache[next(iter(self._cache))]
            kind = SeriesStepper if fused else LocalStepper
            self._cache[fused, settings] = kind(settings, self._queue)
        return self._cache[fused, settings]
