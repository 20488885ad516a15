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
    """The recent ancestry of a rank's particles, from which another rank can recompute them.

    It goes back to a generation that all ranks hold, the base, and has the steps since then.
    """

    base: Particles | None  # before time 0 there is one particle, without a state.
    numbers: NDArray[Any]  # of the base's particles
    tree: Tree  # its first level is within the base, and its last is the rank's own particles
    spans: tuple[tuple[StepArguments, ...], ...]  # the steps taken at each level after the first

    @classmethod
    def begin(cls, local: range) -> Lineage:
        """Return the empty ancestry before time 0, for particles with global numbers `local`."""
        root = Level(np.zeros(1, np.int64), np.zeros(1, np.int32))
        first = Level(np.arange(local.start, local.stop), np.zeros(len(local), np.int32))
        return cls(None, root.numbers, (root, first), ((),))

    def after(self, step: StepArguments) -> Lineage:
        """Return the ancestry with one more time step recorded since the last resampling."""
        return replace(self, spans=(*self.spans[:-1], (*self.spans[-1], step)))

    def resampled(self, routes: Routes, propagator: Propagator) -> tuple[Lineage, Particles | None]:
        """Update the ancestry after a resampling, and recompute other ranks' parents here."""
        call, group = routes.call, routes.group
        groups = np.split(routes.outgoing, starts(routes.counts)[1:-1])
        subtrees = [pruned(self.tree, each) if len(each) else None for each in groups]
        trees = _exchange_trees(group, subtrees, len(self.tree))
        foreign = self._replay(call, propagator, joined(list(trees.values()))) if trees else None
        chosen = call.fetch(routes.chosen, routes.slots)
        new = changes(chosen)
        survivors = chosen[new] - routes.left
        survivors = survivors[(survivors >= 0) & (survivors < routes.owned)]
        if len(survivors):
            trees[group.rank] = pruned(self.tree, survivors)
        offspring = Level(self.tree[-1].numbers, places(new))
        tree = *joined([trees[rank] for rank in sorted(trees)]), offspring
        grown = replace(self, tree=tree, spans=(*self.spans, ()))
        return grown._rebased(call, group, propagator, routes.bounds[-1]), foreign

    def _rebased(self, call: Commands, group: Group, propagator: Propagator, n: int) -> Lineage:
        """Shorten the ancestry, by copying the latest small enough generation to all ranks."""
        most = max(n // (_BASE_DIVISOR * group.size), group.size)
        sizes = np.sum(group.allgather([len(level.numbers) for level in self.tree[:-1]]), axis=0)
        depth = int(np.count_nonzero(sizes <= most)) - 1
        if depth < 1:
            return self
        trunk = self.tree[: depth + 1]
        others = [None if rank == group.rank else trunk for rank in range(group.size)]
        trees = {**_exchange_trees(group, others, len(trunk)), group.rank: trunk}
        whole = joined([trees[rank] for rank in sorted(trees)])
        root = trunk[-1]._replace(parents=np.zeros_like(trunk[-1].parents))
        tree = root, *self.tree[depth + 1 :]
        base = self._replay(call, propagator, whole)
        return Lineage(base, whole[-1].numbers, tree, self.spans[depth:])

    def _replay(self, call: Commands, propagator: Propagator, tree: Tree) -> Particles:
        """Recompute the particles at the leaves of an ancestry tree, by replaying the steps."""
        particles = self.base or NO_PARENTS.particles
        roots = np.searchsorted(self.numbers, tree[0].numbers).astype(np.int32)
        for depth, (level, span) in enumerate(zip(tree[1:], self.spans, strict=False)):
            n, identities = len(level.numbers), call.upload(level.numbers)
            ancestors = level.parents if depth else roots[level.parents]
            parents = Parents(particles, call.upload(ancestors))
            particles = propagator.allocate(call, n)
            for step in span:
                propagator.replay(call, step, n, parents, particles, identities)
                parents = Parents(particles)
        return particles


def _exchange_trees(group: Group, trees: list[Tree | None], depth: int) -> dict[int, Tree]:
    """Send `trees[r]` to rank r, unless it is None. Return the trees received, by sender."""
    messages = [packed(tree) if tree else np.empty(0, np.int64) for tree in trees]
    lengths = np.array([len(message) for message in messages])
    received, counts = group.exchange(np.concatenate(messages), lengths)
    pieces = enumerate(np.split(received, starts(counts)[1:-1]))
    return {rank: unpacked(piece, depth) for rank, piece in pieces if len(piece)}
