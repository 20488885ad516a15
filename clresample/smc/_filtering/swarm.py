"""Filters whose particles carry their own parameters, from one pass over a series to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.call import Call
from .._models.data import Values, narrowed
from .._models.propagator import Parents, Particles, pitch_for
from .batch import Batch, groups
from .records import VANISHED
from .stepper import Generation, Segment, Stepper
from .time_loop import State, take_steps


class Pass(NamedTuple):
    """Each has a row for each filter."""

    log_likelihoods: NDArray[np.float64]
    failures: NDArray[np.int64]  # the times at which all the weights vanished
    means: NDArray[np.float64]  # of the last states, and of the columns after them


class Swarms:
    def __init__(self, stepper: Stepper, batch: Batch, first: NDArray[np.float64]) -> None:
        """`first` has the columns that all the particles of each filter begin with."""
        self._stepper, self._groups = stepper, list(groups(stepper, batch, 0))
        self._latest = [self._upload(first[np.array(each.members)]) for each in self._groups]

    def _upload(self, columns: NDArray[np.float64]) -> Generation:
        settings, pitch = self._stepper.settings, pitch_for(self._stepper.settings.n)
        values = np.repeat(narrowed(columns, settings.dtype, "start")[..., None], pitch, axis=-1)
        with Call(queue=self._stepper.queue) as call:
            particles = Particles(call.upload(values), pitch, columns.shape[1])
        return Generation(particles, particles.values, Parents(particles))

    def run(self, key: int, changes: Values) -> Pass:
        """Pass over the series. The changes are to values that all the filters share."""
        parts = [
            self._run_group(k, each.keyed(key)._replace(values={**each.values, **changes}))
            for k, each in enumerate(self._groups)
        ]
        return Pass(*map(np.concatenate, zip(*parts, strict=True)))

    def _run_group(self, k: int, whole: Segment) -> Pass:
        state = State.at_the_start(whole.filters)._replace(generation=self._latest[k])
        failures, last = np.zeros(whole.filters, np.int64), whole.steps - 1
        for part in whole.part(0, last), whole.part(last, 1)._replace(summaries=True):
            for taken in take_steps(self._stepper, state, part, tolerant=True):
                state = taken.state
                failures += (taken.records["status"] == VANISHED).sum(axis=1)
        assert state.generation
        self._latest[k] = state.generation
        return Pass(
            taken.log_likelihoods[:, -1],
            failures,
            taken.records["moments"][:, -1, :, 0].astype(float),
        )
