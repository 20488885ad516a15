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

from .._runtime.commands import Commands
from ..smc._models.propagator import NO_PARENTS, Parents, Particles, Propagator, StepArguments
from ._group import Group, starts
from ._routes import Routes
from ._tree import Level, Tree, changes, joined, packed, places, pruned, unpacked

_BASE_DIVISOR = 8  # a base has at most 1/8 as many particles as a shard


@dataclass(frozen=True)
class Lineage:
    base: Particles | None  # before time 0 there is one particle, without a state.
    numbers: NDArray[Any]  # of the base's particles
    tree: Tree  # its first level is within the base, and its last is the rank's own particles
    spans: tuple[
        tuple[StepArguments, ...], ...
    ]  # the steps that each later level has lived through

    @classmethod
    def begin(cls, own: range) -> Lineage:
        root = Level(np.zeros(1, np.int64), np.zeros(1, np.int32))
        first = Level(np.arange(own.start, own.stop), np.zeros(len(own), np.int32))
        return cls(None, root.numbers, (root, first), ((),))

    def after(self, step: StepArguments) -> Lineage:
        return replace(self, spans=(*self.spans[:-1], (*self.spans[-1], step)))

    def resampled(self, routes: Routes, propagator: Propagator) -> tuple[Lineage, Particles | None]:
        """Return the lineage of the offspring, and the foreign particles, if any come."""
        call, group = routes.call, routes.group
        groups = np.split(routes.outgoing, starts(routes.counts)[1:-1])
        came = _trade(
            group,
            [pruned(self.tree, each) if len(each) else None for each in groups],
            len(self.tree),
        )
        foreign = self._replay(call, propagator, joined(list(came.values()))) if came else None
        chosen = call.fetch(routes.chosen, routes.slots)
        new = changes(chosen)
        survivors = chosen[new] - routes.left
        survivors = survivors[(survivors >= 0) & (survivors < routes.owned)]
        if len(survivors):
            came[group.rank] = pruned(self.tree, survivors)
        offspring = Level(self.tree[-1].numbers, places(new))
        tree = *joined([came[rank] for rank in sorted(came)]), offspring
        grown = replace(self, tree=tree, spans=(*self.spans, ()))
        return grown._rebased(call, group, propagator, routes.bounds[-1]), foreign

    def _rebased(self, call: Commands, group: Group, propagator: Propagator, n: int) -> Lineage:
        """Move the base to the latest level that is narrow enough."""
        most = max(n // (_BASE_DIVISOR * group.size), group.size)
        sizes = np.sum(group.allgather([len(level.numbers) for level in self.tree[:-1]]), axis=0)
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
            self._replay(call, propagator, whole), whole[-1].numbers, tree, self.spans[depth:]
        )

    def _replay(self, call: Commands, propagator: Propagator, tree: Tree) -> Particles:
        """Rebuild the particles of the tree's last level. Each node is computed once."""
        particles = self.base or NO_PARENTS.particles
        roots = np.searchsorted(self.numbers, tree[0].numbers).astype(np.int32)
        for depth, (level, span) in enumerate(zip(tree[1:], self.spans, strict=False)):
            n, identities = len(level.numbers), call.upload(level.numbers)
            parents = Parents(
                particles, call.upload(level.parents if depth else roots[level.parents])
            )
            particles = propagator.allocate(call, n)
            for step in span:
                propagator.replay(call, step, n, parents, particles, identities)
                parents = Parents(particles)
        return particles


def _trade(group: Group, trees: list[Tree | None], depth: int) -> dict[int, Tree]:
    """Send each rank its tree, if it has one. Returns those that came, by rank."""
    messages = [packed(tree) if tree else np.empty(0, np.int64) for tree in trees]
    received, counts = group.exchange(
        np.concatenate(messages), np.array([len(m) for m in messages])
    )
    pieces = enumerate(np.split(received, starts(counts)[1:-1]))
    return {rank: unpacked(piece, depth) for rank, piece in pieces if len(piece)}
