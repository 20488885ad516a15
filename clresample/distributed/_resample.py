"""Resampling, and the sums of weights, across ranks."""

from __future__ import annotations

from typing import overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array

from .._primitives.sums import ess_from_sums
from .._resampling.scheme import Scheme
from .._runtime.arguments import ArrayInput
from .._runtime.arrays import INT64, DeviceArray
from .._runtime.call import Call
from ..random._generator import Seed
from ._group import Communicator, as_group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._routes import Routes
from ._shard import Population, as_shard


# fmt: off
@overload
def resample(
    local_weights: Array, comm: Communicator, scheme: Scheme | str = "systematic", *,
    log: bool = False, rng: Seed, queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def resample(
    local_weights: ArrayLike, comm: Communicator, scheme: Scheme | str = "systematic", *,
    log: bool = False, rng: Seed, queue: cl.CommandQueue | None = None
) -> NDArray[np.int64]: ...
# fmt: on
def resample(
    local_weights: ArrayInput,
    comm: Communicator,
    scheme: Scheme | str = "systematic",
    *,
    log: bool = False,
    rng: Seed,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Draw a global ancestor for each local particle.

    Args:
        local_weights: This rank's shard. Shards are in the order of the ranks, and may be uneven,
            empty or weightless.
        comm: An mpi4py intracommunicator.
        scheme: "systematic", "stratified" or "multinomial".
        log: Whether these are log-weights.
        rng: As in `clresample.resample`, and the same on all ranks. With None, rank 0 picks a seed.
        queue: The queue to use if the array has none.

    Returns:
        int64 ancestors. Joined, they are those of `clresample.resample` on the joined weights.

    Raises:
        ValueError: A weight on any rank is invalid, or all weights are zero.
    """
    group = as_group(comm)
    with group.together():
        array, name = as_shard(local_weights), scheme_name(scheme)
        engine = group.generator(rng, scheme=name)
        with Call(array, queue=queue, generator_queue=engine.queue) as call:
            ancestors, view = call.result(tuple(array.shape), INT64)
            population = Population(call, group, array, log, name, engine.indexed)
            population.require_weight(group)
            totals, bounds = group.allgather(population.shard.total()), population.bounds
            draws = take_draws(engine, name, bounds[-1])
            cumulative = cumulative_offspring(group, population.shard, totals, bounds, draws)
            routes = Routes(call, group, bounds, int(array.size))
            routes.from_offspring(*cumulative).write_ancestors(view)
    return ancestors


def ess(
    local_weights: ArrayInput,
    comm: Communicator,
    *,
    log: bool = False,
    queue: cl.CommandQueue | None = None,
) -> float:
    """Compute the effective sample size of all the ranks' weights.

    Args:
        local_weights: This rank's shard. Shards are in the order of the ranks, and may be uneven,
            empty or weightless.
        comm: An mpi4py intracommunicator.
        log: Whether these are log-weights.
        queue: The queue to use if the array has none.

    Returns:
        The same float on every rank.

    Raises:
        ValueError: A weight on any rank is invalid, or all weights are zero.
    """
    population, total, squares = _sums(local_weights, comm, log, queue, needs_weight=True)
    return float(ess_from_sums(total, squares, population.bounds[-1]))


def logsumexp(
    local_log_weights: ArrayInput, comm: Communicator, *, queue: cl.CommandQueue | None = None
) -> float:
    """Compute the log of the sum of all the ranks' weights, from their logs.

    Args:
        local_log_weights: This rank's shard, which may be empty.
        comm: An mpi4py intracommunicator.
        queue: The queue to use if the array has none.

    Returns:
        The same float on every rank.

    Raises:
        ValueError: A log-weight on any rank is NaN or +inf.
    """
    population, total, _ = _sums(local_log_weights, comm, True, queue, needs_weight=False)
    return population.log_sum(total)


def _sums(
    local_weights: ArrayInput,
    comm: Communicator,
    log: bool,
    queue: cl.CommandQueue | None,
    needs_weight: bool,
) -> tuple[Population, int, int]:
    """Return the weights of all ranks, with the global sums of them and of their squares."""
    group = as_group(comm)
    with group.together():
        array = as_shard(local_weights)
        with Call(array, queue=queue) as call:
            population = Population(call, group, array, log)
            if needs_weight:
                population.require_weight(group)
            totals, squares = zip(*group.allgather(population.shard.sums()), strict=True)
    return population, sum(totals), sum(squares)
