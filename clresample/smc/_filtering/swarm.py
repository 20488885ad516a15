"""Filters whose particles stay on the device from one pass over a series to the next."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import NULL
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
    failed_units: NDArray[np.int64]  # in a panel, the last unit with such a time. Otherwise -1

    @classmethod
    def joined(cls, parts: Iterable[Pass]) -> Pass:
        """Join the outcomes of consecutive parts of a batch."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Swarms(NamedTuple):
    """The particles of a batch of filters, on the device between two iterations of IF2."""

    stepper: Stepper
    groups: tuple[Group, ...]
    resampled: NDArray[np.bool_]  # for each filter, whether its last ancestors count

    @classmethod
    def upload(cls, stepper: Stepper, batch: Segment, last_columns: NDArray[Any]) -> Swarms:
        """Start from particles whose last columns are given, as (filters, columns, particles)."""
        settings, groups = stepper.settings, []
        columns, pitch = stepper.propagator.columns, pitch_for(settings.n)
        for rows, _ in split_batch(stepper, batch):
            given = cast_checked(last_columns[rows], settings.dtype, "start")
            values = np.zeros((len(given), columns, pitch), settings.dtype)
            values[:, columns - given.shape[1] :, : settings.n] = given
            with Call(queue=stepper.queue) as call:
                particles = Particles(call.upload(values), pitch, columns)
            groups.append(Group(rows, Generation(particles, particles.values, Parents(particles))))
        return cls(stepper, tuple(groups), np.zeros(batch.filters, bool))

    def after(self, batch: Segment) -> tuple[Swarms, Pass]:
        """Filter the whole series once from these particles, which stay as they are."""
        groups, parts, resampled = [], [], []
        for group in run_groups(self.stepper, batch, self.groups, final_moments=True):
            last = group.results[-1]
            groups.append(Group(group.rows, last.state.generation))
            resampled.append(last.records["stages"][:, -1] > 0)
            means = last.records["moments"][:, -1, :, 0].astype(float)
            parts.append(
                Pass(last.log_likelihoods[:, -1], group.vanishings, means, np.full(len(means), -1))
            )
        swarms = Swarms(self.stepper, tuple(groups), np.concatenate(resampled))
        return swarms, Pass.joined(parts)

    def download(self, columns: int) -> NDArray[Any]:
        """Return the last columns of the resampled particles, as (filters, columns, particles)."""
        n, parts = self.stepper.settings.n, []
        for rows, generation in self.groups:
            assert generation
            filters, resampled = rows.stop - rows.start, self.resampled[rows]
            generation = self.stepper.whole(generation, filters)
            values, pitch, width = generation.particles
            with Call(queue=self.stepper.queue) as call:
                padded = call.fetch_later(values, filters * width * pitch)
                drawn = np.zeros(filters * n, int)
                if generation.parents.ancestors is NULL:
                    resampled = np.zeros(filters, bool)
                elif resampled.any():
                    drawn = call.fetch_later(generation.parents.ancestors, filters * n)
            ancestors = np.where(resampled[:, None], drawn.reshape(filters, n), np.arange(n))
            last = padded.reshape(filters, width, pitch)[:, width - columns :]
            parts.append(np.take_along_axis(last, ancestors[:, None], axis=2))
        return np.concatenate(parts)
