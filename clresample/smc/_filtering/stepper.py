"""The `Stepper` interface, which advances particles through time, and its inputs and outputs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._resampling.ess_test import as_threshold, least_ess
from ..._resampling.scheme import Scheme, as_scheme
from ..._runtime.arguments import as_count
from ..._runtime.arrays import INT32, View
from ..._runtime.call import Call
from ...random._engine import WORD, Engine
from ...random._generator import Seed, engine_for
from ...random._philox import BatchEngine, PhiloxEngine
from ...random._sampling import as_real
from .._compiler.description import Description, Partition
from .._compiler.step import Purpose
from .._models.data import Values
from .._models.device_data import DeviceData
from .._models.model import Model, description_of
from .._models.pace import LaunchPacer, steps_within
from .._models.propagator import Parents, Particles, Propagator
from .._models.reports import ONLY_FILTER, Member, batch_member, warn_of_lost_parameters
from .._models.substeps import Substeps, packed_inputs
from .records import INVALID, VANISHED

_ALONE = contextlib.nullcontext()
MOST_RECORDS = 2**22  # of steps between two waits, which the host then has to hold and decode


class Settings(NamedTuple):
    """A filter's configuration, such as its model, particle count, scheme and precision."""

    description: Description
    n: int
    scheme: Scheme
    threshold: float
    dtype: np.dtype[Any]
    quantiles: tuple[float, ...] | None = None
    one_stage: bool = False
    in_place: bool = False
    genealogy: bool = False
    conditional: bool = False  # whether particle 0 always descends from itself
    blocks: Partition = ()
    # In the iterated block filter, the columns of each shared entry, with every unit's in turn.
    pulled: tuple[int, ...] = ()

    @property
    def by_blocks(self) -> bool:
        """Whether it takes a `BlockStepper`. One block of all the units is a plain filter."""
        return len(self.blocks) > 1 or bool(self.pulled)

    @classmethod
    def read(
        cls,
        model: Model,
        n_particles: int,
        scheme: Scheme | str,
        threshold: float,
        dtype: DTypeLike | None,
    ) -> Settings:
        """Check a user's arguments, and return them as settings."""
        if not isinstance(model, Model):
            raise TypeError(f"model must be a clresample.smc.Model, not {type(model).__name__}")
        if as_count(n_particles, "n_particles", None) == 0:
            raise ValueError("n_particles must be at least 1")
        warn_of_lost_parameters(description_of(model), model.parameters, as_real(dtype))
        scheme, threshold = as_scheme(scheme), as_threshold(threshold)
        return cls(description_of(model), int(n_particles), scheme, threshold, as_real(dtype))


def batch_engine(key: int) -> Engine:
    """Return the generator for a batch's resampling, derived from the key of the model's draws."""
    return PhiloxEngine(~key & WORD)


class OnVanishing(Enum):
    """What a filter does when all its weights vanish."""

    RAISE = auto()
    STOP = auto()  # its log-likelihood is -inf, and it takes no more steps
    CONTINUE = auto()  # its log-likelihood is -inf, and it goes on with equal weights

    @property
    def stop_status(self) -> int:
        """The lowest status code in a step's summary at which a filter stops taking steps."""
        return INVALID if self is OnVanishing.CONTINUE else VANISHED


class Segment(NamedTuple):
    """The data of some consecutive steps, for one filter or a batch of them."""

    t: int  # the time of the first step
    y: NDArray[Any]  # (filters or 1, steps, n_observed)
    inputs: NDArray[Any]  # (filters or 1, steps, their size)
    values: Values
    key: int  # of the model's draws
    engine: Engine  # of the scheme's draws
    members: range | None = None  # the filters' numbers in a batch, which uses only engine.seed
    summaries: bool = True  # whether the records need more than their sums
    store_history: bool = False  # whether every generation is kept
    fetch_final: bool = False  # whether the host will want the last generation
    on_vanishing: OnVanishing = OnVanishing.RAISE
    identify: Callable[[int], Member] = batch_member  # names a filter in errors, by its number
    substeps: Substeps | None = None  # of a model with `dt`

    @property
    def filters(self) -> int:
        return 1 if self.members is None else len(self.members)

    @property
    def steps(self) -> int:
        return int(self.y.shape[1])

    def costs(self) -> NDArray[np.float64] | None:
        """Return the relative work of each step, or None if all have the same."""
        return self.substeps.costs() if self.substeps else None

    def member(self, row: int) -> Member:
        """Return how error messages identify the filter in this row of the batch."""
        return self.identify(self.members[row]) if self.members else ONLY_FILTER

    def engine_at(self, t: int, rows_each: int = 1) -> Engine:
        """Return the generator for the resampling at time t, of so many rows for each filter."""
        if not self.members:
            return self.engine
        rows = range(self.members.start * rows_each, self.members.stop * rows_each)
        return BatchEngine(self.engine.seed, rows, t)

    def part(self, first: int, steps: int) -> Segment:
        """Return the segment of at most `steps` steps that starts at index `first`."""
        if not first and steps >= self.steps:
            return self
        chosen, is_last = np.s_[:, first : first + steps], first + steps >= self.steps
        return self._replace(
            t=self.t + first,
            y=self.y[chosen],
            inputs=self.inputs[chosen],
            fetch_final=self.fetch_final and is_last,
            substeps=self.substeps.part(first, steps) if self.substeps else None,
        )

    def of_filters(self, rows: slice, batched: Collection[str]) -> Segment:
        """Return the segment for a subset of the batch's filters.

        `batched` names the parameters that have a batch axis.
        """
        return self._replace(
            y=self.y[rows] if len(self.y) > 1 else self.y,
            inputs=self.inputs[rows] if len(self.inputs) > 1 else self.inputs,
            values={name: x[rows] if name in batched else x for name, x in self.values.items()},
            members=self.members and self.members[rows],
            substeps=self.substeps.of_filters(rows) if self.substeps else None,
        )


