"""Plans the exchange of particles between ranks after a resampling."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._ancestry.offspring import write_ancestors
from .._primitives.rows import Rows
from .._runtime.arrays import INT32, INT64, View
from .._runtime.commands import Commands
from .._runtime.plans import Grid, pipeline
from ._group import Group, starts


class Candidates(NamedTuple):
    """The kernel argument that says which local and received particles a rank can copy from.

    It is the struct of kernels/distributed/candidates.cl.mako.
    """

    foreign: View
    n_foreign: int
    left: int
    owned: int
    first: int


class Routes:
    """The plan of a distributed resampling: what this rank sends, receives and copies.

    Each output copies a candidate. The candidates are the received particles and the rank's local
    ones, in global order: see kernels/distributed/candidates.cl.mako. `bounds` are the edges of the
    shards. `from_offspring` or `from_ancestors` fills in the routes.
    """

    foreign: NDArray[Any]  # the sorted global numbers of the particles that this rank receives
    outgoing: NDArray[Any]  # the local indices of the particles that it sends, in order of rank
    counts: NDArray[Any]  # how many it sends to each rank

    def __init__(self, call: Commands, group: Group, bounds: list[int], slots: int) -> None:
        self.call, self.group, self.bounds, self.slots = call, group, bounds, slots
        self.first, end = bounds[group.rank : group.rank + 2]
        self.owned = end - self.first
        self.chosen = call.empty(slots, INT32)  # each slot's candidate

    @property
    def left(self) -> int:
        """The number of received particles that come before this rank's shard."""
        return int(np.searchsorted(self.foreign, self.first))

    def from_offspring(self, cumulative: View, zero: int) -> Routes:
        """Work out what to send and receive, from cumulative offspring counts that start at `zero`.

        The senders know the offspring, so each announces a survivor to a rank once, with a count.
        """
        call, low = self.call, zero + self.first
        listed = self._crossings(cumulative, self.owned, low, True).reshape(-1, 3)
        index, begin, end = listed[:, 0], listed[:, 1] - zero, listed[:, 2] - zero
        bounds = np.array(self.bounds)
        firsts = np.searchsorted(end, bounds[:-1], "right")
        stops = np.searchsorted(begin, bounds[1:])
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
            counts, foreign = call.empty(n, INT32), received[:, 1].astype(INT64)
            self._launch("count_copies", foreign, n, cumulative=cumulative, low=low, copies=counts)
            write_ancestors(call, Rows(counts, 1, n, "integer"), self.slots, self.chosen)
        return self

    def from_ancestors(self, ancestors: View) -> Routes | None:
        """Work out what to send and receive from global ancestors.

        Return None if any is out of range. The receivers know their ancestors, and ask for each
        once.
        """
        self.foreign = self._crossings(ancestors, self.slots, self.first, False)
        if np.any(self.foreign[1:] <= self.foreign[:-1]):  # `resample` gives them sorted
            self.foreign = np.unique(self.foreign)
        asked = np.diff(np.searchsorted(self.foreign, self.bounds))
        if asked.sum() < len(self.foreign):
            return None
        wanted = self.foreign - np.repeat(self.bounds[:-1], asked)
        self.outgoing, self.counts = self.group.exchange(wanted.astype(INT32), asked)
        foreign, chosen = self.foreign, self.chosen
        self._launch("find_candidates", foreign, self.slots, ancestors=ancestors, chosen=chosen)
        return self

    def write_ancestors(self, out: View) -> None:
        """Write the global number of each slot's ancestor."""
        self._launch("find_numbers", self.foreign, self.slots, chosen=self.chosen, ancestors=out)

    def _launch(self, kernel: str, foreign: NDArray[Any], n: int, **arguments: object) -> None:
        uploaded = self.call.upload(foreign)
        candidates = Candidates(uploaded, len(foreign), self.left, self.owned, self.first)
        kernels, grid = pipeline("distributed/candidates", kernel), Grid(1, n, work=3 * n)
        self.call.launch(kernels, grid, candidates=candidates, n=n, **arguments)

    def _crossings(self, values: View, n: int, low: int, intervals: bool) -> NDArray[Any]:
        """List the ancestors, or intervals of offspring, that reach outside this rank's shard.

        kernels/distributed/crossings.cl.mako gives the format. This waits for the device twice.
        """
        call, width = self.call, 3 if intervals else 1
        kernels, grid = pipeline("distributed/crossings", intervals=intervals), Grid(1, n, work=n)
        shard = {"values": values, "n": n, "low": low, "high": low + self.owned}
        scratch = call.launch(kernels.only("count_crossings"), grid, **shard)
        places = starts(call.fetch(scratch.field("counts"), scratch.plan.chunks))
        listed = call.empty(width * places[-1], INT64)
        if places[-1]:
            begins = call.upload(np.array(places, INT64))
            call.launch(kernels.only("list_crossings"), grid, **shard, starts=begins, listed=listed)
        return call.fetch(listed, width * places[-1])
