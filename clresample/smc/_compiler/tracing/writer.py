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
from . import graph
from .graph import Argument, Constant, Index, Map, Node, Positions, Shape, Take, VectorDraw

MOST_OPERATIONS, MOST_STORED, MOST_CONSTANTS = 20_000, 2**16, 16_000
# A `Map` longer than the first of these is worked out again for each use, to save memory. Up to the
# second length, it is stored all the same if it would be written out more than so many times.
_LONGEST_SHARED, _LONGEST_STORED, _MOST_COPIES = 1024, 2**14, 3
_DEEPEST = 50  # operations in one loop
# The nodes that are computed as a whole array, and never one entry at a time.
_MADE_WHOLE = graph.Assemble, graph.Accumulate, VectorDraw, graph.Cholesky, graph.Elimination

Subscripts: TypeAlias = tuple[str, ...]  # an expression of C for each axis


class Result(NamedTuple):
    """One output of a snippet: an assignment to an argument, or the return value."""

    target: Argument | None  # None for what is returned
    node: Node  # of the target's shape
    assignment: str = "="


class TooLarge(Exception):
    """The error for a trace that exceeds a size limit. It holds the node and a message."""


def _c_type(node: Node) -> str:
    return "bool" if node.boolean else "real"


def _literal(value: float, boolean: bool = False) -> str:
    if boolean:
        return "(0 == 0)" if value else "(0 != 0)"
    size = repr(abs(float(value)))
    text = {"nan": "NAN", "inf": "INFINITY"}.get(size, size)
    return f"(-{text})" if math.copysign(1, value) < 0 else text


def _linear(start: int, steps: list[int], subscripts: Subscripts) -> str:
    """Write the C for `start` plus each subscript times its step."""
    pairs = zip(steps, subscripts, strict=True)
    terms = [x if step == 1 else f"{step} * {x}" for step, x in pairs if step and x != "0"]
    parts = [*([str(start)] if start or not terms else []), *terms]
    return parts[0] if len(parts) == 1 and " " not in parts[0] else f"({' + '.join(parts)})"


def _flat(shape: Shape, subscripts: Subscripts) -> str:
    """Write the C for the flat position of an entry, in row-major order."""
    return _linear(0, [math.prod(shape[k + 1 :]) for k in range(len(shape))], subscripts)


def _strides(positions: Positions, period: int = 0) -> tuple[int, list[int]] | None:
    """Express an array of positions as a start and a stride for each axis, or return None.

    With a `period`, the positions need only match modulo that.
    """
    first = int(positions.flat[0])
    seconds = (np.take(positions, min(1, n - 1), k) for k, n in enumerate(positions.shape))
    steps = [int(second.flat[0]) - first for second in seconds]
    steps = [step % period for step in steps] if period else steps
    grids: tuple[Positions, ...] = np.indices(positions.shape, sparse=True)
    expected = np.asarray(first + sum(step * x for step, x in zip(steps, grids, strict=True)))
    right = np.all(positions == (expected % period if period else expected))
    return (first, steps) if right and expected.max() < 2**31 else None


def _strides_by_axis(take: Take) -> list[tuple[int, list[int]]] | None:
    """Express a `Take` as a start and strides along each axis of its operand, or return None.

    Slices and transpositions can be expressed so.
    """
    shape = take.operands[0].shape
    if not take.size or not shape:
        return []
    strides = [_strides(np.asarray(each)) for each in np.unravel_index(take.positions, shape)]
    return None if None in strides else [each for each in strides if each]


def _broadcast(shape: Shape, subscripts: Subscripts) -> Subscripts:
    """Return the subscripts into an operand of this shape, from those of the broadcast result."""
    trailing = subscripts[len(subscripts) - len(shape) :]
    return tuple("0" if length == 1 else each for length, each in zip(shape, trailing, strict=True))


