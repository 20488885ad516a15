"""Writes a graph as a snippet, with an origin for each line.

An operation on arrays is a loop. An array that is used once is never stored: its entries are worked
out in the loop that uses them.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..c.tokens import LIBRARY_PREFIX
from ..description import Origin
from .graph import (
    COPY,
    Accumulate,
    Argument,
    Assemble,
    Cholesky,
    Constant,
    Draw,
    Index,
    Map,
    Node,
    Positions,
    Reduce,
    Shape,
    Take,
    VectorDraw,
    topological_order,
)

MOST_OPERATIONS, MOST_STORED, MOST_CONSTANTS = 20_000, 2**16, 16_000
# A `Map` longer than the first of these is worked out again for each use, to save memory. Up to the
# second length, it is stored all the same if it would be written out more than so many times.
_LONGEST_SHARED, _LONGEST_STORED, _MOST_COPIES = 1024, 2**14, 3
_DEEPEST = 50  # operations in one loop

Subscripts: TypeAlias = tuple[str, ...]  # an expression of C for each axis


class Result(NamedTuple):
    target: Argument | None  # None for what is returned
    node: Node  # of the target's shape
    assignment: str = "="


class TooLarge(Exception):
    """Its arguments are a node, and what to say of its line."""


def _literal(value: float, boolean: bool = False) -> str:
    if boolean:
        return "(0 == 0)" if value else "(0 != 0)"
    text = (
        repr(abs(float(value))) if math.isfinite(value) else "NAN" if value != value else "INFINITY"
    )
    return f"(-{text})" if math.copysign(1, value) < 0 else text


def _linear(start: int, steps: list[int], subscripts: Subscripts) -> str:
    terms = [
        x if step == 1 else f"{step} * {x}"
        for step, x in zip(steps, subscripts, strict=True)
        if step and x != "0"
    ]
    parts = [*([str(start)] if start or not terms else []), *terms]
    return parts[0] if len(parts) == 1 and " " not in parts[0] else f"({' + '.join(parts)})"


def _flat(shape: Shape, subscripts: Subscripts) -> str:
    return _linear(0, [math.prod(shape[k + 1 :]) for k in range(len(shape))], subscripts)


def _steps(positions: Positions, period: int = 0) -> tuple[int, list[int]] | None:
    """Return the first position and a step for each axis, if those give all, modulo any period."""
    first = int(positions.flat[0])
    steps = [
        int(np.take(positions, min(1, n - 1), k).flat[0]) - first
        for k, n in enumerate(positions.shape)
    ]
    steps = [step % period for step in steps] if period else steps
    grids: tuple[Positions, ...] = np.indices(positions.shape, sparse=True)
    expected = np.asarray(first + sum(step * x for step, x in zip(steps, grids, strict=True)))
    right = np.all(positions == (expected % period if period else expected))
    return (first, steps) if right and expected.max() < 2**31 else None


def _by_axis(take: Take) -> list[tuple[int, list[int]]] | None:
    """Return `_steps` for each axis of the operand, if the take is a slice or a transposition."""
    shape = take.operands[0].shape
    if not take.size or not shape:
        return []
    found = [_steps(np.asarray(each)) for each in np.unravel_index(take.positions, shape)]
    return None if None in found else [each for each in found if each]


def _broadcast(shape: Shape, subscripts: Subscripts) -> Subscripts:
    own = subscripts[len(subscripts) - len(shape) :]
    return tuple("0" if length == 1 else each for length, each in zip(shape, own, strict=True))


class Writer:
    def __init__(self, results: list[Result]) -> None:
        self.lines: list[tuple[str, Origin]] = []
        self._names = (f"clr_v{k}" for k in itertools.count())
        self._arrays: dict[Node, str] = {}  # of those that are stored
        self._entries: ChainMap[tuple[Node, Subscripts], str] = ChainMap()  # in scope
        self._numbers = Counter[str]()
        order = topological_order(each.node for each in results)
        if len(order) > MOST_OPERATIONS:
            raise TooLarge(
                order[-1],
                f"ends more than {MOST_OPERATIONS:,} operations. Use arrays in place of loops.",
            )
        self._axes = {node: _by_axis(node) for node in order if isinstance(node, Take)}
        self._tables: dict[tuple[object, ...], str] = {}
        self._spare: dict[tuple[bool, Shape], list[str]] = defaultdict(list)  # arrays to use again
        stored = self._choose_stored(order, results)
        self._reusable = {x for x in _varying(order) & stored if x.size > _LONGEST_SHARED}
        ends = _last_uses(order, results, stored)
        for node in order:
            if node in stored:
                self._store(node)
                for each in filter(self._reusable.__contains__, ends[node]):
                    self._spare[each.boolean, each.shape].append(self._arrays[each])
        self._finish(results, stored)

    def _choose_stored(self, order: list[Node], results: list[Result]) -> set[Node]:
        """Choose numbers, arrays that are made whole, and those whose entries are read again."""
        reads, addressed, stored = Counter(each.node for each in results), set[Node](), set[Node]()
        depths, copies = Counter[Node](), reads.copy()
        for node in order[::-1]:
            again = reads[node] > 1
            cheap = isinstance(node, Take) or (
                type(node) is Map
                and node.size
                > (_LONGEST_SHARED if copies[node] <= _MOST_COPIES else _LONGEST_STORED)
            )
            whole = (
                isinstance(node, Assemble | Accumulate | VectorDraw | Cholesky) or not node.shape
            )
            if not isinstance(node, Argument | Constant) and (
                whole or node in addressed or (again and not cheap) or depths[node] > _DEEPEST
            ):
                stored.add(node)
                again, depths[node], copies[node] = False, 0, 1
            for k, operand in enumerate(node.operands):
                reads[operand] += 2 if again or _repeats(node, k) else 1
                depths[operand] = max(depths[operand], depths[node] + 1)
                copies[operand] += copies[node]
            irregular = isinstance(node, Take) and self._axes[node] is None
            if irregular or isinstance(node, Index | Cholesky):
                addressed.add(node.operands[0])
        return stored

    def _line(self, text: str, node: Node) -> None:
        self.lines.append((text, node.origin))

    def _count(self, kind: str, node: Node, count: int, most: int, advice: str) -> None:
        self._numbers[kind] += count
        if self._numbers[kind] > most:
            raise TooLarge(node, f"takes the function past {most:,} {kind}. {advice}")

    def _declare(self, node: Node, shape: Shape) -> str:
        if node in self._reusable and shape == node.shape and self._spare[node.boolean, shape]:
            return self._spare[node.boolean, shape].pop()
        name, type = next(self._names), "bool" if node.boolean else "real"
        self._count("stored entries", node, math.prod(shape), MOST_STORED, "Use smaller arrays.")
        self._line(f"{type} {name}{''.join(f'[{max(n, 1)}]' for n in shape)};", node)
        return name

    def _table(self, node: Node, type: str, shape: Shape, values: list[str]) -> str:
        if (key := (type, shape, *values)) in self._tables:
            return self._tables[key]
        name = self._tables[key] = next(self._names)
        self._count("constants", node, len(values), MOST_CONSTANTS, "Make large arrays parameters.")
        lengths = "".join(f"[{max(n, 1)}]" for n in shape)
        self.lines.insert(
            0, (f"const {type} {name}{lengths} = {{{', '.join(values) or 0}}};", node.origin)
        )
        return name

    @contextlib.contextmanager
    def _loops(self, shape: Shape, node: Node) -> Iterator[Subscripts]:
        counters = tuple("0" if length == 1 else next(self._names) for length in shape)
        heads = [
            f"for (int {x} = 0; {x} < {n}; {x}++) "
            for x, n in zip(counters, shape, strict=True)
            if n != 1
        ]
        self._line(f"{''.join(heads)}{{", node)
        self._entries = self._entries.new_child()
        yield counters
        self._entries = self._entries.parents
        self._line("}", node)

    def _named(self, text: str, node: Node) -> str:
        name = next(self._names)
        self._line(f"const {'bool' if node.boolean else 'real'} {name} = {text};", node)
        return name

    def _element(self, node: Node, subscripts: Subscripts) -> str:
        """For an array that is in memory."""
        if isinstance(node, Constant) and node not in self._arrays:
            values = [_literal(x) for x in node.values.flat]
            self._arrays[node] = self._table(
                node, "bool" if node.boolean else "real", node.shape, values
            )
        name = node.name if isinstance(node, Argument) else self._arrays[node]
        return name + "".join(f"[{each}]" for each in subscripts)

    def _position(self, positions: Positions, subscripts: Subscripts, node: Node) -> str:
        found = _steps(positions) if positions.size else (0, [0] * positions.ndim)
        if found:
            return _linear(*found, subscripts)
        for axis in range(positions.ndim):  # a table needs no axis along which it is constant
            if np.all(positions == (first := np.take(positions, [0], axis))):
                positions = first
        subscripts, period = _broadcast(positions.shape, subscripts), int(positions.max()) + 1
        if found := _steps(positions, period):  # as from np.roll
            return f"({_linear(*found, subscripts)} % {period})"
        table = self._table(node, "int", (positions.size,), list(map(str, positions.flat)))
        return f"{table}[{_flat(positions.shape, subscripts)}]"

    def _at(self, node: Node, positions: Positions, subscripts: Subscripts) -> str:
        """The same, at flat positions."""
        by_axis = (
            np.unravel_index(positions, node.shape)
            if positions.size
            else [positions] * len(node.shape)
        )
        return self._element(
            node, tuple(self._position(np.asarray(x), subscripts, node) for x in by_axis)
        )

    def _entry(self, node: Node, subscripts: Subscripts) -> str:
        subscripts = _broadcast(node.shape, subscripts)
        if isinstance(node, Constant) and node.size and len(set(map(repr, node.values.flat))) == 1:
            return _literal(node.values.flat[0], node.boolean)
        if isinstance(node, Argument | Constant) or node in self._arrays:
            return self._element(node, subscripts)
        if (node, subscripts) not in self._entries:
            self._entries[node, subscripts] = self._work_out(node, subscripts)
        return self._entries[node, subscripts]

    def _work_out(self, node: Node, subscripts: Subscripts) -> str:
        advice = "Use fewer operations on arrays of over 16,384 entries."
        self._count("expressions", node, 1, (_MOST_COPIES + 1) * MOST_OPERATIONS, advice)
        first = node.operands[0] if node.operands else node
        if isinstance(node, Take):
            axes = self._axes[node]
            if axes is None:
                return self._named(self._at(first, node.positions, subscripts), node)
            entry = self._entry(
                first, tuple(_linear(*x, subscripts) for x in axes) or ("0",) * len(first.shape)
            )
            # A number counts as stored, so it must outlive a change to the state that it is from.
            return entry if node.shape else self._named(entry, node)
        if isinstance(node, Index):
            front = len(node.shape) - len(first.shape) + len(node.axes)
            indices = {
                k: self._entry(x, subscripts[:front])
                for k, x in zip(node.axes, node.operands[1:], strict=True)
            }
            rest = iter(subscripts[front:])
            return self._named(
                self._element(
                    first, tuple(indices.get(k) or next(rest) for k in range(len(first.shape)))
                ),
                node,
            )
        if isinstance(node, Reduce):
            return self._fold(node, subscripts)
        assert isinstance(node, Map)
        return self._named(
            node.op.text.format(*(self._entry(x, subscripts) for x in node.operands)), node
        )

    def _fold(self, node: Reduce, outer: Subscripts) -> str:
        name, (operand,) = next(self._names), node.operands
        self._line(f"{'bool' if node.boolean else 'real'} {name} = {_literal(node.start)};", node)
        with self._loops(tuple(operand.shape[k] for k in node.axes), node) as inner:
            sources = iter(outer), iter(inner)
            subscripts = tuple(next(sources[k in node.axes]) for k in range(len(operand.shape)))
            self._line(
                f"{name} = {node.op.text.format(name, self._entry(operand, subscripts))};", node
            )
            if isinstance(node, Accumulate):
                self._line(f"{self._element(node, subscripts)} = {name};", node)
        return name

    def _store(self, node: Node) -> None:
        if not node.shape and not isinstance(node, VectorDraw):
            self._entry(node, ())
            return
        name = self._declare(node, node.shape)
        if isinstance(node, Assemble | Accumulate | VectorDraw | Cholesky):
            self._arrays[node] = name
        if isinstance(node, Assemble):
            for part, targets in zip(node.operands, node.targets, strict=True):
                with self._loops(part.shape, node) as k:
                    self._line(f"{self._at(node, targets, k)} = {self._entry(part, k)};", node)
        elif isinstance(node, Accumulate):
            with self._loops(
                tuple(n for k, n in enumerate(node.shape) if k not in node.axes), node
            ) as k:
                self._fold(node, k)
        elif isinstance(node, VectorDraw):
            self._split(node)
        elif isinstance(node, Cholesky):
            n, matrix = node.shape[0], self._element(node.operands[0], ("0", "0"))
            given = f"{n}, &{matrix}, &{name}[0][0], {self._declare(node, (2 * n,))}"
            self._line(f"{LIBRARY_PREFIX}clr_cholesky({given}, {int(node.semidefinite)});", node)
        else:
            with self._loops(node.shape, node) as k:
                value = self._entry(node, k)
                self._arrays[node] = name
                self._line(f"{self._element(node, k)} = {value};", node)

    def _split(self, node: VectorDraw) -> None:
        *numbers, classes = node.operands
        length = classes.shape[-1]
        with self._loops(node.shape[: -1 if node.counts else None], node) as k:
            given, row = [self._entry(each, k) for each in numbers], self._declare(node, (length,))
            with self._loops((length,), node) as j:
                self._line(f"{row}[{j[0]}] = {self._entry(classes, k + j)};", node)
            out = self._element(node, k)
            call = node.op.text.format(*given, row, k=length, out=out)
            self._line(f"{call};" if node.counts else f"{out} = {call};", node)

    def _finish(self, results: list[Result], stored: set[Node]) -> None:
        """First store any result that reads what an earlier one, or its own loop, overwrites."""
        values, written = [], set[str]()
        for target, node, _ in results:
            name = target.name if target else ""
            reads = self._reads(node, stored, True)
            stale = any(
                _overlap(each, other)
                for each, in_step in reads
                for other in written | (set() if in_step and each == name else {name})
            )
            if stale or isinstance(node, Argument):
                node = Map(node.shape, (node,), origin=node.origin, op=COPY)
                if stale or not node.shape:
                    self._store(node)
            written.add(name)
            values.append(node)
        for (target, _, assignment), node in zip(results, values, strict=True):
            with self._loops(node.shape, node) as k:
                value = self._entry(node, k)
                self._line(
                    f"{self._element(target, k)} {assignment} {value};"
                    if target
                    else f"return {value};",
                    node,
                )

    def _reads(self, node: Node, stored: set[Node], in_step: bool) -> set[tuple[str, bool]]:
        """Find the states that a result's loop reads, and whether at its own subscripts."""
        found, pending = set[tuple[str, bool]](), [(node, in_step)]
        seen = set(pending)
        while pending:
            each, in_step = pending.pop()
            if isinstance(each, Argument):
                found.add((each.name, in_step) if each.is_state else ("", True))
            elif each not in stored:
                more = {
                    (x, in_step and isinstance(each, Map) and x.shape == each.shape)
                    for x in each.operands
                }
                pending += more - seen
                seen |= more
        return {each for each in found if each[0]}


