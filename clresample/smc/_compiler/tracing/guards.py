"""Keeps a draw or a subscript from being a fault where `np.where` drops its result.

Each node gets the condition under which it is used: some alternatives, each a set of the conditions
of `np.where` with the values that they need. Where that fails, its operands become harmless.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import TypeAlias

import numpy as np

from . import graph
from .graph import (
    AND,
    NOT,
    OR,
    WHERE,
    Draw,
    Elementwise,
    Elimination,
    Index,
    Node,
    Positions,
    VectorDraw,
)

_Alternative: TypeAlias = frozenset[tuple[Node, bool]]
_ALWAYS: _Alternative = frozenset()
_MOST_ALTERNATIVES = 8


def guard_unused(results: list[Node]) -> None:
    """Keep a draw or a subscript from raising errors where `np.where` discards its result.

    It gets safe operands there. This mutates the graph.
    """
    order = graph.topological_order(results)
    uses: dict[Node, list[_Alternative]] = defaultdict(list, {each: [_ALWAYS] for each in results})
    risky = set[Node]()  # the nodes that rest on a draw or a subscript
    for node in order:
        if isinstance(node, Draw | Index | Elimination) or not risky.isdisjoint(node.operands):
            risky.add(node)
    for node in filter(risky.__contains__, order[::-1]):
        alternatives = uses[node] = _simplified(uses[node])
        for k, operand in enumerate(node.operands):
            chooses = isinstance(node, graph.Map) and node.op == WHERE and k
            for each in alternatives if operand in risky else ():
                needs = each | {(node.operands[0], k == 1)} if chooses else each
                uses[operand].append(frozenset(_for_operand(node, k, *x) for x in _sorted(needs)))
    for node in order:
        if (
            isinstance(node, Draw | Index | Elimination)
            and node.operands
            and _ALWAYS not in uses[node]
        ):
            # A condition that rests on the node is itself a use of it.
            others = [
                [x for x in _sorted(each) if node not in graph.topological_order([x[0]])]
                for each in uses[node]
            ]
            if all(others):
                _make_harmless(node, _fold(OR, [_all_of(each) for each in others]))
    _any.cache_clear()
    _for_operand.cache_clear()


def _sorted(alternative: _Alternative) -> list[tuple[Node, bool]]:
    return sorted(alternative, key=lambda each: (each[0].serial, each[1]))


def _simplified(alternatives: list[_Alternative]) -> list[_Alternative]:
    """Simplify a condition that is an OR of ANDs.

    If it has too many terms, keep their common part.
    """
    distinct = list(dict.fromkeys(alternatives))
    if _ALWAYS in distinct or len(distinct) > _MOST_ALTERNATIVES:
        return [frozenset.intersection(*distinct)]
    for each in distinct:
        for condition, value in _sorted(each):
            rest = each - {(condition, value)}
            if rest | {(condition, not value)} in distinct:
                return _simplified([rest, *(x for x in distinct if x != each)])
    return [each for each in distinct if not any(other < each for other in distinct)]


@functools.cache
def _for_operand(node: Node, k: int, condition: Node, value: bool) -> tuple[Node, bool]:
    """Translate a condition on a node's entries into a condition on the entries of its operand k.

    Where the entries do not correspond, the new condition is that the old one holds for any entry.
    """
    operand = node.operands[k]
    lengths = zip(condition.shape[::-1], operand.shape[::-1], strict=False)
    fits = len(condition.shape) <= len(operand.shape) and all(a in (1, b) for a, b in lengths)
    entrywise = isinstance(node, graph.Map) and not isinstance(node, VectorDraw)
    if not condition.shape or (entrywise and fits):
        return condition, value
    places = _destinations(node, k)
    if places is None:
        return _any(condition, value), True
    positions = np.broadcast_to(graph.positions_in(condition.shape), node.shape).ravel()
    return graph.take(condition, np.asarray(positions[places])), value


def _destinations(node: Node, k: int) -> Positions | None:
    """Return the position in a node's result that each entry of operand k goes to, or None.

    None means that an entry may go to several.
    """
    operand = node.operands[k]
    if isinstance(node, graph.Assemble):
        return node.targets[k]
    if isinstance(node, graph.Reduce) and not isinstance(node, graph.Accumulate):
        return np.expand_dims(graph.positions_in(node.shape), node.axes)
    if isinstance(node, graph.Take) and len(np.unique(node.positions)) == node.size == operand.size:
        return np.argsort(node.positions, axis=None).reshape(operand.shape)
    return None


@functools.cache
def _any(condition: Node, value: bool) -> Node:
    """Return a node that says whether any entry of a condition has this value."""
    axes = tuple(range(len(condition.shape)))
    return graph.reduced(_all_of([(condition, value)]), axes, OR, 0)


def _fold(op: Elementwise, nodes: list[Node]) -> Node:
    return functools.reduce(lambda a, b: graph.elementwise(op, a, b, boolean=True), nodes)


def _all_of(needs: list[tuple[Node, bool]]) -> Node:
    """Return the graph node for the logical AND of some conditions.

    Each is a pair of a boolean node and the value, true or false, that it must have.
    """
    terms = [x if value else graph.elementwise(NOT, x, boolean=True) for x, value in needs]
    return _fold(AND, terms)


def _make_harmless(node: Draw | Index | Elimination, used: Node) -> None:
    """Where `used` is false, replace a draw's parameters by 1, or a subscript's indices by 0.

    A matrix to eliminate becomes the identity.
    """
    if isinstance(node, Elimination):
        identity = graph.constant(np.eye(node.shape[0], node.shape[1]))
        node.operands = (graph.elementwise(WHERE, _any(used, True), node.operands[0], identity),)
        return
    if isinstance(node, Index):
        extra = len(node.operands[0].shape) - len(node.axes)
        kept, harmless = node.operands[:1], (0.0,) * len(node.axes)
    else:
        extra = int(isinstance(node, VectorDraw) and node.counts)
        kept, harmless = (), (1,) * len(node.operands)
    if extra and used.shape:
        axes = tuple(range(len(node.shape)))[-extra:]
        used = graph.reduced(graph.broadcast_to(used, node.shape), axes, OR, 0)
    masks = [used] * len(harmless)
    if isinstance(node, VectorDraw):
        masks[-1] = graph.take(used, graph.positions_in(used.shape)[..., None])
    changed = zip(masks, node.operands[len(kept) :], harmless, strict=True)
    guarded = (graph.elementwise(WHERE, mask, x, graph.constant(safe)) for mask, x, safe in changed)
    node.operands = (*kept, *guarded)