class Writer:
    """Generates C from the graph of a traced function. Constructing it fills `lines`."""

    def __init__(self, results: list[Result]) -> None:
        self.lines: list[tuple[str, Origin]] = []
        self._names = (f"clr_v{k}" for k in itertools.count())
        self._arrays: dict[Node, str] = {}  # of those that are stored
        self._entries: ChainMap[tuple[Node, Subscripts], str] = ChainMap()  # in scope
        self._totals = Counter[str]()
        order = graph.topological_order(each.node for each in results)
        if len(order) > MOST_OPERATIONS:
            advice = "Use arrays in place of loops."
            raise TooLarge(order[-1], f"ends more than {MOST_OPERATIONS:,} operations. {advice}")
        self._axes = {node: _strides_by_axis(node) for node in order if isinstance(node, Take)}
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
        self._assign_results(results, stored)

    def _choose_stored(self, order: list[Node], results: list[Result]) -> set[Node]:
        """Choose the graph nodes that get a C variable. The rest are inlined where they are used.

        They are scalars, arrays that are made whole or read at irregular positions, costly arrays
        whose entries are read again, and those that end too deep an expression.
        """
        reads, addressed, stored = Counter(each.node for each in results), set[Node](), set[Node]()
        depths, copies = Counter[Node](), reads.copy()
        for node in order[::-1]:
            again = reads[node] > 1
            longest = _LONGEST_SHARED if copies[node] <= _MOST_COPIES else _LONGEST_STORED
            cheap = isinstance(node, Take) or (type(node) is Map and node.size > longest)
            whole = isinstance(node, _MADE_WHOLE) or not node.shape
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
            if irregular or isinstance(node, Index | graph.Cholesky | graph.Elimination):
                addressed.add(node.operands[0])
        return stored

    def _line(self, text: str, node: Node) -> None:
        self.lines.append((text, node.origin))

    def _count(self, kind: str, node: Node, count: int, most: int, advice: str) -> None:
        """Count generated code against the size limit `most`, and raise `TooLarge` beyond it."""
        self._totals[kind] += count
        if self._totals[kind] > most:
            raise TooLarge(node, f"takes the function past {most:,} {kind}. {advice}")

    def _declare(self, node: Node, shape: Shape) -> str:
        """Declare an array for a node, or reuse one that is no longer needed. Return its name."""
        if node in self._reusable and shape == node.shape and self._spare[node.boolean, shape]:
            return self._spare[node.boolean, shape].pop()
        name, type = next(self._names), _c_type(node)
        self._count("stored entries", node, math.prod(shape), MOST_STORED, "Use smaller arrays.")
        self._line(f"{type} {name}{''.join(f'[{max(n, 1)}]' for n in shape)};", node)
        return name

    def _table(self, node: Node, type: str, shape: Shape, values: list[str]) -> str:
        """Declare a constant array at the top of the snippet, once, and return its name."""
        if (key := (type, shape, *values)) in self._tables:
            return self._tables[key]
        name = self._tables[key] = next(self._names)
        self._count("constants", node, len(values), MOST_CONSTANTS, "Make large arrays parameters.")
        lengths = "".join(f"[{max(n, 1)}]" for n in shape)
        declaration = f"const {type} {name}{lengths} = {{{', '.join(values) or 0}}};"
        self.lines.insert(0, (declaration, node.origin))
        return name

    @contextlib.contextmanager
    def _loops(self, shape: Shape, node: Node) -> Iterator[Subscripts]:
        """Open nested loops over a shape, and yield their counters."""
        counters = tuple("0" if length == 1 else next(self._names) for length in shape)
        axes = zip(counters, shape, strict=True)
        heads = [f"for (int {x} = 0; {x} < {n}; {x}++) " for x, n in axes if n != 1]
        self._line(f"{''.join(heads)}{{", node)
        self._entries = self._entries.new_child()
        yield counters
        self._entries = self._entries.parents
        self._line("}", node)

    def _bind(self, text: str, node: Node) -> str:
        """Emit a `const` variable that holds the C expression `text`, and return its name."""
        name = next(self._names)
        self._line(f"const {_c_type(node)} {name} = {text};", node)
        return name

    def _element(self, node: Node, subscripts: Subscripts) -> str:
        """Return the C that reads one element of an argument, a constant or a variable."""
        if isinstance(node, Constant) and node not in self._arrays:
            values = [_literal(x) for x in node.values.flat]
            self._arrays[node] = self._table(node, _c_type(node), node.shape, values)
        name = node.name if isinstance(node, Argument) else self._arrays[node]
        return name + "".join(f"[{each}]" for each in subscripts)

    def _position(self, positions: Positions, subscripts: Subscripts, node: Node) -> str:
        """Return the C for `positions[subscripts]`: arithmetic if possible, or else a lookup."""
        strides = _strides(positions) if positions.size else (0, [0] * positions.ndim)
        if strides:
            return _linear(*strides, subscripts)
        for axis in range(positions.ndim):  # a table needs no axis along which it is constant
            if np.all(positions == (first := np.take(positions, [0], axis))):
                positions = first
        subscripts, period = _broadcast(positions.shape, subscripts), int(positions.max()) + 1
        if strides := _strides(positions, period):  # as from np.roll
            return f"({_linear(*strides, subscripts)} % {period})"
        table = self._table(node, "int", (positions.size,), list(map(str, positions.flat)))
        return f"{table}[{_flat(positions.shape, subscripts)}]"

    def _element_at(self, node: Node, positions: Positions, subscripts: Subscripts) -> str:
        """Return the C for the element of an array in memory at flat `positions[subscripts]`."""
        shape = node.shape
        by_axis = np.unravel_index(positions, shape) if positions.size else [positions] * len(shape)
        indices = tuple(self._position(np.asarray(x), subscripts, node) for x in by_axis)
        return self._element(node, indices)

    def _entry(self, node: Node, subscripts: Subscripts) -> str:
        """Return the C for an entry of any node, computing it unless it is already in scope."""
        subscripts = _broadcast(node.shape, subscripts)
        if isinstance(node, Constant) and node.size and len(set(map(repr, node.values.flat))) == 1:
            return _literal(node.values.flat[0], node.boolean)
        if isinstance(node, Argument | Constant) or node in self._arrays:
            return self._element(node, subscripts)
        if (node, subscripts) not in self._entries:
            self._entries[node, subscripts] = self._compute(node, subscripts)
        return self._entries[node, subscripts]

    def _compute(self, node: Node, subscripts: Subscripts) -> str:
        """Emit the statements that compute one entry of a node, and return the C for it."""
        advice = "Use fewer operations on arrays of over 16,384 entries."
        self._count("expressions", node, 1, (_MOST_COPIES + 1) * MOST_OPERATIONS, advice)
        first = node.operands[0] if node.operands else node
        if isinstance(node, Take):
            axes = self._axes[node]
            if axes is None:
                return self._bind(self._element_at(first, node.positions, subscripts), node)
            mapped = tuple(_linear(*x, subscripts) for x in axes)
            entry = self._entry(first, mapped or ("0",) * len(first.shape))
            # A number counts as stored, so it must outlive a change to the state that it is from.
            return entry if node.shape else self._bind(entry, node)
        if isinstance(node, Index):
            front = len(node.shape) - len(first.shape) + len(node.axes)
            indexed = zip(node.axes, node.operands[1:], strict=True)
            indices = {k: self._entry(x, subscripts[:front]) for k, x in indexed}
            rest = iter(subscripts[front:])
            mapped = tuple(indices.get(k) or next(rest) for k in range(len(first.shape)))
            return self._bind(self._element(first, mapped), node)
        if isinstance(node, graph.Reduce):
            return self._fold(node, subscripts)
        assert isinstance(node, Map)
        operands = [self._entry(x, subscripts) for x in node.operands]
        return self._bind(node.op.text.format(*operands), node)

    def _fold(self, node: graph.Reduce, outer: Subscripts) -> str:
        """Emit the loop of a reduction at the `outer` subscripts. Return its accumulator's name."""
        name, (operand,) = next(self._names), node.operands
        self._line(f"{_c_type(node)} {name} = {_literal(node.start)};", node)
        with self._loops(tuple(operand.shape[k] for k in node.axes), node) as inner:
            sources = iter(outer), iter(inner)
            subscripts = tuple(next(sources[k in node.axes]) for k in range(len(operand.shape)))
            entry = self._entry(operand, subscripts)
            self._line(f"{name} = {node.op.text.format(name, entry)};", node)
            if isinstance(node, graph.Accumulate):
                self._line(f"{self._element(node, subscripts)} = {name};", node)
        return name

    def _store(self, node: Node) -> None:
        """Emit the statements that compute a whole node into a variable."""
        if not node.shape and not isinstance(node, VectorDraw):
            self._entry(node, ())
            return
        name = self._declare(node, node.shape)
        if isinstance(node, _MADE_WHOLE):
            self._arrays[node] = name
        if isinstance(node, graph.Assemble):
            for part, targets in zip(node.operands, node.targets, strict=True):
                with self._loops(part.shape, node) as k:
                    target = self._element_at(node, targets, k)
                    self._line(f"{target} = {self._entry(part, k)};", node)
        elif isinstance(node, graph.Accumulate):
            outer = tuple(n for k, n in enumerate(node.shape) if k not in node.axes)
            with self._loops(outer, node) as k:
                self._fold(node, k)
        elif isinstance(node, VectorDraw):
            self._vector_draw(node)
        elif isinstance(node, graph.Cholesky):
            n, matrix = node.shape[0], self._element(node.operands[0], ("0", "0"))
            args = f"{n}, &{matrix}, &{name}[0][0], {self._declare(node, (2 * n,))}"
            self._line(f"{LIBRARY_PREFIX}clr_cholesky({args}, {int(node.semidefinite)});", node)
        elif isinstance(node, graph.Elimination):
            (n, w), matrix = node.shape, self._element(node.operands[0], ("0", "0"))
            args = f"{n}, {w}, &{matrix}, &{name}[0][0]"
            self._line(f"{LIBRARY_PREFIX}clr_{node.function}({args});", node)
        else:
            with self._loops(node.shape, node) as k:
                value = self._entry(node, k)
                self._arrays[node] = name
                self._line(f"{self._element(node, k)} = {value};", node)

    def _vector_draw(self, node: VectorDraw) -> None:
        """Emit a categorical or multinomial draw, as a library call for each row of weights."""
        *numbers, classes = node.operands
        length = classes.shape[-1]
        with self._loops(node.shape[: -1 if node.counts else None], node) as k:
            scalars = [self._entry(each, k) for each in numbers]
            row = self._declare(node, (length,))
            with self._loops((length,), node) as j:
                self._line(f"{row}[{j[0]}] = {self._entry(classes, k + j)};", node)
            out = self._element(node, k)
            call = node.op.text.format(*scalars, row, k=length, out=out)
            self._line(f"{call};" if node.counts else f"{out} = {call};", node)

    def _assign_results(self, results: list[Result], stored: set[Node]) -> None:
        """Emit the final assignments and the return.

        A result is stored first if it reads a state that an earlier result, or its own loop,
        overwrites.
        """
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
                node = Map(node.shape, (node,), origin=node.origin, op=graph.COPY)
                if stale or not node.shape:
                    self._store(node)
            written.add(name)
            values.append(node)
        for (target, _, assignment), node in zip(results, values, strict=True):
            with self._loops(node.shape, node) as k:
                value = self._entry(node, k)
                start = f"{self._element(target, k)} {assignment}" if target else "return"
                self._line(f"{start} {value};", node)

    def _reads(self, node: Node, stored: set[Node], in_step: bool) -> set[tuple[str, bool]]:
        """Find the states that a node's loop reads, to tell whether it can overwrite them in place.

        Each comes with whether it is read only at the subscripts that are being written.
        """
        reads, pending = set[tuple[str, bool]](), [(node, in_step)]
        seen = set(pending)
        while pending:
            current, in_step = pending.pop()
            if isinstance(current, Argument):
                reads.add((current.name, in_step) if current.is_state else ("", True))
            elif current not in stored:
                aligned = in_step and isinstance(current, Map)
                more = {(x, aligned and x.shape == current.shape) for x in current.operands}
                pending += more - seen
                seen |= more
        return {read for read in reads if read[0]}


