"""The entries of a traced array, which its views share and assignments change."""

from __future__ import annotations

import numpy as np

from .graph import Assemble, Node, Positions, as_boolean, as_real, positions_in, taken


class Memory:
    """Each entry is one of some node's."""

    def __init__(self, node: Node) -> None:
        self.shape, self.boolean = node.shape, node.boolean
        self._nodes = [node]
        self._entries: Positions | None = None  # (2, size): which node, and where in it
        self._whole: Node | None = node

    def whole(self) -> Node:
        self._whole = self._whole or self.read(positions_in(self.shape))
        return self._whole

    def read(self, positions: Positions) -> Node:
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
        self._nodes.append(as_boolean(node) if self.boolean else as_real(node))
        self._whole = None


def _part(node: Node, positions: Positions) -> Node:
    """Keep the node's own shape if that is all of it, so that it can be made in place."""
    return taken(node, positions.reshape(node.shape) if positions.size == node.size else positions)
