"""Builds IR statements, with the guards that keep every operation free of undefined behaviour."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from ..faults import Position
from . import nodes
from . import operations as ops
from .folding import FALSE, ZERO, constant, fold
from .nodes import BITS, FLOATS, Body, Constant, If, Operand, Region, Temporary, Variable
from .operations import Distribution, Operation


class Builder:
    """Builds IR: appends statements to a list, and folds constants as it goes.

    `real` is the precision.
    """

    def __init__(self, real: str) -> None:
        self.real = real
        self.body: Body = []  # the list that is being written

    def apply(self, op: Operation, *operands: Operand, type: str = "") -> Operand:
        """Apply an operation, and return its result, which is folded if possible.

        By default the result is a bool for a comparison, and otherwise has the last operand's type.
        """
        type = type or ("bool" if op.compares else operands[-1].type)
        return fold(op, type, operands) or self.assign(op, type, operands)

    def assign(self, op: Operation, type: str, operands: tuple[Operand, ...]) -> Operand:
        """Append an operation that could not be folded, and return its result."""
        target = Temporary(type)
        self.body.append(nodes.Assign(target, op, operands))
        return target

    def apply_constant(self, op: Operation, value: Operand, number: float) -> Operand:
        """Apply a binary operation to a value and a number, which takes the value's type."""
        return self.apply(op, value, constant(value.type, number))

    def select(self, condition: Operand, first: Operand, second: Operand | float) -> Operand:
        """Return `condition ? first : second`. A plain number takes the type of `first`."""
        other = second if isinstance(second, Constant | Temporary) else constant(first.type, second)
        return self.apply(ops.SELECT, condition, first, other)

    def convert(self, value: Operand, type: str) -> Operand:
        """Convert as C does. A float beyond an integer type gives its limit, and NaN gives 0."""
        if value.type == type:
            return value
        if type == "bool":
            return self.apply_constant(ops.NOT_EQUAL, value, 0)
        if value.type not in FLOATS or type in FLOATS:
            return self.apply(ops.CONVERT, value, type=type)
        least = 0 if type[0] == "u" else -(2 ** (BITS[type] - 1))
        end = least + 2 ** BITS[type]
        below = self.apply_constant(ops.LESS, value, least)
        above = self.apply_constant(ops.GREATER_EQUAL, value, end)
        fits = self._in_range(value, least, end)
        whole = self.apply(ops.CONVERT, self.select(fits, value, 0), type=type)
        whole = self.select(below, constant(type, least), whole)
        return self.select(above, constant(type, end - 1), whole)

    def _in_range(self, value: Operand, least: int, end: int) -> Operand:
        """Test `least <= value < end`, which is false for NaN."""
        at_least = self.apply_constant(ops.GREATER_EQUAL, value, least)
        return self.apply(ops.AND, at_least, self.apply_constant(ops.LESS, value, end))

    def divide(self, op: Operation, a: Operand, b: Operand, code: int) -> Operand:
        """Emit an integer quotient or remainder.

        Dividing by 0 reports the error `code`, and gives 0.
        """
        by_zero = self.apply_constant(ops.EQUAL, b, 0)
        self.check(by_zero, code, a)
        # The least integer over -1 would overflow.
        by_minus_one = FALSE if b.type[0] == "u" else self.apply_constant(ops.EQUAL, b, -1)
        safe = self.select(self.apply(ops.OR, by_zero, by_minus_one), constant(b.type, 1), b)
        result = self.apply(op, a, safe)
        if op is ops.QUOTIENT and by_minus_one != FALSE:
            result = self.select(by_minus_one, self.apply(ops.NEGATE, result), result)
        return self.select(by_zero, constant(a.type, 0), result)

    def checked_index(self, index: Operand, length: int, code: int) -> Operand:
        """Emit a bounds check of a subscript. A bad one reports the error `code`, and becomes 0."""
        if index.type in FLOATS:
            # The length may not be a float, so the integer is compared with it.
            small = self._in_range(index, 0, 2**31)
            whole = self.apply(ops.CONVERT, self.select(small, index, 0), type="int")
            exact = self.apply(ops.EQUAL, self.apply(ops.CONVERT, whole, type=index.type), index)
            valid = self.apply(ops.AND, exact, self.apply_constant(ops.LESS, whole, length))
        else:
            unsigned = self.convert(index, "ulong" if "long" in index.type else "uint")
            valid = self.apply_constant(ops.LESS, unsigned, length)
            whole = self.convert(index, "int")
        self.check(self.apply(ops.NOT, valid), code, index)
        return self.select(valid, whole, 0)

    def check(self, fails: Operand, code: int, value: Operand) -> None:
        """Emit a check that reports the error `code` if `fails` holds, showing `value`."""
        if fails != FALSE:
            shown = self.convert(value, self.real)
            self.body.append(nodes.Check(fails, constant("uint", code), shown))

    def declare(self, type: str, length: int = 1, zeroed: bool = True) -> Variable:
        variable = Variable(type, length)
        self.body.append(nodes.Declare(variable, zeroed))
        return variable

    def load(self, variable: Variable, index: Operand = ZERO) -> Operand:
        if variable.table and isinstance(index, Constant):
            return variable.table[int(index.value)]
        target = Temporary(variable.type)
        self.body.append(nodes.Load(target, variable, index))
        return target

    def store(
        self, variable: Variable, value: Operand, index: Operand = ZERO, at: Position | None = None
    ) -> None:
        """Emit a store to one element of a variable. `at` is its source position in the model."""
        self.body.append(nodes.Store(variable, index, value, at))

    def draw(self, distribution: Distribution, site: int, *operands: Operand) -> Operand:
        target = Temporary(distribution.type(self.real))
        self.body.append(nodes.Draw(target, distribution, site, operands))
        return target

    def nan(self) -> Constant:
        return constant(self.real, math.nan)

    @contextlib.contextmanager
    def into(self, body: Body) -> Iterator[None]:
        """Redirect new statements into `body`, for the length of a `with` block."""
        outer, self.body = self.body, body
        try:
            yield
        finally:
            self.body = outer

    def branch(self, condition: Operand) -> If:
        """Append an `If` with empty arms, and return it. `into` then fills each arm."""
        statement = If(condition, [], [])
        self.body.append(statement)
        return statement

    def when(self, condition: Operand) -> contextlib.AbstractContextManager[None]:
        """Append an `If` with one arm, which has the statements built within the `with`."""
        return self.into(self.arms(condition)[0])

    def arms(self, condition: Operand) -> tuple[Body, Body]:
        """Emit a branch, and return the statement lists of its two arms for the caller to fill.

        A constant condition needs no `If`.
        """
        if isinstance(condition, Constant):
            return (self.body, []) if condition.value else ([], self.body)
        statement = self.branch(condition)
        return statement.then, statement.otherwise

    def exit_unless(self, condition: Operand, region: Region) -> None:
        self.branch(condition).otherwise.append(nodes.Exit(region))

    @contextlib.contextmanager
    def region(self) -> Iterator[Region]:
        """Append a `Region`, which has the statements built within the `with`."""
        statement = Region([])
        self.body.append(statement)
        with self.into(statement.body):
            yield statement

    def loop(self, trip_count: int | None = None) -> contextlib.AbstractContextManager[None]:
        """Append a `Loop`, whose body has the statements built within the `with`."""
        statement = nodes.Loop([], trip_count)
        self.body.append(statement)
        return self.into(statement.body)

    @contextlib.contextmanager
    def counted_loop(self, counter: Variable, end: Operand) -> Iterator[Operand]:
        """Append a loop that counts from 0 up to `end`, and yield the count within it."""
        self.store(counter, ZERO)
        with self.region() as done, self.loop():
            count = self.load(counter)
            self.exit_unless(self.apply(ops.LESS, count, end), done)
            yield count
            self.store(counter, self.apply_constant(ops.ADD, count, 1))
