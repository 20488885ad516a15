"""Which particles go to which ranks, and which of its sources each slot of a rank then copies."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._ancestry.offspring import expand
from .._primitives.rows import INT32, INT64, Rows
from .._runtime.call import Call, View
from ._group import Group, starts


class Routes:
    """The sources are those of kernels/distributed/sources.cl.mako. `bounds` are of the shards."""

    foreign: NDArray[Any]  # the sorted numbers of the particles that come
    outgoing: NDArray[Any]  # the local indices of those that go, by rank,
    counts: NDArray[Any]  # and how many go to each

    def __init__(self, call: Call, group: Group, bounds: list[int], slots: int) -> None:
        self.call, self.group, self.bounds, self.slots = call, group, bounds, slots
        self.first, end = bounds[group.rank : group.rank + 2]
        self.owned = end - self.first
        self.sources = call.new_array((slots,), INT32)

    @property
    def left(self) -> int:
        return int(np.searchsorted(self.foreign, self.first))

    def from_offspring(self, ends: Any, zero: int) -> Routes:
        """Senders know their offspring, so each tells a rank of a survivor once, with a count."""
        call, low = self.call, zero + self.first
        listed = self._crossings(View(ends, 0), self.owned, low, True).reshape(-1, 3)
        index, begin, end = listed[:, 0], listed[:, 1] - zero, listed[:, 2] - zero
        bounds = np.array(self.bounds)
        firsts, stops = (
            np.searchsorted(end, bounds[:-1], "right"),
            np.searchsorted(begin, bounds[1:]),
        )
        self.counts = np.where(np.diff(bounds) > 0, stops - firsts, 0)
        self.counts[self.group.rank] = 0
        ranks = np.repeat(np.arange(self.group.size), self.counts)
        rows = np.arange(len(ranks)) + (firsts - starts(self.counts)[:-1])[ranks]
        copies = np.minimum(end[rows], bounds[ranks + 1]) - np.maximum(begin[rows], bounds[ranks])
        self.outgoing = index[rows].astype(INT32)
        message = np.column_stack([self.outgoing, copies.astype(INT32)])
        received, coming = self.group.exchange(message, self.counts)
        self.foreign = received[:, 0] + np.repeat(bounds[:-1], coming)
        if self.slots:
            n = self.owned + len(received)
            counts = call.scratch(4 * n)
            self._run("count_copies", received[:, 1].astype(INT64), n, counts, View(ends, 0), low)
            offspring = Rows(call, View(counts, 0), 1, n, INT32, "integer")
            expand(offspring, self.slots, View(self.sources.base_data, 0))
        return self

    def from_ancestors(self, ancestors: View) -> Routes | None:
        """Receivers know their ancestors, and ask for each once. None if any is out of range."""
        self.foreign = self._crossings(ancestors, self.slots, self.first, False)
        if np.any(self.foreign[1:] <= self.foreign[:-1]):  # `resample` gives them sorted
            self.foreign = np.unique(self.foreign)
        asked = np.diff(np.searchsorted(self.foreign, self.bounds))
        if asked.sum() < len(self.foreign):
            return None
        wanted = self.foreign - np.repeat(self.bounds[:-1], asked)
        self.outgoing, self.counts = self.group.exchange(wanted.astype(INT32), asked)
        self._run("find_sources", self.foreign, self.slots, self.sources.base_data, ancestors)
        return self

    def write_ancestors(self, out: View) -> None:
        self._run("find_numbers", self.foreign, self.slots, self.sources.base_data, out)

    def _run(
        self, stage: str, foreign: NDArray[Any], n: int, narrow: Any, broad: View, low: int = 0
    ) -> None:
        program = self.call.program("distributed/sources", n)
        sources = self.call.upload(foreign), len(foreign), self.left, self.owned, self.first
        self.call.run(
            program, (stage,), 1, program.parts(1, 3 * n), *sources, n, narrow, *broad, low
        )

    def _crossings(self, values: View, n: int, low: int, intervals: bool) -> NDArray[Any]:
        call, stages, width = self.call, ("list_crossings",), 3 if intervals else 1
        program = call.program("distributed/crossings", n, intervals=intervals)
        parts, arguments = program.parts(1, n), (*values, n, low, low + self.owned)
        counts = call.scratch(8 * parts)
        call.run(program, stages, 1, parts, *arguments, counts, None)
        places = starts(call.fetch_now(counts, parts, INT64))
        listed = call.scratch(8 * width * places[-1])
        if places[-1]:
            call.run(
                program, stages, 1, parts, *arguments, call.upload(np.array(places, INT64)), listed
            )
        return call.fetch_now(listed, width * places[-1], INT64)
