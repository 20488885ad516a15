"""Particles on the device, and the model's move from one generation to the next."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from ..._runtime.arrays import NULL, View
from ..._runtime.commands import Commands
from ..._runtime.declarations import C_NAMES
from ..._runtime.errors import DeviceError, ProgramRefused
from ..._runtime.plans import MOST_WORK, Grid, Pipeline, pipeline
from ..._runtime.queues import runtime_for
from .._compiler.c.advice import blame
from .._compiler.cache import compilations_of
from .._compiler.compiled import compile_model
from .._compiler.description import Description, Partition
from .._compiler.step import Purpose
from .device_data import DeviceData, ParameterCache
from .pace import LAUNCH_SECONDS
from .reports import FaultReporter, warn


class Particles(NamedTuple):
    """A structure of arrays: a column for each state, and then for each path statistic."""

    values: View
    pitch: int  # the distance between columns
    columns: int


class StepArguments(NamedTuple):
    """The kernel arguments of one time step, other than the particles: the time, seed and data."""

    key: int
    t: int
    data: DeviceData
    seconds: float = 0  # roughly how long it takes
    members: range | None = None  # of a batch, by number


class Strides(NamedTuple):
    """How far apart the arrays of neighbouring filters of a batch are."""

    generations: int = 1
    record_bytes: int = 0


class Parents(NamedTuple):
    """The kernel argument with the previous step's particles, ancestors and weights.

    It is the struct of kernels/models/parents.cl.mako.
    """

    particles: Particles
    ancestors: View = NULL  # without them, each particle is its own parent
    record: View = NULL  # without it, all start with equal weights
    log_weights: View = NULL
    complete: bool = False  # whether resampling, if the record has any, leaves equal weights
    strides: Strides = Strides()


class _Offspring(NamedTuple):
    """The kernel argument with a step's outputs: the new particles and their log-weights.

    It is the struct of kernels/models/move.cl.mako.
    """

    n: int
    pitch: int
    particles: View
    first: int = 0
    log_weights: View = NULL
    numbers: View = NULL


NO_PARENTS = Parents(Particles(NULL, 0, 0))


def pitch_for(n: int) -> int:
    """Return the distance between columns of n particles.

    It is an odd number of whole vectors, so that the columns do not compete for the same cache
    sets.
    """
    return (-(-n // 16) | 1) * 16


class Propagator:
    """Launches the kernels of a model in one precision."""

    def __init__(
        self,
        description: Description,
        dtype: np.dtype[Any],
        queue: cl.CommandQueue,
        blocks: Partition = (),
    ) -> None:
        """With `blocks`, a filter's moves take ancestors and give log-weights for each block."""
        self.description, self._blocks = description, blocks
        self._compilations = compilations_of(description)  # which lasts while this is held
        self.dtype = dtype
        self.real = C_NAMES[dtype]
        self._device, target = queue.device, runtime_for(queue).builder.target
        self.model = compile_model(description, self.real, target.fp64, target.stack_bytes)
        if target.stack_bytes and self.model.stack_bytes > target.stack_bytes:
            remedy = ", or raise `ulimit -s` before Python starts" * (sys.platform == "linux")
            raise DeviceError(
                f"One particle of this model needs {self.model.stack_bytes:,} bytes of stack, and "
                f"the threads of {self._device.name} have {target.stack_bytes:,}. Use fewer "
                f"states, smaller arrays or float32{remedy}."
            )
        for message in self.model.lost_constants:
            warn(message)
        self.columns = self.model.columns
        self.parameters = ParameterCache(description, dtype)
        self.reporter = FaultReporter(self.model, dtype)

    def pipeline(
        self,
        template: str,
        purpose: Purpose,
        space: str = "global",
        kind: str = "linear",
        **options: object,
    ) -> Pipeline:
        """Specialise a template that includes kernels/compiler/propagate.cl.mako for this model."""
        options |= {"purpose": purpose, "space": space, "kind": kind, "prints": self.model.prints}
        if self._blocks and purpose is Purpose.FILTER:
            options["blocks"] = self._blocks
        return pipeline(template, real=self.real, model=self.model, **options)

    def grid(self, n: int, steps: int = 1, seconds: float = 0, rows: int = 1) -> Grid:
        """Return the grid for `rows` filters of n particles, over some steps.

        A job that is expected to take many `seconds` is cut into several launches.
        """
        is_long = seconds > 2 * LAUNCH_SECONDS
        parts = 1 << math.ceil(math.log2(seconds / LAUNCH_SECONDS)) if is_long else 0
        work = max(self.model.cost * n * steps, min(parts, n) * MOST_WORK // rows)
        return Grid(rows, n, work, parallel=n)

    @contextlib.contextmanager
    def explaining_build_errors(self) -> Iterator[None]:
        """Explain a failed build by the model, if a snippet or its constants are at fault."""
        try:
            yield
        except ProgramRefused as error:
            if fault := blame(dict(self.description.snippets), error.log):
                raise fault from None
            room = self._device.max_constant_buffer_size
            if self.model.constant_bytes <= room and "constant data" not in error.log:
                raise
            raise DeviceError(
                f"The model's constant arrays do not fit the {room:,} bytes of constant memory "
                f"that {self._device.name.strip()} has for a whole program. Pass the large "
                "arrays in `parameters`, which have no such limit."
            ) from error

    def allocate(self, call: Commands, n: int, generations: int = 1) -> Particles:
        pitch = pitch_for(n)
        values = call.empty(generations * self.columns * pitch, self.dtype, "the particles")
        return Particles(values, pitch, self.columns)

    def steps(
        self, first: StepArguments, count: int, costs: NDArray[np.float64] | None = None
    ) -> list[StepArguments]:
        """Return the arguments of `count` consecutive steps, from those of the first.

        `costs` are factors on the time that each takes.
        """
        data, width, size = first.data, self.description.n_observed, self.model.input_size
        return [
            first._replace(
                t=first.t + k,
                seconds=first.seconds if costs is None else first.seconds * float(costs[k]),
                data=data._replace(y=data.y.skip(k * width), inputs=data.inputs.skip(k * size)),
            )
            for k in range(count)
        ]

    def move(
        self,
        call: Commands,
        step: StepArguments,
        n: int,
        parents: Parents,
        particles: Particles,
        first: int = 0,
    ) -> View:
        """Enqueue the draw of n particles from their parents, and return their log-weights.

        The particles are numbered from `first`.
        """
        rows = len(step.members or range(1)) * max(len(self._blocks), 1)
        log_weights = call.empty(n * rows, self.dtype)
        offspring = _Offspring(n, particles.pitch, particles.values, first, log_weights)
        self._launch(call, Purpose.FILTER, step, parents, offspring)
        return log_weights

    def replay(
        self,
        call: Commands,
        step: StepArguments,
        n: int,
        parents: Parents,
        particles: Particles,
        numbers: View,
    ) -> None:
        """Recompute n particles that have the given `numbers`, with the draws that `move` used."""
        offspring = _Offspring(n, particles.pitch, particles.values, numbers=numbers)
        self._launch(call, Purpose.REPLAY, step, parents, offspring)

    def _launch(
        self,
        call: Commands,
        purpose: Purpose,
        step: StepArguments,
        parents: Parents,
        offspring: _Offspring,
    ) -> None:
        call.launch(
            self.pipeline("models/move", purpose),
            self.grid(offspring.n, 1, step.seconds, len(step.members or range(1))),
            data=step.data,
            key=step.key,
            member=step.members.start + 1 if step.members else 0,
            t=step.t,
            parents=parents,
            offspring=offspring,
        )
