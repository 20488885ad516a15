"""The inner side of a filter: its settings, and the way from one generation to the next."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._resampling.ess_test import as_threshold, least_ess
from ..._resampling.scheme import Scheme, as_scheme
from ..._runtime.arguments import as_count
from ..._runtime.arrays import View
from ..._runtime.call import Call
from ...random._engine import WORD, Engine
from ...random._philox import BatchEngine, PhiloxEngine
from ...random._sampling import as_real
from .._models.data import Values
from .._models.model import Model
from .._models.pace import Pace
from .._models.propagator import Parents, Particles, Propagator
from .._models.reports import ONLY_FILTER, Member, warn_of_lost_parameters


class Settings(NamedTuple):
    model: Model
    n: int
    scheme: Scheme
    threshold: float
    dtype: np.dtype[Any]
    quantiles: tuple[float, ...] | None = None
    one_stage: bool = False
    in_place: bool = False
    genealogy: bool = False

    @classmethod
    def read(
        cls,
        model: Model,
        n_particles: int,
        scheme: Scheme | str,
        threshold: float,
        dtype: DTypeLike | None,
    ) -> Settings:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a clresample.smc.Model, not {type(model).__name__}")
        if as_count(n_particles, "n_particles", None) == 0:
            raise ValueError("n_particles must be at least 1")
        warn_of_lost_parameters(model.parameters, as_real(dtype))
        return cls(
            model, int(n_particles), as_scheme(scheme), as_threshold(threshold), as_real(dtype)
        )


def batch_engine(key: int) -> Engine:
    """Return the generator of a batch's scheme, given the key of its model."""
    return PhiloxEngine(~key & WORD)


IN_MEMBER = " in member {} of the batch"


class Segment(NamedTuple):
    """The data of some consecutive steps, for one filter or a batch of them."""

    t: int  # of the first
    y: NDArray[Any]  # (filters or 1, steps, n_observed)
    inputs: NDArray[Any]  # (filters or 1, steps, their size)
    values: Values
    key: int  # of the model's draws
    engine: Engine  # of the scheme's draws
    members: range | None = None  # of a batch, by number. The engine then gives only its seed
    summaries: bool = True  # whether the records need more than their sums
    keeps: bool = False  # whether every generation is kept
    references: NDArray[Any] | None = None  # (filters, steps, n_states): paths to hold one on
    ends: bool = False  # whether the host will want the last generation
    naming: str = IN_MEMBER  # how an error's message names a member, given its number

    @property
    def filters(self) -> int:
        return len(self.members) if self.members else 1

    @property
    def steps(self) -> int:
        return int(self.y.shape[1])

    def member(self, row: int) -> Member:
        """Return a filter's identity, for an error."""
        if not self.members:
            return ONLY_FILTER
        return Member(self.members[row], self.naming.format(self.members[row]))

    def keyed(self, key: int) -> Segment:
        """Give a batch its draws."""
        return self._replace(key=key, engine=batch_engine(key))

    def engine_at(self, t: int) -> Engine:
        return BatchEngine(self.engine.seed, self.members, t) if self.members else self.engine

    def part(self, first: int, steps: int) -> Segment:
        if not first and steps >= self.steps:
            return self
        chosen = np.s_[:, first : first + steps]
        paths = None if self.references is None else self.references[chosen]
        ends = self.ends and first + steps >= self.steps
        return self._replace(
            t=self.t + first,
            y=self.y[chosen],
            inputs=self.inputs[chosen],
            references=paths,
            ends=ends,
        )


class Generation(NamedTuple):
    """Weighted particles before resampling, and what the next step starts from."""

    particles: Particles
    log_weights: View
    parents: Parents
    extra: object = None  # whatever else its stepper needs to go on


class Generations(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Generation: ...
    def __iter__(self) -> Iterator[Generation]: ...


class Fetched(NamedTuple):
    """A generation on the host, one filter after another."""

    particles: NDArray[Any]  # in padded columns
    log_weights: NDArray[Any]


class StepRecords(NamedTuple):
    generations: Generations  # one for each step if the genealogy is kept, and else the last
    records: NDArray[np.void]  # (filters, steps)
    reports: NDArray[np.uint32]  # of faults, a row for each filter
    fetched: Fetched | None = None  # the last generation, if that saves a wait for the device


class Stepper:
    """It holds nothing of a filter's state, so that rolls back by dropping a generation."""

    complete = True  # whether resampling leaves equal weights, and so drops the old ones
    overwrites = False  # whether a step overwrites the generation before
    side_by_side = 1  # filters, which take the time of one
    stages = 1  # that a record's stage counts as

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, own: range | None = None
    ) -> None:
        self.settings, self.queue = settings, queue
        self.own = own or range(settings.n)  # the particles on this device
        n = as_count(self.own.stop - self.own.start, "The number of particles on a device")
        self.least_ess = least_ess(settings.threshold, settings.n)
        self.propagator = Propagator(settings.model._description, settings.dtype, queue)
        self.pace = self.first_pace()  # in steps of one filter
        with Call(queue=queue) as call, self.propagator.compiling():
            nbytes = self.propagator.columns * n * settings.dtype.itemsize
            call.runtime.require_room(nbytes, "the particles")
            self.build(call)

    def build(self, call: Call) -> None:
        """Compile the model, so that a fault shows when the filter is made."""
        call.build(self.propagator.pipeline("models/move"), self.propagator.grid(len(self.own)))

    def first_pace(self) -> Pace:
        model, units = self.propagator.model, self.queue.device.max_compute_units
        return Pace(1e-9 * model.cost * len(self.own) / units + 1e-4, model.cost_is_known)

    def stride(self, filters: int = 1) -> int:
        """Return how many steps to take before the next wait."""
        return max(min(int(self.pace.budget / self.rounds(filters)), self.most_steps(filters)), 1)

    def most_steps(self, filters: int) -> int:
        """Return how many there is room for, since each holds its memory until the wait."""
        return min(2**25 // (filters * self.settings.n * self.propagator.columns), 32)

    def rounds(self, filters: int) -> float:
        """Return how many times as long a step of so many filters takes as that of one."""
        return -(-filters // self.side_by_side)

    def guard(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which a public method runs."""
        return contextlib.nullcontext()

    def expect(self, steps: int) -> None:
        """Refuse a run that could not be finished."""

    def advance(self, last: Generation | None, segment: Segment) -> StepRecords:
        """Take the steps, and wait for their records."""
        raise NotImplementedError