class Generation(NamedTuple):
    """The weighted particles at one time, with the ancestors that the next step starts from."""

    particles: Particles
    log_weights: View
    parents: Parents
    extra: object = None  # whatever else its stepper needs to go on


class Generations(Protocol):
    """A sequence of generations in order of time, whose items may be made on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Generation: ...
    def __iter__(self) -> Iterator[Generation]: ...


class HostGeneration(NamedTuple):
    """A host copy of the particles at one time, with the filters of a batch one after another."""

    particles: NDArray[Any]  # in padded columns
    log_weights: NDArray[Any]


class StepperOutput(NamedTuple):
    """The particles, per-step summaries and error reports that `Stepper.advance` returns."""

    generations: Generations  # one for each step if the genealogy is kept, and else the last
    records: NDArray[np.void]  # (filters, steps)
    reports: NDArray[np.uint32]  # of faults, a row for each filter
    fetched: HostGeneration | None = None  # the last generation, if fetching it saved a wait


class Stepper:
    """The base class of the ways to advance a filter, or a batch, through some time steps.

    A stepper holds the compiled model and none of a filter's state. So a filter rolls back by
    dropping a generation.
    """

    complete = True  # whether resampling leaves equal weights, and so drops the old ones
    overwrites = False  # whether a step overwrites the generation before
    concurrent_filters = 1  # how many filters run side by side, in the time of one
    stages = 1  # how many resampling stages to report for each that a record counts

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, local_range: range | None = None
    ) -> None:
        self.settings, self.queue = settings, queue
        self.local_range = local_range or range(settings.n)  # the particles on this device
        count = self.local_range.stop - self.local_range.start
        n = as_count(count, "The number of particles on a device")
        self.least_ess = least_ess(settings.threshold, settings.n)
        blocks = settings.blocks if settings.by_blocks else ()
        self.propagator = Propagator(settings.description, settings.dtype, queue, blocks)
        self.pacer = self.make_pacer()  # in steps of one filter
        with Call(queue=queue) as call, self.propagator.explaining_build_errors():
            nbytes = self.propagator.columns * n * settings.dtype.itemsize
            call.runtime.require_room(nbytes, "the particles")
            self.build(call)

    def build(self, call: Call) -> None:
        """Compile the model's kernels now, so that an error shows when the filter is made."""
        kernels = self.propagator.pipeline("models/move", Purpose.FILTER)
        call.build(kernels, self.propagator.grid(len(self.local_range)))

    def make_pacer(self) -> LaunchPacer:
        """Return the object that limits how long launches take, from a guess at a step's time."""
        model, units = self.propagator.model, self.queue.device.max_compute_units
        particles = self.concurrent_filters * len(self.local_range)
        return LaunchPacer(1e-9 * model.cost * particles / units + 1e-4, model.cost_is_known)

    def steps_per_wait(self, filters: int = 1, costs: NDArray[np.float64] | None = None) -> int:
        """Return how many time steps to enqueue before the host next waits for the device.

        `costs` has the relative work of the steps to come, if they differ.
        """
        by_time = steps_within(self.pacer.budget / self.relative_time(filters), costs)
        return max(min(by_time, self.most_steps_in_memory(filters)), 1)

    def most_steps_in_memory(self, filters: int) -> int:
        """Return how many steps fit in memory, if each holds its buffers until the next wait."""
        return min(2**25 // (filters * self.settings.n * self.propagator.columns), 32)

    def relative_time(self, filters: int) -> float:
        """Return the time of a step of `filters` filters, in units of a step of one filter."""
        return -(-filters // self.concurrent_filters)

    def engine_for(self, rng: Seed) -> Engine:
        """Return the generator behind an `rng` argument, and check that it suits this queue."""
        engine = engine_for(rng)
        Call(queue=self.queue, generator_queue=engine.queue)
        return engine

    def collective(self) -> contextlib.AbstractContextManager[object]:
        """Return a context manager for a public method.

        Over MPI, it raises any error on every rank.
        """
        return _ALONE

    def check_length(self, steps: int) -> None:
        """Refuse a run that could not be finished, since its genealogy would not fit the device."""
        settings, device = self.settings, self.queue.device
        particle_bytes = INT32.itemsize + (self.propagator.columns + 1) * settings.dtype.itemsize
        nbytes = steps * settings.n * particle_bytes
        if settings.genealogy and nbytes > device.global_mem_size:
            raise MemoryError(
                f"The genealogy of {steps:,} steps would take {nbytes:,} bytes, and "
                f"{device.name} has {device.global_mem_size:,}. Use fewer particles or steps."
            )

    def whole(self, generation: Generation, filters: int = 1) -> Generation:
        """Return a generation as particles with one weight each, which a block filter's lack."""
        return generation

    def where_failed(self, record: np.void) -> str:
        """Return words for the part of a filter that has failed in a step, if it has parts."""
        return ""

    def upload(self, call: Call, segment: Segment) -> DeviceData:
        """Put a segment's observations, inputs and parameters on the device."""
        cache, filters = self.propagator.parameters, segment.filters
        inputs = packed_inputs(segment.inputs, segment.substeps)
        return DeviceData.upload(call, segment.y, inputs, segment.values, cache, filters)

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        """Run the time steps of `segment` from the particles `last`, and wait for them.

        If `last` is None, the filter starts at time 0.
        """
        raise NotImplementedError
