"""Particles on the device, and the model's move from one generation to the next."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import NULL, View
from .._runtime.commands import Commands
from .._runtime.declarations import C_NAMES
from .._runtime.errors import DeviceError
from .._runtime.plans import Grid, Pipeline, pipeline
from . import _snippets
from ._data import Given, ParameterCache
from ._description import Description
from ._translate import translate

_REAL_INDEX = 2**31  # marks a subscript whose index is a real


class Particles(NamedTuple):
    """A structure of arrays: a column for each state, and then for each path statistic."""

    values: View
    pitch: int  # the distance between columns
    columns: int


class Step(NamedTuple):
    """All that one step of the model reads, but for the particles."""

    key: int
    t: int
    given: Given


class Parents(NamedTuple):
    """What a generation inherits: see kernels/smc/parents.cl.mako."""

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

    def __init__(self, description: Description, dtype: np.dtype[Any]) -> None:
        self.description = description
        self.dtype = dtype
        self.real = C_NAMES[dtype]
        self.model = translate(description, dtype.itemsize < 8)
        self.columns = self.model.columns
        self.parameters = ParameterCache(description, dtype)

    def pipeline(self, template: str, **options: object) -> Pipeline:
        common = {"kind": "linear", "replay": False, "space": "global"}
        return pipeline(template, real=self.real, model=self.model, **{**common, **options})

    def grid(self, n: int, steps: int = 1) -> Grid:
        return Grid(1, n, work=self.model.cost * n * steps, parallel=n)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Turn a failed build into a ValueError, if a snippet is at fault."""
        try:
            yield
        except DeviceError as error:
            raise (_snippets.blame(dict(self.description.snippets), str(error)) or error) from None

    def allocate(self, call: Commands, n: int, generations: int = 1) -> Particles:
        pitch = pitch_for(n)
        values = call.empty(generations * self.columns * pitch, self.dtype, "the particles")
        return Particles(values, pitch, self.columns)

    def steps(self, key: int, t: int, given: Given, count: int) -> list[Step]:
        """Split what is given for some steps of one filter."""
        y, inputs, model = given.y, given.inputs, self.model
        return [
            Step(
                key,
                t + k,
                given._replace(
                    y=y.skip(k * model.n_observed), inputs=inputs.skip(k * model.input_size)
                ),
            )
            for k in range(count)
        ]

    def move(
        self,
        call: Commands,
        step: Step,
        n: int,
        parents: Parents,
        particles: Particles,
        first: int = 0,
    ) -> View:
        """Fill n particles, which are numbered from `first`, and return their log-weights."""
        log_weights = call.empty(n, self.dtype)
        self._launch(call, step, n, parents, particles, False, first=first, log_weights=log_weights)
        return log_weights

    def replay(
        self,
        call: Commands,
        step: Step,
        n: int,
        parents: Parents,
        particles: Particles,
        identities: View,
    ) -> None:
        """Fill n particles that have the given numbers."""
        self._launch(call, step, n, parents, particles, True, identities=identities)

    def _launch(
        self,
        call: Commands,
        step: Step,
        n: int,
        parents: Parents,
        particles: Particles,
        replay: bool,
        **arguments: object,
    ) -> None:
        call.launch(
            self.pipeline("smc/move", replay=replay),
            self.grid(n),
            given=step.given,
            key=step.key,
            t=step.t,
            n=n,
            parents=parents,
            particles=particles.values,
            pitch=particles.pitch,
            **arguments,
        )

    def index_error(self, report: NDArray[np.uint32], where: str = "") -> IndexError | None:
        """Word what a filter's kernels have reported, if anything."""
        reported, t, number, bits = report.tolist()
        if not reported:
            return None
        snippet, line, array, length, axis = self.model.subscripts[number % _REAL_INDEX - 1]
        index = struct.unpack("<f" if number >= _REAL_INDEX else "<i", struct.pack("<I", bits))[0]
        complaint = (
            f"gives {array} the index {index:.10g}{'' if axis is None else f' on axis {axis}'} at "
            f"time step {t}{where}. It must be a whole number in [0, {length})."
        )
        text = dict(self.description.snippets)[snippet]
        return IndexError(_snippets.located(snippet, text, line, complaint))
