"""The entries of a traced array, which its views share and assignments change."""

from __future__ import annotations

import numpy as np

from ..c.tokens import LIBRARY_PREFIX
from .context import Untraceable
from .graph import (
    Assemble,
    Elementwise,
    Node,
    Positions,
    as_boolean,
    as_real,
    broadcast_to,
    elementwise,
    positions_in,
    take,
)

_TRUNCATE = Elementwise(f"{LIBRARY_PREFIX}trunc({{0}})", np.trunc)
# What is left of a write that others have partly covered needs a table of its positions. For a read
# of more entries than this, all the writes are made again in order, if they are few.
_LONGEST_TABLE, _MOST_WRITES = 256, 64


class Memory:
    """The storage of a traced array. It records which entry of which node each position holds."""

    def __init__(self, node: Node, integer: bool = False) -> None:
        self.shape, self.boolean, self.integer = node.shape, node.boolean, integer
        self._copied: tuple[Memory, int] | None = None  # from where, after how many writes there
        self._nodes = [node]
        self._entries: Positions | None = None  # (2, size): which node, and where in it
        self._whole: Node | None = node
        self._writes: list[tuple[Positions, Node]] = []  # since the entries were last one node's
        self._version = 0  # counts all the writes

    def act_as_view(self, of: Memory) -> None:
        """Make this copy stand in for a NumPy view of `of`.

        It is valid until `of` is next written to.
        """
        self._copied = of, of._version

    def _require_current(self) -> None:
        """Raise if this copy stands in for a view, and the original has been written to since."""
        if self._copied:
            other, writes = self._copied
            if other._version != writes:
                raise Untraceable(
                    "uses a row that a traced index chose, from an array that has changed since. "
                    "Take the row again, or take a .copy() of it."
                )
            other._require_current()

    def whole(self) -> Node:
        """Return the graph node for the current contents of the whole array."""
        self._require_current()
        self._whole = self._whole or self.read(positions_in(self.shape))
        return self._whole

    def read(self, positions: Positions) -> Node:
        """Return the node of the entries at some flat positions."""
        self._require_current()
        if self._entries is None or not positions.size:
            return take(self._nodes[0], positions)
        which, where = self._entries[:, positions.ravel()]
        sources = np.unique(which)
        if len(sources) == 1:
            return take(self._nodes[sources[0]], where.reshape(positions.shape))
        targets = tuple(np.flatnonzero(which == k) for k in sources)
        covered = any(len(x) < self._nodes[k].size for k, x in zip(sources, targets, strict=True))
        if covered and positions.size > _LONGEST_TABLE and len(self._writes) <= _MOST_WRITES:
            return take(self._replay_writes(), positions)
        parts = [_part(self._nodes[k], where[x]) for k, x in zip(sources, targets, strict=True)]
        shaped = tuple(x.reshape(part.shape) for x, part in zip(targets, parts, strict=True))
        return Assemble(positions.shape, tuple(parts), self.boolean, targets=shaped)

    def _replay_writes(self) -> Node:
        """Merge the recorded writes into one graph node for the whole array."""
        writes = [(positions_in(self.shape), self._nodes[0]), *self._writes]
        parts = tuple(broadcast_to(node, positions.shape) for positions, node in writes)
        whole = Assemble(self.shape, parts, self.boolean, targets=tuple(x for x, _ in writes))
        self._nodes, self._entries, self._writes = [whole], None, []
        return whole

    def write(self, positions: Positions, node: Node) -> None:
        """Assign a node to some flat positions, to whose shape it has to broadcast."""
        if self._entries is None:
            first = positions_in(self.shape).ravel()
            self._entries = np.stack([0 * first, first])
        self._entries[0, positions] = len(self._nodes)
        self._entries[1, positions] = np.broadcast_to(positions_in(node.shape), positions.shape)
        node = as_boolean(node) if self.boolean else as_real(node)
        self._nodes.append(elementwise(_TRUNCATE, node) if self.integer else node)
        self._writes.append((np.array(positions), self._nodes[-1]))
        self._whole, self._version = None, self._version + 1


def _part(node: Node, positions: Positions) -> Node:
    """Select entries of a node, keeping its shape if their number is the same.

    The node can then be computed in place.
    """
    return take(node, positions.reshape(node.shape) if positions.size == node.size else positions)
