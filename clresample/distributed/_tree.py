"""The lines of descent of some particles, back to a generation that every rank holds.

Ancestors are sorted, so lines never cross: at each level, a run of nodes has a run of parents.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Level(NamedTuple):
    """A level of an ancestry tree: the particles between two resamplings with descendants."""

    numbers: NDArray[Any]  # in the whole population, ascending
    parents: NDArray[Any]  # places in the level before, which the first level has none of


Tree: TypeAlias = tuple[Level, ...]  # the oldest level first


def changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark where a sorted array takes a new value."""
    new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=new[1:])
    return new


def places(new: NDArray[Any]) -> NDArray[Any]:
    """Return each entry's index among the distinct values, given the mask from `changes`."""
    return np.cumsum(new, dtype=np.int32) - np.int32(1)


def pruned(tree: Tree, leaves: NDArray[Any]) -> Tree:
    """Return the subtree of the ancestors of `leaves`, ascending indices in the last level."""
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
    """Merge trees whose leaves are in order. Neighbours may share their outermost nodes."""
    if len(trees) == 1:
        return trees[0]
    levels, new_places = [], [np.zeros(len(tree[0].numbers), np.int32) for tree in trees]
    for parts in zip(*trees, strict=True):
        numbers = np.concatenate([part.numbers for part in parts])
        parents = np.concatenate(
            [to[part.parents] for to, part in zip(new_places, parts, strict=True)]
        )
        new = changes(numbers)
        levels.append(Level(numbers[new], parents[new]))
        new_places = np.split(places(new), np.cumsum([len(part.numbers) for part in parts[:-1]]))
    return tuple(levels)


def packed(tree: Tree) -> NDArray[np.int64]:
    """Encode a tree as a message.

    It has the levels' sizes, and then each node's number with a bit for whether its parent differs
    from that of the node before.
    """
    sizes = np.array([len(level.numbers) for level in tree], np.int64)
    return np.concatenate([sizes, *(2 * numbers + changes(parents) for numbers, parents in tree)])


def unpacked(message: NDArray[Any], depth: int) -> Tree:
    """Decode a message from `packed` into a tree of `depth` levels."""
    levels = np.split(message[depth:], np.cumsum(message[: depth - 1]))
    return tuple(Level(nodes >> 1, places(nodes & 1)) for nodes in levels)
