"""Moves particles to the ranks that hold their offspring."""

from __future__ import annotations

import math
from typing import Any, overload

import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array

from .._ancestry.gather import as_particles, move
from .._ancestry.indices import as_indices, out_of_range
from .._primitives.rows import Rows
from .._runtime.arguments import ArrayInput, as_count
from .._runtime.arrays import BYTE, INT64, NULL, DeviceArray, View
from .._runtime.call import Call
from ._group import MOST_IN_A_SHARD, Communicator, as_group, starts
from ._routes import Routes


# fmt: off
@overload
def redistribute(
    local_particles: Array, ancestors: ArrayInput, comm: Communicator, *,
    queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def redistribute(
    local_particles: ArrayInput, ancestors: Array, comm: Communicator, *,
    queue: cl.CommandQueue | None = None
) -> DeviceArray: ...
@overload
def redistribute(
    local_particles: ArrayLike, ancestors: ArrayLike, comm: Communicator, *,
    queue: cl.CommandQueue | None = None
) -> NDArray[Any]: ...
# fmt: on
def redistribute(
    local_particles: ArrayInput,
    ancestors: ArrayInput,
    comm: Communicator,
    *,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Compute ``particles[ancestors]``, where each rank holds a shard of the particles.

    A particle travels at most once to each rank that needs it, and is copied there on the device.

    Args:
        local_particles: This rank's shard. The dtype and the trailing shape are the same on all
            ranks that hold some.
        ancestors: The global numbers of the particles that this rank wants.
        comm: An mpi4py intracommunicator.
        queue: The queue to use if the arrays have none.

    Returns:
        A particle for each of this rank's ancestors.

    Raises:
        ValueError: On any rank, an ancestor is out of range or the particles have another form.
    """
    group = as_group(comm)
    with group.together():
        particles, indices = as_particles(local_particles), as_indices(ancestors, "ancestors")
        if len(indices.shape) != 1:
            raise ValueError(f"ancestors must have one axis, not shape {indices.shape}. Ravel it.")
        owned = as_count(particles.shape[0], "The number of local particles", MOST_IN_A_SHARD)
        slots = as_count(indices.size, "The number of local ancestors", MOST_IN_A_SHARD)
        shards = group.allgather((owned, (particles.dtype, tuple(particles.shape[1:]))))
        dtype, trailing = layout = max(shards, key=lambda each: each[0] > 0)[1]
        if owned and shards[group.rank][1] != layout:
            raise ValueError(
                f"Particles have dtype {particles.dtype} and shape {particles.shape[1:]}, but "
                f"{dtype} and {trailing} on an earlier rank. Give them one form."
            )
        bounds = starts(each[0] for each in shards)
        with Call(particles, indices, queue=queue) as call:
            result, target = call.result((slots, *trailing), dtype)
            routes = Routes(call, group, bounds, slots)
            if not routes.from_ancestors(call.read(indices, INT64, "the ancestors")):
                raise out_of_range(call, indices, bounds[-1])
            local = call.read(particles, dtype, "the particles") if owned else NULL
            _deliver(
                routes, local._replace(dtype=BYTE), target, dtype.itemsize * math.prod(trailing)
            )
    return result


def _deliver(routes: Routes, local: View, target: View, width: int) -> None:
    """Send and receive particles, as rows of `width` bytes, and copy them to their slots."""
    call, count = routes.call, len(routes.outgoing)

    def gather(indices: View, slots: int, origin: View, n: int, out: View) -> None:
        if slots and width:
            move(call, Rows(indices, 1, slots, "integer"), origin, n, width, out)

    packed = call.empty(count * width, BYTE)
    gather(call.upload(routes.outgoing), count, local, routes.owned, packed)
    leaving = call.fetch(packed, count * width).reshape(count, width)
    received = routes.group.exchange(leaving, routes.counts)[0]
    n, candidates = routes.owned + len(received), local
    if received.size:
        candidates, foreign = call.empty(n * width, BYTE), call.upload(received)
        left, middle = routes.left * width, routes.owned * width
        call.copy(candidates, foreign, left)
        call.copy(candidates.skip(left), local, middle)
        call.copy(candidates.skip(left + middle), foreign.skip(left), received.size - left)
    gather(routes.chosen, routes.slots, candidates, n, target)
