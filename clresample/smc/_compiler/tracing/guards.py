"""Keeps a draw or a subscript from being a fault where `np.where` drops its result.

Each node gets the condition under which it is used: some alternatives, each a set of the conditions
of `np.where` with the values that they need. Where that fails, its operands become harmless.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import TypeAlias

from .graph import (
    WHERE,
    Draw,
    Index,
    Map,
    Node,
    Split,
    in_order,
    known,
    mapped,
    positions_in,
    reduced,
    spread,
    taken,
)

_Alternative: TypeAlias = frozenset[tuple[Node, bool]]
_ALWAYS: _Alternative = frozenset()
_MOST_ALTERNATIVES = 8


def guard(results: list[Node]) -> None:
    """Change the graph in place."""
    order = in_order(results)
    uses: dict[Node, list[_Alternative]] = defaultdict(list, {each: [_ALWAYS] for each in results})
    for node in order[::-1]:
        alternatives = uses[node] = _simplified(uses[node])
        entrywise = isinstance(node, Map) and not isinstance(node, Split)
        for k, operand in enumerate(node.operands):
            chooses = isinstance(node, Map) and node.text == WHERE and k
            for each in alternatives:
                needs = each | {(node.operands[0], k == 1)} if chooses else each
                uses[operand].append(
                    frozenset(_for(operand, entrywise, *x) for x in _listed(needs))
                )
    for node in order:
        if isinstance(node, Draw | Index) and node.operands and _ALWAYS not in uses[node]:
            # A condition that rests on the node is itself a use of it.
            others = [
                [x for x in _listed(each) if node not in in_order([x[0]])] for each in uses[node]
            ]
            if all(others):
                _make_harmless(node, _fold("{0} | {1}", [_all_of(each) for each in others]))
    _any.cache_clear()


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


def _for(operand: Node, entrywise: bool, condition: Node, value: bool) -> tuple[Node, bool]:
    """Keep a condition if it has one entry for each of the operand's, or else ask if any holds."""
    lengths = zip(condition.shape[::-1], operand.shape[::-1], strict=False)
    fits = len(condition.shape) <= len(operand.shape) and all(a in (1, b) for a, b in lengths)
    return (
        (condition, value)
        if not condition.shape or (entrywise and fits)
        else (_any(condition, value), True)
    )


@functools.cache
def _any(condition: Node, value: bool) -> Node:
    return reduced(
        _all_of([(condition, value)]), tuple(range(len(condition.shape))), "{0} | {1}", 0
    )


def _fold(text: str, nodes: list[Node]) -> Node:
    return functools.reduce(lambda a, b: mapped(text, a, b, boolean=True), nodes)


def _all_of(needs: list[tuple[Node, bool]]) -> Node:
    return _fold(
        "{0} & {1}", [x if value else mapped("!{0}", x, boolean=True) for x, value in needs]
    )


def _make_harmless(node: Draw | Index, used: Node) -> None:
    if isinstance(node, Index):
        extra = len(node.operands[0].shape) - len(node.axes)
        kept, harmless = node.operands[:1], (0.0,) * len(node.axes)
    else:
        extra, kept, harmless = int(isinstance(node, Split) and node.counts), (), node.harmless
    if extra and used.shape:
        axes = tuple(range(len(node.shape)))[-extra:]
        used = reduced(spread(used, node.shape), axes, "{0} | {1}", 0)
    masks = [used] * len(harmless)
    if isinstance(node, Split):
        masks[-1] = taken(used, positions_in(used.shape)[..., None])
    changed = zip(masks, node.operands[len(kept) :], harmless, strict=True)
    node.operands = (*kept, *(mapped(WHERE, mask, x, known(safe)) for mask, x, safe in changed))
