"""The inner side of a filter: its settings, and the way from one generation to the next."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from .._resampling.ess_test import as_threshold, least_ess
from .._resampling.scheme import Scheme, as_scheme
from .._runtime.arguments import as_count
from .._runtime.arrays import View
from .._runtime.call import Call
from ..random._engine import Engine
from ..random._sampling import as_real
from ._data import Values
from ._model import Model
from ._propagator import Parents, Particles, Propagator

_STRIDE_NANOSECONDS = 10**9  # of a core's work between waits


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
        return cls(
            model, int(n_particles), as_scheme(scheme), as_threshold(threshold), as_real(dtype)
        )


class Segment(NamedTuple):
    """Some consecutive steps, for one filter or a batch of them."""

    t: int  # of the first
    y: NDArray[Any]  # (filters or 1, steps, n_observed)
    inputs: NDArray[Any]  # (steps, their size)
    values: Values
    key: int  # of the model's draws
    engine: Engine  # of the scheme's draws
    keys: NDArray[np.uint64] | None = None  # for a batch: each filter's own two, in their place
    summaries: bool = True  # whether the records need more than their sums


class Apart(NamedTuple):
    """How far apart the arrays of neighbouring filters of a batch are."""

    generations: int = 1
    record_bytes: int = 0


class Generation(NamedTuple):
    """Weighted particles before resampling, and what the next generation inherits from them."""

    particles: Particles
    log_weights: View
    bequest: Parents
    apart: Apart = Apart()
    extra: object = None  # whatever else its stepper needs to go on


class Progress(NamedTuple):
    generations: list[Generation]  # one for each step if the genealogy is kept, and else the last
    records: NDArray[np.void]  # (filters, steps)
    reports: View  # of subscripts out of range, for each filter


class Stepper:
    """It does not change as a filter runs, so the filter rolls back by dropping a generation."""

    complete = True  # whether resampling leaves equal weights, and so drops the old ones
    overwrites = False  # whether a step overwrites the generation before
    stages = 1  # that a record's stage counts as

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, own: range | None = None
    ) -> None:
        self.settings, self.queue = settings, queue
        self.own = own or range(settings.n)  # the particles on this device
        n = as_count(self.own.stop - self.own.start, "The number of particles on a device")
        self.least_ess = least_ess(settings.threshold, settings.n)
        self.propagator = Propagator(settings.model._description, settings.dtype)
        with Call(queue=queue) as call, self.propagator.compiling():
            nbytes = self.propagator.columns * n * settings.dtype.itemsize
            call.runtime.require_room(nbytes, "the particles")
            self.build(call)

    def build(self, call: Call) -> None:
        """Compile the model, so that a fault shows when the filter is made."""
        call.plan(self.propagator.pipeline("smc/move"), self.propagator.grid(len(self.own)))

    def stride(self, filters: int = 1) -> int:
        """Return how many steps keep the device busy between waits, and leave time to interrupt."""
        n, model = self.settings.n, self.propagator.model
        return max(
            min(2**25 // (n * model.columns), _STRIDE_NANOSECONDS // (n * model.cost), 32), 1
        )

    def guard(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which a public method runs."""
        return contextlib.nullcontext()

    def expect(self, steps: int) -> None:
        """Refuse a run that could not be finished."""

    def advance(self, last: Generation | None, segment: Segment) -> Progress:
        """Take the steps, and wait for their records."""
        raise NotImplementedError
