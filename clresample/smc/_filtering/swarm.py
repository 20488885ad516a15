"""Filters whose particles stay on the device from one pass over a series to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.call import Call
from .._models.data import cast_checked
from .._models.propagator import Parents, Particles, pitch_for
from .groups import Group, run_groups, split_batch
from .stepper import Generation, Segment, Stepper


class Pass(NamedTuple):
    """The outcome of one pass over the series. Each array has a row for each filter."""

    log_likelihoods: NDArray[np.float64]
    failures: NDArray[np.int64]  # at how many times all the weights vanished
    means: NDArray[np.float64]  # of each column of the last particles


class Swarms:
    """The particles of a batch of filters. The last of one pass are the parents of the next."""

    def __init__(self, stepper: Stepper, batch: Segment, first: NDArray[np.float64]) -> None:
        """`first` has the columns that all the particles of each filter begin with."""
        self._stepper = stepper
        self._groups = [
            Group(x.rows, self._upload(first[x.rows])) for x in split_batch(stepper, batch)
        ]

    def _upload(self, columns: NDArray[np.float64]) -> Generation:
        settings, pitch = self._stepper.settings, pitch_for(self._stepper.settings.n)
        values = np.repeat(
            cast_checked(columns, settings.dtype, "start")[..., None], pitch, axis=-1
        )
        with Call(queue=self._stepper.queue) as call:
            particles = Particles(call.upload(values), pitch, columns.shape[1])
        return Generation(particles, particles.values, Parents(particles))

    def run(self, batch: Segment) -> Pass:
        """Pass over the series once."""
        parts = []
        for k, found in enumerate(
            run_groups(self._stepper, batch, self._groups, final_moments=True)
        ):
            last = found.results[-1]
            self._groups[k] = Group(found.rows, last.state.generation)
            means = last.records["moments"][:, -1, :, 0].astype(float)
            parts.append(Pass(last.log_likelihoods[:, -1], found.vanishings, means))
        return Pass(*map(np.concatenate, zip(*parts, strict=True)))
