"""Computes each particle's cumulative offspring, from the ranks' weights and a shared generator."""

from __future__ import annotations

import numpy as np

from .._primitives.rows import Rows
from .._primitives.scans import running_sums
from .._resampling.classical import blocks_for_points
from .._resampling.scheme import as_scheme, traits
from .._runtime.arrays import INT64, UINT64, View
from .._runtime.commands import Commands
from .._runtime.plans import Grid, pipeline
from ..random._engine import Draws, Engine
from ._group import Group, starts
from ._shard import Shard

_MARGIN = 16  # more than a position on the circle can be off by rounding
_PADDING = 32  # room for the spacings that share the first random block, and for whole vectors


def scheme_name(scheme: object) -> str:
    """Return the name of a scheme's template, or refuse a scheme that cannot run across ranks."""
    chosen = as_scheme(scheme)
    name = traits(chosen).sorted_points
    if name is None:
        raise ValueError(
            f"{chosen} cannot run across ranks. Use systematic, stratified, multinomial."
        )
    return name


def take_draws(engine: Engine, scheme: str, size: int) -> Engine:
    """Reserve a resampling's random numbers, and return a generator that starts at them.

    The original advances as it would on one device.
    """
    return engine.split_off(blocks_for_points(scheme, size))


def cumulative_offspring(
    group: Group, shard: Shard, totals: list[int], bounds: list[int], engine: Engine
) -> tuple[View, int]:
    """Compute the cumulative offspring counts of this rank's n particles, across all ranks.

    Return the n + 1 counts, and the value among them that stands for output 0. `totals` has each
    rank's sum of integer weights, and `bounds` the edges of the shards.
    """
    call, size, sums = shard.call, bounds[-1], starts(totals)
    before, after, total = sums[group.rank], sums[group.rank + 1], sums[-1]
    words = call.empty(1, UINT64)
    engine.copy().write_words(call, words, 2)
    first_draw = int(call.fetch(words, 1)[0])
    if shard.scheme == "systematic":
        return shard.cumulative(before, total, size, first_draw=first_draw), 0
    if shard.scheme == "stratified":
        first, last = max(size * before // total - 1, 0), size * after // total + 1
        draws = {"draws": _draws_for(call, engine, first, last + 1), "skipped": 1 + first // 4}
        return shard.cumulative(before, total, size, first_draw=first_draw, **draws), 0
    points = _Points(call, group, bounds, engine)
    origin = (first_draw * points.span >> 64) + 1
    positions = shard.cumulative(before, total, points.span)
    low, high = (origin + points.span * each // total for each in (before, after))
    low, high = low - _MARGIN, high + _MARGIN
    cumulative = points.count_below(positions, shard.rows.n + 1, origin, low, high)
    return cumulative, group.allgather(int(call.fetch(cumulative, 1)[0]))[0]


def _draws_for(call: Commands, engine: Engine, first: int, end: int) -> Draws:
    """Return the Philox blocks that hold the random words of the points [first, end)."""
    return engine.copy().advance(4 + first // 4 * 4).draws(call, 1, -(-end // 4) - first // 4)


class _Points:
    """The sorted points of multinomial resampling, on a circle of length `span`.

    Their spacings are exponential. Each rank sums the spacings of its slots, and draws another
    rank's again when it needs them.
    """

    def __init__(self, call: Commands, group: Group, bounds: list[int], engine: Engine) -> None:
        self._call, self._bounds, self._engine = call, bounds, engine
        self._longest = int(np.diff(bounds).max())
        self._kernels = pipeline("distributed/sorted_points", generator=engine.indexed)
        self._drawn = -1
        self._spacings, self._sums = (call.empty(self._longest + _PADDING, INT64) for _ in range(2))
        count = self._draw(group.rank)
        local_sum = int(call.fetch(self._sums.skip(count - 1), 1)[0]) if count else 0
        self._starts = starts(group.allgather(local_sum))
        self._shift = 62 - self._starts[-1].bit_length()
        self.span = self._starts[-1] << self._shift

    def _draw(self, rank: int) -> int:
        """Regenerate the sorted points for one rank's outputs, and return their number."""
        call, (first, end) = self._call, self._bounds[rank : rank + 2]
        if end > first and rank != self._drawn:
            self._drawn, count = rank, end - first // 4 * 4
            call.launch(
                self._kernels.only("draw_segment"),
                Grid(1, self._longest, work=4 * count),
                draws=_draws_for(call, self._engine, first, end),
                count=count,
                drop=max(self._bounds[-1].bit_length() - 35, 0),  # a spacing has about 27 bits
                spacings=self._spacings,
            )
            spacings = Rows(self._spacings.skip(first % 4), 1, end - first, "integer")
            running_sums(call, spacings, self._sums)
        return end - first

    def count_below(self, positions: View, n: int, origin: int, low: int, high: int) -> View:
        """Count the points below each position. Plus `origin`, the positions lie in [low, high]."""
        cumulative = self._call.empty(n, INT64)
        for lap in 0, 1:
            for rank, before in enumerate(self._bounds[:-1]):
                begin = (self._starts[rank] << self._shift) + lap * self.span
                end = (self._starts[rank + 1] << self._shift) + lap * self.span
                if begin < high and low <= end and begin < end:
                    self._call.launch(
                        self._kernels.only("count_points"),
                        Grid(1, self._longest, work=8 * n),
                        count=self._draw(rank),
                        sums=self._sums,
                        up=self._shift,
                        start=(begin - origin) % 2**64,
                        before=before + lap * self._bounds[-1],
                        positions=positions,
                        n=n,
                        cumulative=cumulative,
                    )
        return cumulative
