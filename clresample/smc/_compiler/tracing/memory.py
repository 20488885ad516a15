"""The entries of a traced array, which its views share and assignments change."""

from __future__ import annotations

import numpy as np

from ..c.tokens import OURS
from .graph import (
    Assemble,
    Node,
    Positions,
    Untraceable,
    as_boolean,
    as_real,
    mapped,
    positions_in,
    taken,
)


class Memory:
    """Each entry is one of some node's."""

    def __init__(self, node: Node, integer: bool = False) -> None:
        self.shape, self.boolean, self.integer = node.shape, node.boolean, integer
        self._copied: tuple[Memory, int] | None = None  # from where, after how many writes there
        self._nodes = [node]
        self._entries: Positions | None = None  # (2, size): which node, and where in it
        self._whole: Node | None = node

    def stand_for_a_view(self, of: Memory) -> None:
        """A copy can do so until the other is next written to."""
        self._copied = of, len(of._nodes)

    def _require_current(self) -> None:
        if self._copied:
            other, writes = self._copied
            if len(other._nodes) != writes:
                raise Untraceable(
                    "uses a row that a traced index chose, from an array that has changed since. "
                    "Take the row again, or take a .copy() of it."
                )
            other._require_current()

    def whole(self) -> Node:
        self._require_current()
        self._whole = self._whole or self.read(positions_in(self.shape))
        return self._whole

    def read(self, positions: Positions) -> Node:
        self._require_current()
        if self._entries is None or not positions.size:
            return taken(self._nodes[0], positions)
        which, where = self._entries[:, positions.ravel()]
        sources = np.unique(which)
        if len(sources) == 1:
            return taken(self._nodes[sources[0]], where.reshape(positions.shape))
        targets = tuple(np.flatnonzero(which == k) for k in sources)
        parts = [_part(self._nodes[k], where[x]) for k, x in zip(sources, targets, strict=True)]
        shaped = tuple(x.reshape(part.shape) for x, part in zip(targets, parts, strict=True))
        return Assemble(positions.shape, tuple(parts), self.boolean, targets=shaped)

    def write(self, positions: Positions, node: Node) -> None:
        """The node has to broadcast to the positions."""
        if self._entries is None:
            first = positions_in(self.shape).ravel()
            self._entries = np.stack([0 * first, first])
        self._entries[0, positions] = len(self._nodes)
        self._entries[1, positions] = np.broadcast_to(positions_in(node.shape), positions.shape)
        node = as_boolean(node) if self.boolean else as_real(node)
        self._nodes.append(mapped(f"{OURS}trunc({{0}})", node) if self.integer else node)
        self._whole = None


def _part(node: Node, positions: Positions) -> Node:
    """Keep the node's own shape if that is all of it, so that it can be made in place."""
    return taken(node, positions.reshape(node.shape) if positions.size == node.size else positions)
