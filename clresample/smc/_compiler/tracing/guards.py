"""Keeps a draw or a subscript from being a fault where `np.where` drops its result.

Each node gets the condition under which it is used: some alternatives, each a set of the conditions
of `np.where` with the values that they need. Where that fails, its operands become harmless.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import TypeAlias

import numpy as np

from .graph import (
    AND,
    NOT,
    OR,
    WHERE,
    Accumulate,
    Assemble,
    Draw,
    Elementwise,
    Index,
    Map,
    Node,
    Positions,
    Reduce,
    Take,
    VectorDraw,
    broadcast_to,
    constant,
    elementwise,
    positions_in,
    reduced,
    take,
    topological_order,
)

_Alternative: TypeAlias = frozenset[tuple[Node, bool]]
_ALWAYS: _Alternative = frozenset()
_MOST_ALTERNATIVES = 8


def guard_unused(results: list[Node]) -> None:
    """Change the graph in place."""
    order = topological_order(results)
    uses: dict[Node, list[_Alternative]] = defaultdict(list, {each: [_ALWAYS] for each in results})
    risky = set[Node]()  # the nodes that rest on a draw or a subscript
    for node in order:
        if isinstance(node, Draw | Index) or not risky.isdisjoint(node.operands):
            risky.add(node)
    for node in filter(risky.__contains__, order[::-1]):
        alternatives = uses[node] = _simplified(uses[node])
        for k, operand in enumerate(node.operands):
            chooses = isinstance(node, Map) and node.op == WHERE and k
            for each in alternatives if operand in risky else ():
                needs = each | {(node.operands[0], k == 1)} if chooses else each
                uses[operand].append(frozenset(_for(node, k, *x) for x in _listed(needs)))
    for node in order:
        if isinstance(node, Draw | Index) and node.operands and _ALWAYS not in uses[node]:
            # A condition that rests on the node is itself a use of it.
            others = [
                [x for x in _listed(each) if node not in topological_order([x[0]])]
                for each in uses[node]
            ]
            if all(others):
                _make_harmless(node, _fold(OR, [_all_of(each) for each in others]))
    _any.cache_clear()
    _for.cache_clear()


def _listed(alternative: _Alternative) -> list[tuple[Node, bool]]:
    return sorted(alternative, key=lambda each: (each[0].serial, each[1]))


def _simplified(alternatives: list[_Alternative]) -> list[_Alternative]:
    found = list(dict.fromkeys(alternatives))
    if _ALWAYS in found or len(found) > _MOST_ALTERNATIVES:
        return [frozenset.intersection(*found)]
    for each in found:
        for condition, value in _listed(each):
            if each - {(condition, value)} | {(condition, not value)} in found:
                return _simplified([each - {(condition, value)}, *(x for x in found if x != each)])
    return [each for each in found if not any(other < each for other in found)]


@functools.cache
def _for(node: Node, k: int, condition: Node, value: bool) -> tuple[Node, bool]:
    """Turn a condition on a node's entries into one on its operand's, or else ask if any holds."""
    operand = node.operands[k]
    lengths = zip(condition.shape[::-1], operand.shape[::-1], strict=False)
    fits = len(condition.shape) <= len(operand.shape) and all(a in (1, b) for a, b in lengths)
    entrywise = isinstance(node, Map) and not isinstance(node, VectorDraw)
    if not condition.shape or (entrywise and fits):
        return condition, value
    places = _destinations(node, k)
    if places is None:
        return _any(condition, value), True
    own = np.broadcast_to(positions_in(condition.shape), node.shape).ravel()
    return take(condition, np.asarray(own[places])), value


def _destinations(node: Node, k: int) -> Positions | None:
    """Return where in the node each entry of its operand ends up, if that is one place."""
    operand = node.operands[k]
    if isinstance(node, Assemble):
        return node.targets[k]
    if isinstance(node, Reduce) and not isinstance(node, Accumulate):
        return np.expand_dims(positions_in(node.shape), node.axes)
    if isinstance(node, Take) and len(np.unique(node.positions)) == node.size == operand.size:
        return np.argsort(node.positions, axis=None).reshape(operand.shape)
    return None


@functools.cache
def _any(condition: Node, value: bool) -> Node:
    return reduced(_all_of([(condition, value)]), tuple(range(len(condition.shape))), OR, 0)


def _fold(op: Elementwise, nodes: list[Node]) -> Node:
    return functools.reduce(lambda a, b: elementwise(op, a, b, boolean=True), nodes)


def _all_of(needs: list[tuple[Node, bool]]) -> Node:
    return _fold(AND, [x if value else elementwise(NOT, x, boolean=True) for x, value in needs])


def _make_harmless(node: Draw | Index, used: Node) -> None:
    if isinstance(node, Index):
        extra = len(node.operands[0].shape) - len(node.axes)
        kept, harmless = node.operands[:1], (0.0,) * len(node.axes)
    else:
        extra, kept, harmless = (
            int(isinstance(node, VectorDraw) and node.counts),
            (),
            (1,) * len(node.operands),
        )
    if extra and used.shape:
        axes = tuple(range(len(node.shape)))[-extra:]
        used = reduced(broadcast_to(used, node.shape), axes, OR, 0)
    masks = [used] * len(harmless)
    if isinstance(node, VectorDraw):
        masks[-1] = take(used, positions_in(used.shape)[..., None])
    changed = zip(masks, node.operands[len(kept) :], harmless, strict=True)
    node.operands = (
        *kept,
        *(elementwise(WHERE, mask, x, constant(safe)) for mask, x, safe in changed),
    )
