"""The inner side of a filter: its settings, and the way from one generation to the next."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import pyopencl as cl
from numpy.typing import DTypeLike

from .._resampling.ess_test import as_threshold, least_ess
from .._resampling.scheme import Scheme, as_scheme
from .._runtime.arguments import as_count
from .._runtime.arrays import View
from .._runtime.call import Call
from ..random._engine import Engine
from ..random._sampling import as_real
from ._model import Model
from ._propagator import Parents, Particles, Propagator, StepInputs
from ._summary import Summary

FAULTS = {
    1: "All the weights vanished at time step {}: no particle can explain the observation. Check "
    "it and the log-likelihood, or use more particles or a proposal.",
    2: "A weight became NaN or +inf at time step {}. Check the snippets for a log or a root of a "
    "negative number, a division by zero, or a path with no return.",
}


class Generation(NamedTuple):
    """Weighted particles before resampling, and what the next generation inherits from them."""

    particles: Particles
    log_weights: View
    bequest: Parents
    extra: object = None  # whatever else its stepper needs to go on


class Stepper:
    """It holds no state but the generator's, so a filter rolls back by dropping a generation."""

    complete = True  # whether resampling leaves equal weights, and so drops the old ones
    in_place = False  # whether a step overwrites the generation before
    keeps_genealogy = False

    def __init__(
        self,
        model: Model,
        n_particles: int,
        scheme: Scheme | str,
        threshold: float,
        engine: Engine,
        dtype: DTypeLike | None,
        queue: cl.CommandQueue | None,
        own: range | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a clresample.smc.Model, not {type(model).__name__}")
        self.model = model
        self.n = as_count(n_particles, "n_particles", None)
        if self.n == 0:
            raise ValueError("n_particles must be at least 1")
        self.own = own or range(self.n)  # the particles on this device
        n = as_count(self.own.stop - self.own.start, "The number of particles on a device")
        self.scheme, self.threshold = as_scheme(scheme), as_threshold(threshold)
        self.least_ess = least_ess(self.threshold, self.n)
        self.engine = engine
        self.dtype = as_real(dtype)
        self.propagator = Propagator(model._source, self.dtype)
        with Call(queue=queue, generator_queue=engine.queue) as call:
            self.queue = call.queue
            nbytes = self.propagator.columns * n * self.dtype.itemsize
            call.runtime.require_room(nbytes, "the particles")
            self.propagator.build(call, n)

    def guard(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which a public method runs."""
        return contextlib.nullcontext()

    def expect(self, steps: int) -> None:
        """Refuse a run that could not be finished."""

    def advance(
        self, last: Generation | None, steps: Sequence[StepInputs]
    ) -> tuple[list[Generation], list[Summary]]:
        """Take some steps, and wait for their summaries.

        Returns every new generation if the genealogy is kept, and else only the last.
        """
        raise NotImplementedError
