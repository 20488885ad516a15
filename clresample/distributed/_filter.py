"""The particle filter over ranks."""

from __future__ import annotations

from typing import NoReturn

import pyopencl as cl
from numpy.typing import DTypeLike

from .._resampling.scheme import Scheme
from ..random._generator import Seed
from ..smc._filtering.base import FilterBase
from ..smc._filtering.stepper import Settings
from ..smc._models.model import Model
from ._group import Communicator, as_group
from ._stepper import RankStepper


class ParticleFilter(FilterBase):
    """`clresample.smc.ParticleFilter` with `n_particles` in all, spread evenly over the ranks.

    Draws are indexed by global particle and time, so any number of ranks has the particles of one
    device. Moments and the likelihood are global; particles and their weights are the rank's own.

    Args:
        model: A `clresample.smc.Model`, the same on all ranks.
        n_particles: How many particles there are in all, with at least one for each rank.
        comm: An mpi4py intracommunicator.
        scheme: "systematic", "stratified" or "multinomial".
        threshold: Resample when the effective sample size is below this share of the particles.
        rng: The same on all ranks. With None, rank 0 picks a seed.
        dtype: float32, the default, or float64.
        replay: Send no states. A rank then rebuilds a particle from its line of descent.
        queue: The queue to use if the generator has none.

    Raises:
        ValueError: The ranks were given different settings.
    """

    __module__ = "clresample.distributed"

    def __init__(
        self,
        model: Model,
        n_particles: int,
        comm: Communicator,
        scheme: Scheme | str = "systematic",
        threshold: float = 0.5,
        *,
        rng: Seed,
        dtype: DTypeLike | None = None,
        replay: bool = False,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        group = as_group(comm)
        with group.together():
            settings = Settings.read(model, n_particles, scheme, threshold, dtype)
            stepper = RankStepper(group, settings, rng, replay, queue)
            super().__init__(model, stepper, stepper.engine)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A distributed filter cannot be pickled or copied, since its communicator cannot."
        )
