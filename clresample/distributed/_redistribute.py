"""Moves particles to the ranks that hold their offspring."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyopencl as cl

from .._ancestry.gather import address, as_particles, move
from .._ancestry.indices import as_indices, out_of_range
from .._primitives.rows import INT32, INT64, Rows
from .._runtime.arguments import as_count
from .._runtime.call import Call, View
from ._group import MOST_IN_A_SHARD, as_group, starts
from ._routes import Routes


def redistribute(
    local_particles: Any, ancestors: Any, comm: Any, *, queue: cl.CommandQueue | None = None
) -> Any:
    """``particles[ancestors]`` for this rank's global ancestors, where each rank has a shard.

    A particle travels at most once to each rank that needs it, and is copied there on the device.
    Particles have any dtype and trailing shape, the same on all ranks that hold some.
    """
    group = as_group(comm)
    with group.together():
        particles, indices = as_particles(local_particles), as_indices(ancestors, "ancestors")
        if len(indices.shape) != 1:
            raise ValueError(f"ancestors must have one axis, not shape {indices.shape}. Ravel it.")
        owned = as_count(particles.shape[0], "The number of local particles", MOST_IN_A_SHARD)
        slots = as_count(indices.size, "The number of local ancestors", MOST_IN_A_SHARD)
        found = group.share((owned, (particles.dtype, tuple(particles.shape[1:]))))
        dtype, trailing = form = max(found, key=lambda each: each[0] > 0)[1]
        if owned and found[group.rank][1] != form:
            raise ValueError(
                f"Particles have dtype {particles.dtype} and shape {particles.shape[1:]}, but "
                f"{dtype} and {trailing} on an earlier rank. Give them one form."
            )
        bounds = starts(each[0] for each in found)
        with Call(particles, indices, queue=queue) as call:
            result, target = call.result((slots, *trailing), dtype)
            routes = Routes(call, group, bounds, slots)
            if not routes.from_ancestors(call.read(indices, INT64, "the ancestors")):
                raise out_of_range(call, indices, bounds[-1])
            own = call.read(particles, dtype, "the particles") if owned else View(None, 0)
            width = dtype.itemsize * math.prod(trailing)
            origin = View(own.buffer, own.offset * dtype.itemsize)
            _deliver(routes, origin, target, width, math.gcd(address(particles), address(result)))
    return result


def _deliver(routes: Routes, own: View, target: View, width: int, alignment: int) -> None:
    """Here particles are rows of bytes."""
    call, count = routes.call, len(routes.outgoing)

    def gather(indices: Any, slots: int, origin: View, n: int, to: View) -> None:
        if slots and width:
            rows = Rows(call, View(indices, 0), 1, slots, INT32, "integer")
            move(rows, origin, to, (n, width), 1, alignment)

    packed = call.scratch(count * width)
    gather(call.upload(routes.outgoing), count, own, routes.owned, View(packed, 0))
    leaving = call.fetch_now(packed, count * width, np.uint8).reshape(count, width)
    received = routes.group.exchange(leaving, routes.counts)[0]
    n, sources = routes.owned + len(received), own
    if received.size:
        sources, foreign = View(call.scratch(n * width), 0), call.upload(received)
        left, middle = routes.left * width, routes.owned * width
        pieces = (foreign, 0, 0, left), (*own, left, middle)
        for buffer, start, place, size in (
            *pieces,
            (foreign, left, left + middle, received.size - left),
        ):
            if size:
                where = {"src_offset": start, "dst_offset": place, "byte_count": size}
                call.enqueue(cl.enqueue_copy, sources.buffer, buffer, **where)
    gather(routes.sources.base_data, routes.slots, sources, n, target)
