"""Particles on the device, and the model's move from one generation to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import NULL, View
from .._runtime.commands import Commands
from .._runtime.declarations import C_NAMES
from .._runtime.errors import DeviceError
from .._runtime.plans import Grid, Pipeline, pipeline
from ._snippets import Source


class Particles(NamedTuple):
    """A structure of arrays: a column for each state, and then for each path statistic."""

    values: View
    pitch: int  # the distance between columns
    columns: int


class StepInputs(NamedTuple):
    """All that one step of the model reads, but for the particles."""

    key: int
    t: int
    y: NDArray[Any]
    parameters: NDArray[Any]


class Parents(NamedTuple):
    """What a generation inherits: see kernels/smc/move.cl.mako."""

    particles: Particles
    ancestors: View = NULL  # without them, each particle is its own parent
    record: View = NULL  # without it, all start with equal weights
    log_weights: View = NULL
    complete: bool = False  # whether resampling, if the record has any, leaves equal weights


NO_PARENTS = Parents(Particles(NULL, 0, 0))


def pitch_for(n: int) -> int:
    """Round up to whole vectors, and an odd number of them, so that columns share the cache."""
    return (-(-n // 16) | 1) * 16


class Propagator:
    """Launches the kernels of a model in one precision."""

    def __init__(self, source: Source, dtype: np.dtype[Any]) -> None:
        self.source = source
        self.dtype = dtype
        self.real = C_NAMES[dtype]
        self.columns = source.state + source.statistics
        self._built = source if dtype.itemsize == 8 else source.narrowed()

    def _pipeline(self, replay: bool) -> Pipeline:
        options = {"generator": "philox", "lanes": 1, "model": self._built, "replay": replay}
        return pipeline("smc/move", real=self.real, **options)

    def _grid(self, n: int) -> Grid:
        return Grid(1, n, work=8 * self.columns * n)

    def build(self, call: Commands, n: int) -> None:
        """Compile the model, and raise a ValueError if a snippet is at fault."""
        try:
            call.plan(self._pipeline(False), self._grid(n))
        except DeviceError as error:
            raise (self.source.blame(str(error)) or error) from error.__cause__

    def allocate(self, call: Commands, n: int) -> Particles:
        pitch = pitch_for(n)
        values = call.empty(self.columns * pitch, self.dtype, "the particles")
        return Particles(values, pitch, self.columns)

    def move(
        self,
        call: Commands,
        step: StepInputs,
        n: int,
        parents: Parents,
        particles: Particles,
        first: int = 0,
        identities: View = NULL,
    ) -> View:
        """Fill n particles, and return their log-weights.

        They are numbered from `first`. With `identities` they are replayed, and have no weights.
        """
        replay = identities is not NULL
        log_weights = NULL if replay else call.empty(n, self.dtype)
        call.launch(
            self._pipeline(replay),
            self._grid(n),
            key=step.key,
            t=step.t,
            missing=bool(np.isnan(step.y).all()),
            inputs=call.upload(np.concatenate([step.y, step.parameters])),
            n=n,
            first=first,
            identities=identities,
            origin=parents.particles.values,
            origin_pitch=parents.particles.pitch,
            ancestors=parents.ancestors,
            record=parents.record,
            carried=parents.log_weights,
            complete=parents.complete,
            particles=particles.values,
            pitch=particles.pitch,
            log_weights=log_weights,
        )
        return log_weights
