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
    """The outcome of one run of IF2's filters over the series, with a row for each filter."""

    log_likelihoods: NDArray[np.float64]
    failures: NDArray[np.int64]  # at how many times all the weights vanished
    means: NDArray[np.float64]  # of each column of the last particles


class Swarms:
    """Keeps the particles of a batch of filters on the device between the iterations of IF2.

    Each run over the series starts from the final particles of the run before.
    """

    def __init__(self, stepper: Stepper, batch: Segment, first: NDArray[np.float64]) -> None:
        """Start every particle of filter k at `first[k]`, which has a value for each column."""
        self._stepper = stepper
        groups = split_batch(stepper, batch)
        self._groups = [Group(x.rows, self._upload(first[x.rows])) for x in groups]

    def _upload(self, columns: NDArray[np.float64]) -> Generation:
        """Upload initial particles, in which all those of filter k equal `columns[k]`."""
        settings, pitch = self._stepper.settings, pitch_for(self._stepper.settings.n)
        values = cast_checked(columns, settings.dtype, "start")[..., None].repeat(pitch, axis=-1)
        with Call(queue=self._stepper.queue) as call:
            particles = Particles(call.upload(values), pitch, columns.shape[1])
        return Generation(particles, particles.values, Parents(particles))

    def run(self, batch: Segment) -> Pass:
        """Filter the whole series once, starting from the final particles of the run before."""
        parts = []
        results = run_groups(self._stepper, batch, self._groups, final_moments=True)
        for k, group in enumerate(results):
            last = group.results[-1]
            self._groups[k] = Group(group.rows, last.state.generation)
            means = last.records["moments"][:, -1, :, 0].astype(float)
            parts.append(Pass(last.log_likelihoods[:, -1], group.vanishings, means))
        return Pass(*map(np.concatenate, zip(*parts, strict=True)))