def _varying(order: list[Node]) -> set[Node]:
    """Return the nodes that rest on a state or a draw, and so differ between particles."""
    found = set[Node]()
    for node in order:
        own = isinstance(node, Draw) or (isinstance(node, Argument) and node.is_state)
        if own or not found.isdisjoint(node.operands):
            found.add(node)
    return found


def _last_uses(
    order: list[Node], results: list[Result], stored: set[Node]
) -> dict[Node, list[Node]]:
    """List, for each stored node, the nodes that nothing reads once it has been written."""
    last = dict.fromkeys((each.node for each in results), len(order))
    ends: dict[Node, list[Node]] = defaultdict(list)
    for k, node in reversed(list(enumerate(order))):
        for operand in node.operands:
            last[operand] = max(last.get(operand, 0), k if node in stored else last[node])
        if last[node] < len(order):
            ends[order[last[node]]].append(node)
    return ends


def _overlap(read: str, written: str) -> bool:
    return bool(written) and (read == written or "x" in (read, written))


def _repeats(node: Node, k: int) -> bool:
    """Whether the node reads an entry of its operand more than once."""
    operand = node.operands[k]
    if isinstance(node, Take):
        return len(np.unique(node.positions)) < node.size
    if isinstance(node, VectorDraw):
        batch = node.size // node.shape[-1] if node.counts else node.size
        return operand.size < batch * (operand.shape[-1] if k + 1 == len(node.operands) else 1)
    return isinstance(node, Map | Draw | Index) and operand.size < node.size
