"""The lines of descent of some particles, back to a generation that every rank holds.

Ancestors are sorted, so lines never cross: at each level, a run of nodes has a run of parents.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Level(NamedTuple):
    """The nodes between two resamplings. Only those with a descendant in the tree are kept."""

    numbers: NDArray[Any]  # in the whole population, ascending
    parents: NDArray[Any]  # places in the level before, which the first level has none of


Tree: TypeAlias = tuple[Level, ...]  # the oldest level first


def changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark where a sorted array takes a new value."""
    new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=new[1:])
    return new


def places(new: NDArray[Any]) -> NDArray[Any]:
    """Return each entry's place among the distinct values, given where they change."""
    return np.cumsum(new, dtype=np.int32) - np.int32(1)


def pruned(tree: Tree, leaves: NDArray[Any]) -> Tree:
    """Keep the lines of some nodes of the last level, given by their ascending places."""
    levels: list[Level] = []
    for depth in reversed(range(len(tree))):
        numbers, parents = tree[depth]
        if len(leaves) == len(numbers):
            return *tree[: depth + 1], *reversed(levels)  # nothing dies from here back
        above = parents[leaves]
        new = changes(above)
        levels.append(Level(numbers[leaves], places(new)))
        leaves = above[new]
    return tuple(reversed(levels))


def joined(trees: Sequence[Tree]) -> Tree:
    """Unite trees whose leaves are in order. Neighbours may share their outermost nodes."""
    if len(trees) == 1:
        return trees[0]
    levels, moved = [], [np.zeros(len(tree[0].numbers), np.int32) for tree in trees]
    for parts in zip(*trees, strict=True):
        numbers = np.concatenate([part.numbers for part in parts])
        parents = np.concatenate([to[part.parents] for to, part in zip(moved, parts, strict=True)])
        new = changes(numbers)
        levels.append(Level(numbers[new], parents[new]))
        moved = np.split(places(new), np.cumsum([len(part.numbers) for part in parts[:-1]]))
    return tuple(levels)


def packed(tree: Tree) -> NDArray[np.int64]:
    """List the levels' sizes, then each node's number with a bit for whether its parent is new."""
    sizes = np.array([len(level.numbers) for level in tree], np.int64)
    return np.concatenate([sizes, *(2 * numbers + changes(parents) for numbers, parents in tree)])


def unpacked(message: NDArray[Any], depth: int) -> Tree:
    levels = np.split(message[depth:], np.cumsum(message[: depth - 1]))
    return tuple(Level(nodes >> 1, places(nodes & 1)) for nodes in levels)
