"""One rank's weights, on the integer scale of the whole population."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._primitives.keys import from_log_key, is_invalid
from .._primitives.rows import EXACT_SCAN, FLOAT32, FLOAT64, Rows
from .._primitives.weights import Weights, as_weights, is_single
from .._runtime.arguments import AnyArray, as_count, as_flag, as_numbers
from .._runtime.call import Call
from ..random._bits import WORD
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group, starts

NO_DRAWS = (0, 0, 0, None, 0)


def as_shard(local_weights: Any) -> AnyArray:
    array = as_numbers(local_weights, "local_weights")
    if len(array.shape) != 1:
        raise ValueError(f"local_weights must have one axis, not shape {array.shape}. Ravel it.")
    as_count(array.size, "The number of local weights", MOST_IN_A_SHARD)
    return as_weights(array) if array.size else array


class Shard:
    """The kernels of kernels/distributed/ends.cl.mako over a row, which may be empty."""

    def __init__(self, rows: Rows, scheme: str = "systematic", source: str = "philox") -> None:
        self.rows, self.call, self.scheme = rows, rows.call, scheme
        self._program = rows.program("distributed/ends", scheme=scheme, source=source)
        rows.plan(self._program, rows.n)
        self._moments = self.call.scratch(32 * rows.parts)

    def run(self, *stages: str) -> None:
        self.rows.run(self._program, stages, self._moments, 0, 0, 0, 0, *NO_DRAWS, 0, 0, 0, None)

    def total(self) -> int:
        """The sum of the integer weights, after those of its tiles. It waits."""
        self.run(*EXACT_SCAN[1:])
        rows = self.rows
        place = 16 * (2 + rows.parts + self._program.tiles(rows.n))
        return _wide(self.call.fetch_now(rows.arguments[-1], 2, np.uint64, place))

    def moments(self) -> tuple[int, int]:
        """The sums of the integer weights, and of their squares over 2^53. It waits."""
        self.run("sum_moments")
        parts = self.call.fetch_now(self._moments, 4 * self.rows.parts, np.uint64).reshape(-1, 2, 2)
        return sum(map(_wide, parts[:, 0])), sum(map(_wide, parts[:, 1]))

    def ends(self, before: int, total: int, size: int, lead: int, draws: tuple[Any, ...]) -> Any:
        """A buffer of the n + 1 ends, once the tiles have been summed."""
        ends = self.call.scratch(8 * (self.rows.n + 1))
        sums = before & WORD, before >> 64, total & WORD, total >> 64
        self.rows.run(self._program, ("emit",), self._moments, *sums, *draws, size, lead, ends)
        return ends


def _wide(words: Any) -> int:
    return int(words[0]) | int(words[1]) << 64


class Joined:
    """The shards of a user's weights, in one precision and under one top."""

    def __init__(self, call: Call, group: Group, array: AnyArray, log: bool, *options: str) -> None:
        log = as_flag(log, "log")
        wide = bool(array.size) and not is_single(array)
        found = group.share((int(array.size), wide, call.fp64, {"value of log": log}))
        group.require_same([each[3] for each in found])
        self.bounds = starts(each[0] for each in found)
        if not 0 < self.bounds[-1] <= MOST_IN_ALL:
            count = self.bounds[-1]
            group.refuse(ValueError(f"The ranks have {count} weights in all. Pass 1 to 2^40."))
        dtype = FLOAT64 if any(each[1] for each in found) else FLOAT32
        self._shift, given = 0.0, array
        if dtype == FLOAT64 and log and not all(each[2] for each in found):
            host = call.to_host(array).astype(FLOAT64)
            tops = group.share(float(host[np.isfinite(host)].max(initial=-np.inf)))
            self._shift, dtype = max(tops) if max(tops) > -np.inf else 0.0, FLOAT32
            with np.errstate(over="ignore"):
                array = (host - self._shift).astype(dtype)
        view = call.read(array, dtype, "the weights")
        rows = Rows(call, view, 1, int(array.size), dtype, "log" if log else "linear")
        self.shard = Shard(rows, *options)
        self.shard.run("find_tops")
        top = rows.read_top()
        if is_invalid(top, rows):
            raise Weights(call, given, log).explain(0)
        self._top = max(group.share(top))
        if self._top == 0:
            nothing = "log-weights are -inf" if log else "weights are zero"
            group.refuse(
                ValueError(f"On every rank, all {nothing}, so there is nothing to draw from.")
            )
        rows.impose_top(self._top)

    def log_sum(self, total: int) -> float:
        """For log-weights, given the sum of all the integer weights."""
        top = from_log_key(self._top, self.shard.rows)
        return self._shift + top + math.log1p((total - 2**52) / 2**52)
