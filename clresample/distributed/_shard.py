"""One rank's weights, on the integer scale of the whole population."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._primitives.ordinals import is_invalid, to_log_weights
from .._primitives.rows import Rows
from .._primitives.sums import ONE, to_int
from .._primitives.weights import Weights, as_weights, precision_of
from .._runtime.arguments import AnyArray, as_count, as_flag, as_numbers
from .._runtime.arrays import FLOAT32, FLOAT64, INT64, View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.plans import Scratch
from ..random._engine import WORD
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group, starts


def as_shard(local_weights: object) -> AnyArray:
    """Check a rank's weights, which have one axis and may be empty."""
    array = as_numbers(local_weights, "local_weights")
    if len(array.shape) != 1:
        raise ValueError(f"local_weights must have one axis, not shape {array.shape}. Ravel it.")
    as_count(array.size, "The number of local weights", MOST_IN_A_SHARD)
    return as_weights(array) if array.size else array


def read_maximum(call: Commands, scratch: Scratch) -> int:
    """Wait for the kernel `find_maximum`, and return the largest weight in its integer encoding."""
    return int(call.fetch(scratch.field("maxima"), scratch.plan.chunks).max())


def override_maximum(call: Commands, scratch: Scratch, ordinal: int) -> None:
    """Replace the maximum that `find_maximum` found, for the kernels that follow it."""
    call.fill(scratch.field("maxima"), scratch.plan.chunks, ordinal)


class Halves(NamedTuple):
    """A 128-bit number, as a kernel takes it."""

    low: int
    high: int


class Shard:
    """One rank's weights, which may be none, and the kernels that sum and scan them.

    The kernels are those of kernels/distributed/cumulative.cl.mako.
    """

    def __init__(
        self, call: Commands, rows: Rows, scheme: str = "systematic", generator: str = "philox"
    ) -> None:
        self.call, self.rows, self.scheme = call, rows, scheme
        self._kernels = rows.pipeline("distributed/cumulative", scheme=scheme, generator=generator)
        find_maximum = self._kernels.only("find_maximum")
        self.scratch = call.launch(find_maximum, rows.grid(rows.n), weights=rows)

    def _launch(self, *kernels: str, **arguments: object) -> None:
        rows, chosen = self.rows, self._kernels.only(*kernels)
        self.call.launch(chosen, rows.grid(rows.n), self.scratch, weights=rows, **arguments)

    def sum_tiles(self) -> None:
        """Enqueue the exact sums of the tiles, and their running totals."""
        self._launch("sum_tiles", "carry")

    def total(self) -> int:
        """Sum the tiles, and return the sum of all the integer weights. It waits."""
        self.sum_tiles()
        last = self.scratch.plan.fields["sums"].length - 1
        return to_int(self.call.fetch(self.scratch.field("sums").skip(last), 1)[0])

    def sums(self) -> tuple[int, int]:
        """Wait for, and return, the sums of this rank's integer weights and of their squares."""
        self._launch("sum_powers")
        powers = self.call.fetch(self.scratch.field("powers"), 2 * self.scratch.plan.chunks)
        return sum(map(to_int, powers[::2])), sum(map(to_int, powers[1::2]))

    def cumulative(self, before: int, total: int, size: int, **draws: object) -> View:
        """Enqueue this rank's n + 1 cumulative offspring counts, after `sum_tiles`."""
        out = self.call.empty(self.rows.n + 1, INT64)
        start, whole = (Halves(x & WORD, x >> 64) for x in (before, total))
        self._launch("emit", before=start, total=whole, size=size, cumulative=out, **draws)
        return out


class Population:
    """A user's weights over all the ranks, brought to one precision and one global maximum.

    `shard` is this rank's part, and `bounds` has the edges of all the shards.
    """

    def __init__(self, call: Call, group: Group, array: AnyArray, log: bool, *options: str) -> None:
        log = as_flag(log, "log")
        wide = bool(array.size) and precision_of(array) == FLOAT64
        facts = int(array.size), wide, call.fp64, {"value of log": log}
        sizes, are_wide, have_fp64, settings = zip(*group.allgather(facts), strict=True)
        group.require_same(settings)
        self.bounds = starts(sizes)
        if not 0 < self.bounds[-1] <= MOST_IN_ALL:
            count = self.bounds[-1]
            group.refuse(ValueError(f"The ranks have {count} weights in all. Pass 1 to 2^40."))
        dtype = FLOAT64 if any(are_wide) else FLOAT32
        self._shift, given = 0.0, array
        if dtype == FLOAT64 and log and not all(have_fp64):
            host = call.to_host(array).astype(FLOAT64)
            maxima = group.allgather(float(host[np.isfinite(host)].max(initial=-np.inf)))
            self._shift, dtype = max(maxima) if max(maxima) > -np.inf else 0.0, FLOAT32
            with np.errstate(over="ignore"):
                array = (host - self._shift).astype(dtype)
        view = call.read(array, dtype, "the weights")
        rows = Rows(view, 1, int(array.size), "log" if log else "linear")
        self.shard = Shard(call, rows, *options)
        maximum = read_maximum(call, self.shard.scratch)
        if is_invalid(maximum, dtype, log):
            raise Weights(rows, given).explain(call, 0)
        self._maximum = max(group.allgather(maximum))
        override_maximum(call, self.shard.scratch, self._maximum)

    def require_weight(self, group: Group) -> None:
        """Raise on every rank if all the weights are zero."""
        if self._maximum == 0:
            log = self.shard.rows.kind == "log"
            nothing = "log-weights are -inf" if log else "weights are zero"
            message = f"On every rank, all {nothing}, so there is nothing to draw from."
            group.refuse(ValueError(message))

    def log_sum(self, total: int) -> float:
        """Return the logsumexp of log-weights, given the sum of all the integer weights."""
        if self._maximum == 0:
            return -math.inf
        ordinals = np.array([self._maximum], np.uint64)
        maximum = to_log_weights(ordinals, self.shard.rows.values.dtype).item()
        return float(self._shift + maximum + math.log1p((total - ONE) / ONE))
