"""Chooses and keeps the steppers of one filter: its own, and those of its batches and variants."""

from __future__ import annotations

import pyopencl as cl

from . import series
from .local import LocalStepper
from .series import SeriesStepper
from .stepper import Settings, Stepper

_MOST_KEPT = 8


class Steppers:
    def __init__(self, settings: Settings, queue: cl.CommandQueue, generator: str) -> None:
        self._queue, small = queue, series.suits(settings, queue, 1)
        self.own = (
            SeriesStepper(settings, queue, generator) if small else LocalStepper(settings, queue)
        )
        self._made: dict[object, Stepper] = {}

    def for_batch(
        self, filters: int, settings: Settings | None = None, pinned: bool = False
    ) -> Stepper:
        """With `pinned`, it can hold a particle on a path."""
        settings = settings or self.own.settings
        small = pinned or series.suits(settings, self._queue, filters)
        if settings is self.own.settings and (not small or isinstance(self.own, SeriesStepper)):
            return self.own
        key = small, settings.model._description, settings._replace(model=self.own.settings.model)
        if key not in self._made:
            if len(self._made) == _MOST_KEPT:
                del self._made[next(iter(self._made))]
            self._made[key] = (SeriesStepper if small else LocalStepper)(settings, self._queue)
        return self._made[key]
