"""The swarms of marginalised panel iterated filtering (Wheeler, Abkemeier and Ionides 2025).

A swarm visits the units in turn. The shared parameters go with it. Each unit's own stay on the
device between its turns, and are not resampled meanwhile.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.call import Call
from .._models.data import cast_checked
from .._models.propagator import Parents, Particles, pitch_for
from .columns import take_columns
from .groups import Group, run_groups, split_batch
from .stepper import Generation, Segment, Stepper
from .swarm import Pass


class PanelLayout(NamedTuple):
    """Where the last columns of a unit's particles lie in the vector of all the parameters."""

    shared: NDArray[np.intp]  # which come first
    specific: NDArray[np.intp]  # (units, entries)

    @property
    def places(self) -> NDArray[np.intp]:
        """The place in that vector of each stored column: the shared ones, and each unit's."""
        return np.concatenate([self.shared, self.specific.ravel()])


class PanelSwarms(NamedTuple):
    """The parameters' particles of a batch of searches, on the device between two iterations."""

    stepper: Stepper
    layout: PanelLayout
    groups: tuple[tuple[slice, Particles], ...]  # whose columns are in the order of `places`

    @classmethod
    def upload(
        cls, stepper: Stepper, longest: Segment, layout: PanelLayout, swarms: NDArray[Any]
    ) -> PanelSwarms:
        """Start from particles that are given as (searches, entries, particles)."""
        settings, pitch, groups = stepper.settings, pitch_for(stepper.settings.n), []
        for rows, _ in split_batch(stepper, longest):
            given = cast_checked(swarms[rows][:, layout.places], settings.dtype, "start")
            values = np.zeros((*given.shape[:2], pitch), settings.dtype)
            values[..., : settings.n] = given
            with Call(queue=stepper.queue) as call:
                stored = call.upload(values, "the swarm")
            groups.append((rows, Particles(stored, pitch, given.shape[1])))
        return cls(stepper, layout, tuple(groups))

    def after(self, units: Iterable[Segment]) -> tuple[PanelSwarms, Pass]:
        """Filter each unit's series in turn from these particles, which stay as they are."""
        (shared, specific), size = self.layout, self.groups[-1][0].stop
        totals, failures = np.zeros(size), np.zeros(size, np.int64)
        means, failed = np.empty((size, len(self.layout.places))), np.full(size, -1)
        later = self._replace(groups=tuple((rows, self._copy(rows, x)) for rows, x in self.groups))
        for unit, batch in enumerate(units):
            places = np.concatenate([shared, specific[unit]])
            for rows, stored in later.groups:
                start = [Group(rows, self._enter(rows, stored, unit))]
                (group,) = run_groups(self.stepper, batch, start, final_moments=True)
                last = group.results[-1]
                assert last.state.generation
                self._leave(rows, last.state.generation.parents, stored, unit)
                totals[rows] += last.log_likelihoods[:, -1]
                failures[rows] += group.vanishings
                failed[rows][group.vanishings > 0] = unit
                means[rows, places] = last.records["moments"][:, -1, -len(places) :, 0]
        return later, Pass(totals, failures, means, failed)

    def _copy(self, rows: slice, stored: Particles) -> Particles:
        count = (rows.stop - rows.start) * stored.columns * stored.pitch
        with Call(queue=self.stepper.queue) as call:
            values = call.empty(count, stored.values.dtype, "the swarm")
            call.copy(values, stored.values, count)
            call.wait()
        return stored._replace(values=values)

    def _columns(self, unit: int) -> list[tuple[range, range]]:
        """Pair the stored columns with a particle's, for the shared parameters and a unit's own."""
        shared, own = len(self.layout.shared), self.layout.specific.shape[1]
        end, first = self.stepper.propagator.columns, shared + unit * own
        return [
            (range(shared), range(end - own - shared, end - own)),
            (range(first, first + own), range(end - own, end)),
        ]

    def _enter(self, rows: slice, stored: Particles, unit: int) -> Generation:
        """Return the parents of a unit's time 0, which hand on only their parameters."""
        shape = rows.stop - rows.start, self.stepper.settings.n
        with Call(queue=self.stepper.queue) as call:
            particles = self.stepper.propagator.allocate(call, shape[1], shape[0])
            for kept, carried in self._columns(unit):
                take_columns(call, Parents(stored), kept, shape, particles, carried.start)
            call.wait()
        return Generation(particles, particles.values, Parents(particles))

    def _leave(self, rows: slice, last: Parents, stored: Particles, unit: int) -> None:
        """Store the parameters of a unit's last particles, as its last resampling has left them."""
        shape = rows.stop - rows.start, self.stepper.settings.n
        with Call(queue=self.stepper.queue) as call:
            for kept, carried in self._columns(unit):
                take_columns(call, last, carried, shape, stored, kept.start)
            call.wait()

    def download(self, columns: int) -> NDArray[Any]:
        """Return the particles of all the parameters, as (searches, entries, particles)."""
        n, dtype = self.stepper.settings.n, self.stepper.settings.dtype
        swarms = np.empty((self.groups[-1][0].stop, columns, n), dtype)
        for rows, (values, pitch, _) in self.groups:
            with Call(queue=self.stepper.queue) as call:
                padded = call.fetch(values, (rows.stop - rows.start) * columns * pitch)
            swarms[rows, self.layout.places] = padded.reshape(-1, columns, pitch)[..., :n]
        return swarms
