"""Writes statements of the form, with the guards that keep every operation defined."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from .faults import Position
from .folding import FALSE, ZERO, constant, fold
from .form import (
    BITS,
    COMPARISONS,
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
    Store,
    Temporary,
)


class Builder:
    def __init__(self, real: str) -> None:
        self.real = real
        self.body: Body = []  # the list that is being written

    def apply(self, op: str, *operands: Operand, type: str = "") -> Operand:
        """The result is a bool for a comparison, and otherwise has the type of the last operand."""
        type = type or ("bool" if op in COMPARISONS else operands[-1].type)
        return fold(op, type, operands) or self.assign(op, type, operands)

    def assign(self, op: str, type: str, operands: tuple[Operand, ...]) -> Operand:
        target = Temporary(type)
        self.body.append(Assign(target, op, operands))
        return target

    def against(self, op: str, value: Operand, number: float) -> Operand:
        return self.apply(op, value, constant(value.type, number))

    def select(self, condition: Operand, first: Operand, second: Operand | float) -> Operand:
        other = second if isinstance(second, Constant | Temporary) else constant(first.type, second)
        return self.apply("select", condition, first, other)

    def convert(self, value: Operand, type: str) -> Operand:
        """Convert as C does. A float beyond an integer type gives its limit, and NaN gives 0."""
        if value.type == type:
            return value
        if type == "bool":
            return self.against("!=", value, 0)
        if value.type not in FLOATS or type in FLOATS:
            return self.apply("convert", value, type=type)
        least, end = (0, 2 ** BITS[type]) if type[0] == "u" else _signed_range(type)
        below, above = self.against("<", value, least), self.against(">=", value, end)
        fits = self.apply("&", self.against(">=", value, least), self.against("<", value, end))
        whole = self.apply("convert", self.select(fits, value, 0), type=type)
        whole = self.select(below, constant(type, least), whole)
        return self.select(above, constant(type, end - 1), whole)

    def divide(self, op: str, a: Operand, b: Operand, code: int) -> Operand:
        """Take the quotient or the remainder of integers. Dividing by 0 is a fault, and gives 0."""
        by_zero = self.against("==", b, 0)
        self.check(by_zero, code, a)
        # The least integer over -1 would overflow.
        by_minus_one = FALSE if b.type[0] == "u" else self.against("==", b, -1)
        safe = self.select(self.apply("|", by_zero, by_minus_one), constant(b.type, 1), b)
        result = self.apply(op, a, safe)
        if op == "/" and by_minus_one != FALSE:
            result = self.select(by_minus_one, self.apply("negate", result), result)
        return self.select(by_zero, constant(a.type, 0), result)

    def checked_index(self, index: Operand, length: int, code: int) -> Operand:
        """Return an int in range. An index that is not a whole number in range is a fault."""
        if index.type in FLOATS:
            # The length may not be a float, so the integer is compared with it.
            small = self.apply("&", self.against(">=", index, 0), self.against("<", index, 2**31))
            whole = self.apply("convert", self.select(small, index, 0), type="int")
            exact = self.apply("==", self.apply("convert", whole, type=index.type), index)
            valid = self.apply("&", exact, self.against("<", whole, length))
        else:
            unsigned = self.convert(index, "ulong" if "long" in index.type else "uint")
            valid, whole = self.against("<", unsigned, length), self.convert(index, "int")
        self.check(self.apply("!", valid), code, index)
        return self.select(valid, whole, 0)

    def check(self, fails: Operand, code: int, value: Operand) -> None:
        if fails != FALSE:
            self.body.append(Check(fails, constant("uint", code), self.convert(value, self.real)))

    def declare(self, type: str, length: int = 1, zeroed: bool = True) -> Cell:
        cell = Cell(type, length)
        self.body.append(Declare(cell, zeroed))
        return cell

    def load(self, cell: Cell, index: Operand = ZERO) -> Operand:
        if cell.table and isinstance(index, Constant):
            return cell.table[int(index.value)]
        target = Temporary(cell.type)
        self.body.append(Load(target, cell, index))
        return target

    def store(
        self, cell: Cell, value: Operand, index: Operand = ZERO, position: Position | None = None
    ) -> None:
        self.body.append(Store(cell, index, value, position))

    def draw(self, law: str, site: int, *operands: Operand) -> Operand:
        target = Temporary("uint" if law == "word" else self.real)
        self.body.append(Draw(target, law, site, operands))
        return target

    def nan(self) -> Constant:
        return constant(self.real, math.nan)

    @contextlib.contextmanager
    def into(self, body: Body) -> Iterator[None]:
        outer, self.body = self.body, body
        try:
            yield
        finally:
            self.body = outer

    def branch(self, condition: Operand) -> If:
        """Write an `If`, whose arms are to be filled by `into`."""
        statement = If(condition, [], [])
        self.body.append(statement)
        return statement

    def exit_unless(self, condition: Operand, block: Block) -> None:
        self.branch(condition).otherwise.append(Exit(block))

    @contextlib.contextmanager
    def block(self) -> Iterator[Block]:
        statement = Block([])
        self.body.append(statement)
        with self.into(statement.body):
            yield statement

    def loop(self, turns: int | None = None) -> contextlib.AbstractContextManager[None]:
        statement = Loop([], turns)
        self.body.append(statement)
        return self.into(statement.body)


def _signed_range(type: str) -> tuple[int, int]:
    half: int = 2 ** (BITS[type] - 1)
    return -half, half
