"""Resampling, and the sums of weights, across ranks."""

from __future__ import annotations

from typing import Any

import pyopencl as cl

from .._primitives.rows import INT64
from .._resampling.scheme import Scheme
from .._runtime.call import Call
from ..random._generator import Seed
from ._group import as_group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._routes import Routes
from ._shard import Joined, as_shard


def resample(
    local_weights: Any,
    comm: Any,
    scheme: Scheme | str = "systematic",
    *,
    log: bool = False,
    rng: Seed,
    queue: cl.CommandQueue | None = None,
) -> Any:
    """An int64 global ancestor for each local particle.

    The shards, which may be uneven, empty or weightless, are in the order of the ranks. Joined, the
    results are those of `clresample.resample` on the joined weights. `scheme` is "systematic",
    "stratified" or "multinomial". `rng` is the same on all ranks; with None, rank 0 picks a seed.
    """
    group = as_group(comm)
    with group.together():
        array, name = as_shard(local_weights), scheme_name(scheme)
        bits = group.generator(rng, scheme=name)
        with Call(array, queue=queue, generator_queue=bits._queue) as call:
            ancestors, view = call.result(tuple(array.shape), INT64)
            joined = Joined(call, group, array, log, name, bits._indexed_source)
            totals, bounds = group.share(joined.shard.total()), joined.bounds
            draws = take_draws(bits, name, bounds[-1])
            ends = cumulative_offspring(group, joined.shard, totals, bounds, draws)
            Routes(call, group, bounds, int(array.size)).from_offspring(*ends).write_ancestors(view)
    return ancestors


def ess(
    local_weights: Any, comm: Any, *, log: bool = False, queue: cl.CommandQueue | None = None
) -> float:
    """The effective sample size of all the ranks' weights."""
    joined, total, squares = _sums(local_weights, comm, log, queue)
    return min(max(total**2 / (squares << 53), 1.0), float(joined.bounds[-1]))


def logsumexp(local_log_weights: Any, comm: Any, *, queue: cl.CommandQueue | None = None) -> float:
    """The log of the sum of all the ranks' weights, from their logs."""
    joined, total, _ = _sums(local_log_weights, comm, True, queue)
    return joined.log_sum(total)


def _sums(
    local_weights: Any, comm: Any, log: bool, queue: cl.CommandQueue | None
) -> tuple[Joined, int, int]:
    group = as_group(comm)
    with group.together():
        array = as_shard(local_weights)
        with Call(array, queue=queue) as call:
            joined = Joined(call, group, array, log)
            totals, squares = zip(*group.share(joined.shard.moments()), strict=True)
    return joined, sum(totals), sum(squares)
