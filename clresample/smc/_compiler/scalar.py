"""Writes the form as plain C for one particle. Branches are jumps, so it never nests deeply."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .form import (
    BITS,
    DRIVERS,
    FLOATS,
    Assign,
    Block,
    Body,
    Cell,
    Check,
    Constant,
    Declare,
    Draw,
    Exit,
    If,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    Temporary,
)
from .hoisting import SHARED

_SUFFIXES = {"uint": "u", "long": "L", "ulong": "UL", "float": "f"}
_WRAPPING = ("+", "-", "*", "<<")  # C would leave the overflow of signed integers undefined
_OF_THE_STEP = ("t", "missing")


def literal(constant: Constant) -> str:
    type, value = constant.type, constant.value
    if type == "bool":
        return str(bool(value)).lower()
    if type in FLOATS and not math.isfinite(value):
        return (
            f"(({type}){'NAN' if math.isnan(value) else 'INFINITY' if value > 0 else '-INFINITY'})"
        )
    suffix = _SUFFIXES.get(type, "")
    if type in FLOATS:
        return f"({float(value).hex()}{suffix})"
    return f"{value}{suffix}" if value >= 0 else f"({value + 1}{suffix} - 1)"


class Tables:
    """The constant arrays of a model."""

    def __init__(self) -> None:
        self._names: dict[tuple[Constant, ...], str] = {}

    def name_of(self, cell: Cell) -> str:
        return self._names.setdefault(cell.table, f"clr_table{len(self._names)}")

    @property
    def nbytes(self) -> int:
        return sum(len(values) * BITS.get(values[0].type, 8) // 8 for values in self._names)

    def __str__(self) -> str:
        lines = []
        for values, name in self._names.items():
            listed = ", ".join(map(literal, values))
            lines.append(f"constant {_stored(values[0].type)} {name}[] = {{{listed}}};\n")
        return "".join(lines)


def _stored(type: str) -> str:
    return "uchar" if type == "bool" else type


def _is_short_state(cell: Cell) -> bool:
    """Whether to read it by selects. A subscript would move it from a GPU's registers to memory."""
    return cell.given in ("x", "previous") and cell.length <= 8


def members(cells: Sequence[Cell]) -> str:
    return "".join(f"    {each.type} {each.given}[{each.length}];\n" for each in cells)


class ScalarWriter:
    """Writes the body of a function that has the arguments of kernels/compiler/particle.cl.mako."""

    def __init__(self, tables: Tables, early: Sequence[Draw] = ()) -> None:
        self._tables, self._early = tables, {each.target: k for k, each in enumerate(early)}
        self._names: dict[Temporary | Cell | Block, str] = {}
        self._labels = 0
        self.heading: list[str] = []
        self.lines: list[str] = []

    def text(self, body: Body) -> str:
        self.write(body)
        return "".join(f"    {line}\n" for line in self.heading + self.lines)

    def name(self, thing: Temporary | Cell | Block) -> str:
        return self._names.setdefault(thing, f"n{len(self._names)}")

    def operand(self, operand: Operand) -> str:
        return literal(operand) if isinstance(operand, Constant) else self.name(operand)

    def array(self, cell: Cell) -> str:
        if cell.table:
            return self._tables.name_of(cell)
        if cell.given.startswith(SHARED):
            return f"shared->{cell.given}"
        return f"c->step.{cell.given}" if cell.is_data else cell.given or self.name(cell)

    def element(self, cell: Cell, index: str) -> str:
        if cell.given in ("substep", *_OF_THE_STEP):
            return "c->substep" if cell.given == "substep" else self.array(cell)
        return f"{self.array(cell)}[{index}]"

    def expression(self, statement: Assign) -> str:
        op, type, given = statement.op, statement.target.type, map(self.operand, statement.operands)
        a, *others = given
        if op == "select":
            return f"{a} ? {others[0]} : {others[1]}"
        if op in ("convert", "any"):
            return f"({type}){a}"
        if op == "negate":
            return f"({type})-(u{type}){a}" if type in ("int", "long") else f"-{a}"
        if op[0].isalpha():
            function = op.removeprefix(DRIVERS) if op.startswith(DRIVERS) else f"clr_{op}"
            return f"{function}({', '.join([a, *others])})"
        if op in _WRAPPING and type in ("int", "long"):
            return f"({type})((u{type}){a} {op} (u{type}){others[0]})"
        return f"{a} {op} {others[0]}" if others else f"{op}{a}"

    def label(self) -> str:
        self._labels += 1
        return f"place{self._labels}"

    def emit(self, line: str) -> None:
        """Write a line that control may jump from or to."""
        self.lines.append(line)

    def write(self, body: Body) -> None:
        for each in body:
            match each:
                case If(condition, then, otherwise):
                    second, end = self.label(), self.label()
                    self.emit(
                        f"if (!{self.operand(condition)}) goto {second if otherwise else end};"
                    )
                    self.write(then)
                    if otherwise:
                        self.emit(f"goto {end}; {second}:;")
                        self.write(otherwise)
                    self.emit(f"{end}:;")
                case Block():
                    self.write(each.body)
                    self.emit(f"end_{self.name(each)}:;")
                case Exit(block):
                    self.emit(f"goto end_{self.name(block)};")
                case Loop():
                    self.loop(each)
                case _:
                    self.simple(each)

    def loop(self, loop: Loop) -> None:
        self.emit("for (;;) {")
        self.write(loop.body)
        self.emit("}")

    def simple(self, statement: Statement) -> None:
        match statement:
            case Load(target, cell, Temporary() as index) if _is_short_state(cell):
                # All are read first, or LLVM would make a subscript of the selects again.
                name, at, places = self.name(target), self.name(index), range(cell.length)
                reads = "".join(f"{name}_{k} = {self.array(cell)}[{k}], " for k in places)
                others = "".join(f"{at} == {k} ? {name}_{k} : " for k in places[1:])
                self.lines.append(f"const {target.type} {reads}{name} = {others}{name}_0;")
            case _:
                self.lines.append(self.scalar_line(statement))

    def scalar_line(self, statement: Statement) -> str:
        match statement:
            case Assign(target):
                value = self.expression(statement)
            case Load(target, cell, index):
                value = self.element(cell, self.operand(index))
            case Draw(target, law, site, operands):
                value = f"clr_{law}_at(c, {site}, {', '.join(map(self.operand, operands))})"
                if target in self._early:
                    value = f"clr_EARLY({self._early[target]}, {value})"
            case Store(cell, index, stored):
                return f"{self.element(cell, self.operand(index))} = {self.operand(stored)};"
            case Declare(cell, zeroed):
                if cell.is_local:
                    self.heading.append(f"{cell.type} {self.name(cell)}[{cell.length}];")
                each = f"for (int k = 0; k < {cell.length}; k++) {self.array(cell)}[k] = 0;"
                return f"{self.array(cell)}[0] = 0;" if cell.length == 1 else each if zeroed else ""
            case Check(fails, code, shown):
                return self.check(*map(self.operand, (fails, code, shown)))
        return f"const {target.type} {self.name(target)} = {value};"

    def check(self, fails: str, code: str, value: str) -> str:
        return f"clr_note(c, {fails}, {code}, {value});"
