"""The particle filter on one device."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from .._resampling.scheme import Scheme
from .._runtime.arguments import as_flag
from ..random._generator import Seed, engine_for
from ._base import FilterBase
from ._local import LocalStepper
from ._model import Model


class ParticleFilter(FilterBase):
    """Sequential importance sampling, with resampling when the weights are uneven.

    Args:
        model: A `Model`. Changes to its parameters apply from the next step.
        n_particles: How many particles there are.
        scheme: Any scheme of `resample_adaptive`.
        threshold: Resample when the effective sample size is below this share of the particles.
            With 0 that is never, and with 1 at each step.
        rng: As in `resample`.
        dtype: float32, the default, or float64.
        one_stage: With `Butterfly`, run at most one stage a step, the stages taking turns.
        in_place: Keep one buffer of particles, not two. A failed `step` then resets the filter.
        genealogy: Keep every generation and its parents.
        queue: The queue to use if the generator has none.

    >>> model = clr.smc.StochasticVolatility()
    >>> result = clr.smc.ParticleFilter(model, 10**4, rng=1).run([0.5, -1.0, np.nan, 0.2])
    >>> round(result.log_likelihood, 1), result.mean.shape
    (-3.0, (4, 1))
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        model: Model,
        n_particles: int,
        scheme: Scheme | str = "systematic",
        threshold: float = 0.5,
        *,
        rng: Seed = None,
        dtype: DTypeLike | None = None,
        one_stage: bool = False,
        in_place: bool = False,
        genealogy: bool = False,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        stepper = LocalStepper(model, n_particles, scheme, threshold, engine_for(rng), dtype, queue)
        stepper.configure(
            as_flag(one_stage, "one_stage"),
            as_flag(in_place, "in_place"),
            as_flag(genealogy, "genealogy"),
        )
        super().__init__(stepper)

    @property
    def genealogy(self) -> NDArray[np.int32] | None:
        """If it is kept: for each time so far, each particle's parent at the time before."""
        with self._lock:
            return self._genealogy()

    @property
    def history(self) -> NDArray[Any] | None:
        """If the genealogy is kept: the particles at each time so far."""
        with self._lock:
            return self._history()
