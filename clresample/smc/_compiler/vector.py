"""Writes the form for a block of particles, in explicit vectors.

Uniform values are scalars, and varying ones are arrays of vectors. Neighbouring light operations
make one loop over the block, a pass, and keep their values in registers. A draw or a heavy function
is a call for the whole block, so its code is compiled once however often a model uses it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from .divergence import Divergence
from .form import (
    BITS,
    COMPARISONS,
    DRIVERS,
    HEAVY_FUNCTIONS,
    Assign,
    Body,
    Cell,
    Check,
    Declare,
    Draw,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    Temporary,
    operands_of,
)
from .scalar import ScalarWriter, Tables

_LONGEST_PASS = 80  # statements
_Varying: TypeAlias = Temporary | Cell
# A set's order would change the text from one process to the next, and so miss the driver's cache.
_Touches: TypeAlias = dict[Operand | Cell, None]


class Vectorised(NamedTuple):
    text: str  # the body of a function that has the arguments of kernels/compiler/block.cl.mako
    bytes_each: int  # of its arrays, for a particle


@dataclass
class _Pass:
    statements: list[Statement] = field(default_factory=list)
    touches: _Touches = field(default_factory=dict)
    before: list[str] = field(default_factory=list)  # lines on either side of its loop
    after: list[str] = field(default_factory=list)


def write_vectors(body: Body, real: str, tables: Tables) -> Vectorised:
    """The body has to have uniform branches alone."""
    return _VectorWriter(body, real, tables).finish(body)


class _VectorWriter(ScalarWriter):
    def __init__(self, body: Body, real: str, tables: Tables) -> None:
        super().__init__(tables)
        self._real, self._mask = real, "int" if real == "float" else "long"
        self._divergence = Divergence(body)
        self._items: list[str | _Pass | Assign | Draw | Declare] = []
        self._open = _Pass()
        # The first and last items that touch each varying value, and the items that each loop
        # spans.
        self._spans: dict[_Varying, list[int]] = {}
        self._loops: list[list[_Varying]] = []
        self._starts: list[int] = []
        self._slots: dict[_Varying, str] = {}

    def _varies(self, value: Operand | Cell) -> bool:
        return self._divergence.varies(value)

    def _add(
        self, item: str | _Pass | Assign | Draw | Declare, touches: Iterable[Operand | Cell] = ()
    ) -> None:
        now = len(self._items)
        self._items.append(item)
        for value in filter(self._varies, touches):
            if isinstance(value, Temporary) or (isinstance(value, Cell) and value.is_local):
                span = self._spans.setdefault(value, [now, now])
                span[1] = now
                # A value from outside a loop has to last through all its turns.
                outermost = next((k for k, x in enumerate(self._starts) if x > span[0]), None)
                if outermost is not None:
                    self._loops[outermost].append(value)

    def _close(self) -> None:
        if self._open.statements:
            self._add(self._open, self._open.touches)
            self._open = _Pass()

    def emit(self, line: str) -> None:
        self._close()
        self._add(line)

    def loop(self, loop: Loop) -> None:
        self._close()
        self._starts.append(len(self._items))
        self._loops.append([])
        super().loop(loop)
        self._starts.pop()
        for value in self._loops.pop():
            self._spans[value][1] = len(self._items)

    def check(self, fails: str, code: str, value: str) -> str:
        return f"if (UNLIKELY({fails})) note_for_all(b, {code}, {value});"

    def simple(self, statement: Statement) -> None:
        own = [getattr(statement, x) for x in ("target", "cell") if hasattr(statement, x)]
        touches: _Touches = dict.fromkeys([*operands_of(statement), *own])
        if not any(map(self._varies, touches)):
            # It goes before the open pass, unless that reads what it changes.
            if isinstance(statement, Store | Declare) and statement.cell in self._open.touches:
                self._close()
            self._add(self.scalar_line(statement))
        elif isinstance(statement, Draw) or (
            isinstance(statement, Assign) and statement.op in HEAVY_FUNCTIONS
        ):
            self._call(statement)
        elif isinstance(statement, Declare) and statement.cell.length > 1:
            self._add(statement, touches)
        else:
            self._extend(statement, touches)

    def _extend(self, statement: Statement, touches: _Touches) -> None:
        self._open.statements.append(statement)
        self._open.touches |= touches
        reduces = isinstance(statement, Assign) and statement.op == "any"
        if reduces or len(self._open.statements) >= _LONGEST_PASS:
            self._close()

    def _call(self, statement: Assign | Draw) -> None:
        """A call goes before the open pass too, if it takes nothing from that."""
        operands = list(statement.operands)
        for k in range(isinstance(statement, Draw), len(operands)):
            if not self._varies(operands[k]):
                spread = Temporary(operands[k].type)
                self._divergence.varying.add(spread)
                self._extend(Assign(spread, "spread", (operands[k],)), {spread: None})
                operands[k] = spread
        if any(self._varies(each) and each in self._open.touches for each in operands):
            self._close()
        statement.operands = tuple(operands)
        self._add(statement, [statement.target, *operands])

    def finish(self, body: Body) -> Vectorised:
        self.write(body)
        self._close()
        bytes_each = self._allocate()
        for item in self._items:
            self.lines += self._lines_of(item)
        return Vectorised("".join(f"    {x}\n" for x in self.heading + self.lines if x), bytes_each)

    def _allocate(self) -> int:
        """Give an array to each value that outlives a pass. Arrays are used again."""
        free: dict[tuple[str, int], list[str]] = defaultdict(list)
        starting, ending = defaultdict(list), defaultdict(list)
        for value, (first, last) in self._spans.items():
            if isinstance(value, Cell) or first < last or not isinstance(self._items[first], _Pass):
                starting[first].append(value)
                ending[last].append(value)
        bytes_each = 0
        for k in range(len(self._items) + 1):
            for value in sorted(starting[k], key=lambda x: self._kind(x)):
                type, length = kind = self._kind(value)
                if not free[kind]:
                    free[kind].append(f"a{len(self.heading)}")
                    self.heading.append(f"v{type} {free[kind][0]}[{length}][VECTORS];")
                    bytes_each += length * BITS[type] // 8
                self._slots[value] = free[kind].pop()
            for value in ending[k]:
                free[self._kind(value)].append(self._slots[value])
        return bytes_each

    def _kind(self, value: _Varying) -> tuple[str, int]:
        return self._lane(value.type), value.length if isinstance(value, Cell) else 1

    def _lane(self, type: str) -> str:
        """A varying bool is a mask as wide as a real."""
        return self._mask if type == "bool" else type

    def _lines_of(self, item: str | _Pass | Assign | Draw | Declare) -> list[str]:
        if isinstance(item, str):
            return [item]
        if isinstance(item, _Pass):
            inner = [f"    {self._in_pass(each, item)}" for each in item.statements]
            return [*item.before, "FOR_VECTORS(v, n) {", *inner, "}", *item.after]
        if isinstance(item, Declare):
            loops = f"FOR_VECTORS(k, {item.cell.length}) FOR_VECTORS(v, n)"
            return [f"{loops} {self._slots[item.cell]}[k][v] = 0;"] if item.zeroed else []
        out = f"{self._slots[item.target]}[0], n"
        arrays = "".join(f", {self._slots[x]}[0]" for x in item.operands if x in self._slots)
        if isinstance(item, Assign):
            return [f"block_{item.op}({out}{arrays});"]
        kind, count = "counted", "0"
        if not self._varies(item.operands[0]):
            kind, count = "block", self.operand(item.operands[0])
        counter = f"const BlockCounter counter = counter_at(c, b, {item.site}, {count});"
        return [f"{{ {counter} {kind}_{item.law}({out}, &counter{arrays}); }}"]

    def _vector(self, operand: Operand) -> str:
        if not self._varies(operand):
            sign = f"-({self._mask})" if operand.type == "bool" else ""
            return f"((v{self._lane(operand.type)})({sign}{self.operand(operand)}))"
        return f"{self._slots[operand]}[0][v]" if operand in self._slots else self.operand(operand)

    def _rows(self, cell: Cell) -> str:
        given = {"previous": "previous", "result": "(&b->result)"}
        return self._slots[cell] if cell.is_local else given.get(cell.given, f"b->{cell.given}")

    def _lane_of(self, operand: Operand) -> str:
        if not self._varies(operand):
            return self.operand(operand)
        return f"LANE({self._lane(operand.type)}, {self._vector(operand)})"

    def _gathered(self, cell: Cell, index: Operand) -> str:
        if self._varies(cell):
            return f"LANE({self._lane(cell.type)}, {self._rows(cell)}[{self._lane_of(index)}][v])"
        sign = f"-({self._mask})" if cell.type == "bool" else ""
        return sign + self.element(cell, self._lane_of(index))

    def _in_pass(self, statement: Statement, owner: _Pass) -> str:
        match statement:
            case Declare(cell):
                return f"{self._rows(cell)}[0][v] = 0;"
            case Store(cell, index, value) if self._varies(index):
                type, element = self._lane(cell.type), self._gathered(cell, index)
                stored = f"v{type} value = {self._vector(value)};"
                return f"{{ {stored} EACH_LANE {element} = LANE({type}, value); }}"
            case Store(cell, index, value):
                return f"{self._rows(cell)}[{self.operand(index)}][v] = {self._vector(value)};"
            case Check(fails, code, value):
                where = self._vector(fails)
                note = f"note_for_lanes(b, v, {where}, {self.operand(code)}, {self._vector(value)})"
                return f"if (UNLIKELY(any_real({where}))) {note};"
            case Assign(target, "any", (mask,)):
                name = self.name(target)
                owner.before.append(f"vmask any_{name} = 0;")
                owner.after.append(f"const bool {name} = any_real(any_{name});")
                return f"any_{name} |= {self._vector(mask)};"
        assert isinstance(statement, Assign | Load)
        target = statement.target
        type, name = self._lane(target.type), self._vector(target)
        declared = "" if target in self._slots else f"v{type} "
        if isinstance(statement, Load) and self._varies(statement.index):
            element = self._gathered(statement.cell, statement.index)
            each = f"EACH_LANE {self._lane_of(target)} = {element};"
        elif isinstance(statement, Load):
            row = f"{self._rows(statement.cell)}[{self.operand(statement.index)}]"
            return f"{declared}{name} = {row}[v];"
        elif statement.op.startswith(DRIVERS):
            arguments = ", ".join(map(self._lane_of, statement.operands))
            call = f"{statement.op.removeprefix(DRIVERS)}({arguments})"
            each = f"LANE_BY_LANE {self._lane_of(target)} = {call};"
        else:
            return f"{declared}{name} = {self._operation(statement)};"
        return f"{declared}{name}; {each}" if declared else each

    def _operation(self, statement: Assign) -> str:
        op, operands, type = statement.op, statement.operands, self._lane(statement.target.type)
        a, *others = map(self._vector, operands)
        if op == "select" and not self._varies(operands[0]):
            return f"{self.operand(operands[0])} ? {others[0]} : {others[1]}"
        if op == "select":
            return f"{self._as(a, self._mask, type)} ? {others[0]} : {others[1]}"
        if op in COMPARISONS:
            return self._as(f"({a} {op} {others[0]})", operands[0].type, self._mask)
        if op == "convert":
            return f"TO({type}, {'-' if operands[0].type == 'bool' else ''}{a})"
        if op in ("spread", "negate", "!", "~"):
            return {"spread": "", "negate": "-"}.get(op, "~") + a
        return (
            f"lanes_{op}({', '.join([a, *others])})"
            if re.match(r"\w", op)
            else f"{a} {op} {others[0]}"
        )

    def _as(self, mask: str, type: str, other: str) -> str:
        """Give a mask for one type the width of another."""
        same = BITS[self._lane(type)] == BITS[other]
        return mask if same else f"TO({'int' if BITS[other] == 32 else 'long'}, {mask})"
