"""Rebuilds particles from their lines of descent (after Jun, Wang and Bouchard-Cote 2012).

A particle is its parent plus draws that its number and the time determine. Each rank keeps the
lines of its own particles, back to a base: a generation with so few live nodes that all ranks hold
their states. The base follows the filter, so neither the lines nor a replay grow with time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.call import Call
from ..smc._population import Inputs, Mover, data
from ._group import Group, starts
from ._routes import Routes
from ._tree import Level, Tree, changes, joined, packed, places, pruned, unpacked

_BASE_SHARE = 8  # a base has at most 1/8 as many particles as a shard


@dataclass(frozen=True)
class Lineage:
    base: Array | None  # planes. Before time 0 there is one particle, without a state.
    numbers: NDArray[Any]  # of the base's particles
    tree: Tree  # its first level is within the base, and its last is the rank's own particles
    spans: tuple[tuple[Inputs, ...], ...]  # the steps that each later level has lived through

    @classmethod
    def begin(cls, own: range) -> Lineage:
        root = Level(np.zeros(1, np.int64), np.zeros(1, np.int32))
        first = Level(np.arange(own.start, own.stop), np.zeros(len(own), np.int32))
        return cls(None, root.numbers, (root, first), ((),))

    def after(self, inputs: Inputs) -> Lineage:
        return replace(self, spans=(*self.spans[:-1], (*self.spans[-1], inputs)))

    def resampled(self, routes: Routes, mover: Mover) -> tuple[Lineage, Array | None]:
        """The lineage of the offspring, and the planes of the foreign particles, if any come."""
        call, group = routes.call, routes.group
        groups = np.split(routes.outgoing, starts(routes.counts)[1:-1])
        came = _trade(
            group,
            [pruned(self.tree, each) if len(each) else None for each in groups],
            len(self.tree),
        )
        foreign = self._replay(call, mover, joined(list(came.values()))) if came else None
        sources = call.fetch_now(data(routes.sources), routes.slots, np.int32)
        new = changes(sources)
        survivors = sources[new] - routes.left
        survivors = survivors[(survivors >= 0) & (survivors < routes.owned)]
        if len(survivors):
            came[group.rank] = pruned(self.tree, survivors)
        offspring = Level(self.tree[-1].numbers, places(new))
        tree = *joined([came[rank] for rank in sorted(came)]), offspring
        grown = replace(self, tree=tree, spans=(*self.spans, ()))
        return grown._rebased(call, group, mover, routes.bounds[-1]), foreign

    def _rebased(self, call: Call, group: Group, mover: Mover, n: int) -> Lineage:
        """Move the base to the latest level that is narrow enough."""
        most = max(n // (_BASE_SHARE * group.size), group.size)
        sizes = np.sum(group.share([len(level.numbers) for level in self.tree[:-1]]), axis=0)
        depth = int(np.count_nonzero(sizes <= most)) - 1
        if depth < 1:
            return self
        trunk = self.tree[: depth + 1]
        others = [None if rank == group.rank else trunk for rank in range(group.size)]
        came = {**_trade(group, others, len(trunk)), group.rank: trunk}
        whole = joined([came[rank] for rank in sorted(came)])
        root = trunk[-1]._replace(parents=np.zeros_like(trunk[-1].parents))
        tree = root, *self.tree[depth + 1 :]
        return Lineage(
            self._replay(call, mover, whole), whole[-1].numbers, tree, self.spans[depth:]
        )

    def _replay(self, outer: Call, mover: Mover, tree: Tree) -> Array:
        """The planes of the tree's last level. Each node is computed once."""
        planes, roots = self.base, np.searchsorted(self.numbers, tree[0].numbers).astype(np.int32)
        for depth, (level, span) in enumerate(zip(tree[1:], self.spans, strict=False)):
            # A call for each level gives its memory back before the next.
            with Call(planes, queue=outer.queue) as call:
                n, numbers = len(level.numbers), call.upload(level.numbers)
                parents = call.upload(level.parents if depth else roots[level.parents])
                origin, planes = planes, mover.new_planes(call, n)
                for inputs in span:
                    mover.move(call, inputs, n, origin, parents, planes, numbers=numbers)
                    origin, parents = planes, None
        assert planes is not None
        outer.follow(list(planes.events))
        return planes


def _trade(group: Group, trees: list[Tree | None], depth: int) -> dict[int, Tree]:
    """Send each rank its tree, if it has one. Returns those that came, by rank."""
    messages = [packed(tree) if tree else np.empty(0, np.int64) for tree in trees]
    received, counts = group.exchange(
        np.concatenate(messages), np.array([len(m) for m in messages])
    )
    pieces = enumerate(np.split(received, starts(counts)[1:-1]))
    return {rank: unpacked(piece, depth) for rank, piece in pieces if len(piece)}
