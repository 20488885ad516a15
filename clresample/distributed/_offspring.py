"""Settles who has how many offspring, from each rank's sum of weights and a shared generator."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._primitives.rows import INT64, Rows
from .._primitives.scans import running_sums
from .._resampling.classical import Multinomial, Stratified, Systematic, blocks_for_points
from .._resampling.scheme import Scheme, as_scheme
from .._runtime.call import Call, View
from ..random._bits import BitGenerator
from ._group import Group, starts
from ._shard import NO_DRAWS, Shard

_NAMES: dict[Scheme, str] = {
    Systematic(): "systematic",
    Stratified(): "stratified",
    Multinomial(): "multinomial",
}


def scheme_name(scheme: object) -> str:
    chosen = as_scheme(scheme)
    if chosen not in _NAMES:
        raise ValueError(f"{chosen} cannot run across ranks. Use {', '.join(_NAMES.values())}.")
    return _NAMES[chosen]


def take_draws(bits: BitGenerator, scheme: str, size: int) -> BitGenerator:
    """Advance the generator as one device would, and return one that starts at those draws."""
    return bits._split_off(1 if scheme == "systematic" else blocks_for_points(size))


def cumulative_offspring(
    group: Group, shard: Shard, totals: list[int], bounds: list[int], bits: BitGenerator
) -> tuple[Any, int]:
    """A buffer of the shard's n + 1 ends, and the value that stands for slot 0 in it."""
    call, size, sums = shard.call, bounds[-1], starts(totals)
    before, after, total = sums[group.rank], sums[group.rank + 1], sums[-1]
    words = View(call.scratch(8), 0)
    copy.copy(bits)._write_raw(call, words, 2)
    lead = int(call.fetch_now(words.buffer, 1, np.uint64)[0])
    if shard.scheme == "systematic":
        return shard.ends(before, total, size, lead, (*NO_DRAWS, 0)), 0
    if shard.scheme == "stratified":
        first, last = max(size * before // total - 1, 0), size * after // total + 1
        draws = _draws_for(call, bits, first, last + 1)
        return shard.ends(before, total, size, lead, (*draws, 1 + first // 4)), 0
    points = _Points(call, group, bounds, bits)
    origin, n = (lead * points.span >> 64) + 1, shard.rows.n + 1
    positions = shard.ends(before, total, points.span, 0, (*NO_DRAWS, 0))
    reach = [origin + points.span * each // total for each in (before, after)]
    ends = points.count_below(positions, n, origin, reach[0] - 16, reach[1] + 16)
    return ends, group.share(int(call.fetch_now(ends, 1, INT64)[0]))[0]


def _draws_for(call: Call, bits: BitGenerator, first: int, end: int) -> tuple[Any, ...]:
    """The blocks that hold the words of the points [first, end)."""
    return copy.copy(bits).advance(4 + first // 4 * 4)._draws(call, -(-end // 4) - first // 4)


class _Points:
    """Sorted points on a circle, with exponential gaps. Each rank sums those of its own slots."""

    def __init__(self, call: Call, group: Group, bounds: list[int], bits: BitGenerator) -> None:
        self._call, self._bounds, self._bits = call, bounds, bits
        longest = int(np.diff(bounds).max())
        self._program = call.program("distributed/spacings", longest, source=bits._indexed_source)
        self._drawn = -1
        self._gaps, self._sums = (call.scratch(8 * (longest + 32)) for _ in range(2))
        count = self._draw(group.rank)
        own = int(call.fetch_now(self._sums, 1, INT64, 8 * (count - 1))[0]) if count else 0
        self._starts = starts(group.share(own))
        self._up = 62 - self._starts[-1].bit_length()
        self.span = self._starts[-1] << self._up

    def _draw(self, rank: int) -> int:
        """Fill the running sums of the gaps of a rank's slots, and return how many there are."""
        call, (first, end) = self._call, self._bounds[rank : rank + 2]
        if end > first and rank != self._drawn:
            self._drawn, count = rank, end - first // 4 * 4
            drop = max(self._bounds[-1].bit_length() - 35, 0)
            draws = _draws_for(call, self._bits, first, end)
            arguments = *draws, self._gaps, count, drop, 0, 0, None, 0, None
            call.run(
                self._program, ("draw_gaps",), 1, self._program.parts(1, 4 * count), *arguments
            )
            gaps = Rows(call, View(self._gaps, first % 4), 1, end - first, INT64, "integer")
            running_sums(gaps, View(self._sums, 0))
        return end - first

    def count_below(self, positions: Any, n: int, origin: int, low: int, high: int) -> Any:
        """For positions that the origin takes into [low, high], which is within two laps."""
        call, ends, parts = self._call, self._call.scratch(8 * n), self._program.parts(1, 8 * n)
        for lap in 0, 1:
            for rank, before in enumerate(self._bounds[:-1]):
                begin, end = (
                    (x << self._up) + lap * self.span for x in self._starts[rank : rank + 2]
                )
                if begin < high and low <= end and begin < end:
                    segment = self._sums, self._draw(rank), self._up, (begin - origin) % 2**64
                    arguments = *segment, before + lap * self._bounds[-1], positions, n, ends
                    call.run(self._program, ("count_points",), 1, parts, *NO_DRAWS, *arguments)
        return ends