def _varying(order: list[Node]) -> set[Node]:
    """Return the nodes that rest on a state or a draw, and so differ between particles."""
    varying = set[Node]()
    for node in order:
        is_source = isinstance(node, graph.Draw) or (isinstance(node, Argument) and node.is_state)
        if is_source or not varying.isdisjoint(node.operands):
            varying.add(node)
    return varying


def _last_uses(
    order: list[Node], results: list[Result], stored: set[Node]
) -> dict[Node, list[Node]]:
    """Liveness analysis: for each stored node, list those that are dead once it is computed."""
    last = dict.fromkeys((each.node for each in results), len(order))
    ends: dict[Node, list[Node]] = defaultdict(list)
    for k, node in reversed(list(enumerate(order))):
        for operand in node.operands:
            last[operand] = max(last.get(operand, 0), k if node in stored else last[node])
        if last[node] < len(order):
            ends[order[last[node]]].append(node)
    return ends


def _overlap(read: str, written: str) -> bool:
    """Whether two named arrays of states may share memory. `x` holds all the states."""
    return bool(written) and (read == written or "x" in (read, written))


def _repeats(node: Node, k: int) -> bool:
    """Whether the node reads an entry of its operand more than once."""
    operand = node.operands[k]
    if isinstance(node, Take):
        return len(np.unique(node.positions)) < node.size
    if isinstance(node, VectorDraw):
        batch = node.size // node.shape[-1] if node.counts else node.size
        return operand.size < batch * (operand.shape[-1] if k + 1 == len(node.operands) else 1)
    return isinstance(node, Map | graph.Draw | Index) and operand.size < node.size
