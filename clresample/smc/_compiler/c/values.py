"""The values of C's expressions during lowering, and C's operators on those values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from ..faults import Kind, Position, Site, Sites
from ..ir import operations as ops
from ..ir.builder import Builder
from ..ir.folding import ZERO, constant
from ..ir.nodes import BITS, FLOATS, Constant, Operand, Variable
from .types import Type, Unsupported, common_type, promoted


class Number(NamedTuple):
    """The typed IR value of an arithmetic C expression."""

    operand: Operand
    truncated: Position | None = None  # the division of integers that it comes from, if any


class Array(NamedTuple):
    """The storage of a C array: a run of consecutive elements in an IR variable."""

    name: str
    variable: Variable
    start: int
    length: int
    writable: bool
    shift: Variable | None = None  # what is added to `start` at run time


class Pointer(NamedTuple):
    """A pointer value. Its array is known at compile time, and its offset only at run time."""

    array: Array
    offset: Operand = ZERO  # an int
    shape: tuple[int, ...] = ()  # of what it points to


Value: TypeAlias = Number | Pointer


class Element(NamedTuple):
    """An lvalue: one number in an array or a scalar variable."""

    array: Array
    offset: Operand = ZERO  # within the array, and in range
    mirror: Element | None = None  # gets all that is stored here


@dataclass
class PointerVariable:
    """A variable of pointer type. It may point into only one array, so it stores an offset."""

    type: Type
    offset: Variable
    target: Pointer | None = None  # where it points, apart from the offset


@dataclass
class Operators:
    """Translates C's operators into the IR.

    `position` is the user's line that is being translated.
    """

    builder: Builder
    sites: Sites
    position: Position
    warnings: dict[str, None] = field(default_factory=dict)

    def warn(self, position: Position, complaint: str) -> None:
        self.warnings[position.message(complaint)] = None

    def number(self, value: Value | None) -> Number:
        """Return a value that has to be a number, or raise `Unsupported`."""
        if not isinstance(value, Number):
            raise Unsupported("uses a pointer as a number" if value else "uses a void as a number")
        return value

    def as_type(self, value: Value | None, type: str) -> Operand:
        """Apply C's implicit conversion, and warn if an integer quotient becomes a real."""
        operand, truncated = self.number(value)
        if truncated and type in FLOATS:
            self.warn(
                truncated,
                "divides integers, which drops the fraction, and uses the result as a real. Write "
                "1.0/2 for 1/2, or t / 52.0 for t / 52. To keep the whole part, write "
                "floor(t / 52.0).",
            )
        return self.builder.convert(operand, type)

    def _index(self, element: Element) -> Operand:
        builder, array = self.builder, element.array
        index = builder.apply_constant(ops.ADD, element.offset, array.start)
        return builder.apply(ops.ADD, builder.load(array.shift), index) if array.shift else index

    def read(self, element: Element) -> Number:
        return Number(self.builder.load(element.array.variable, self._index(element)))

    def write(self, element: Element, value: Value | None) -> Number:
        if not element.array.writable:
            raise Unsupported(f"changes {element.array.name}, which is constant here")
        stored = self.as_type(value, element.array.variable.type)
        self.builder.store(element.array.variable, stored, self._index(element), self.position)
        return self.write(element.mirror, Number(stored)) if element.mirror else Number(stored)

    def checked(self, index: Value | None, site: Site, spare: int = 0) -> Operand:
        """Return a subscript after a bounds check, which allows `spare` places past the end."""
        assert site.length is not None
        if not site.length + spare:
            raise Unsupported(f"takes an element of {site.name}, which is empty")
        code = self.sites.code(Kind.SUBSCRIPT, site)
        return self.builder.checked_index(self.number(index).operand, site.length + spare, code)

    def follow(self, pointer: Value | None) -> Element | Pointer:
        """Dereference a pointer.

        A pointer to a row of an array gives a pointer to that row's start.
        """
        if not isinstance(pointer, Pointer):
            raise Unsupported("follows something that is no pointer")
        array, offset, shape = pointer
        if shape:
            return Pointer(array, offset, shape[1:])
        site = Site(self.position, array.name, array.length)
        return Element(array, self.checked(Number(offset), site))

    def moved(self, pointer: Pointer, steps: Operand) -> Pointer:
        """Return `pointer + steps`."""
        if steps.type in FLOATS:
            raise Unsupported("moves a pointer by a real")
        builder = self.builder
        stride = math.prod(pointer.shape)
        distance = builder.apply_constant(ops.MULTIPLY, builder.convert(steps, "int"), stride)
        return pointer._replace(offset=builder.apply(ops.ADD, pointer.offset, distance))

    def binary(self, op: str, left: Value | None, right: Value | None) -> Value:
        if isinstance(left, Pointer) or isinstance(right, Pointer):
            return self._with_pointer(op, left, right)
        a, b, builder = self.number(left), self.number(right), self.builder
        if op in "&|^" and a.operand.type == b.operand.type == "bool":
            return Number(builder.apply(ops.C_ON_INTEGERS[op], a.operand, b.operand))
        type = common_type(a.operand.type, b.operand.type)
        operation = (ops.C_ON_FLOATS if type in FLOATS else ops.C_ON_INTEGERS).get(op)
        if operation is None:
            raise Unsupported(f"applies {op} to a real")
        if operation in (ops.SHIFT_LEFT, ops.SHIFT_RIGHT):
            type = promoted(a.operand.type)
            count = builder.apply_constant(ops.AND, self.as_type(b, type), BITS[type] - 1)
            return Number(builder.apply(operation, self.as_type(a, type), count))
        first, second = self.as_type(a, type), self.as_type(b, type)
        if operation not in (ops.QUOTIENT, ops.REMAINDER):
            inherits = operation in (ops.ADD, ops.SUBTRACT, ops.MULTIPLY) and type not in FLOATS
            truncated = (a.truncated or b.truncated) if inherits else None
            return Number(builder.apply(operation, first, second), truncated)
        code = self.sites.code(Kind.DIVISION, Site(self.position, op))
        exact = operation is ops.REMAINDER or (
            isinstance(first, Constant)
            and isinstance(second, Constant)
            and (not second.value or first.value % second.value == 0)
        )
        result = builder.divide(operation, first, second, code)
        return Number(result, None if exact else self.position)

    def _with_pointer(self, op: str, left: Value | None, right: Value | None) -> Value:
        """Apply a binary operator of which at least one operand is a pointer."""
        if op == "+" and isinstance(right, Pointer):
            left, right = right, left
        if isinstance(left, Pointer) and isinstance(right, Number) and op in "+-":
            steps = right.operand if op == "+" else self.negated(right).operand
            return self.moved(left, steps)
        if isinstance(left, Pointer) and isinstance(right, Pointer) and same_target(left, right):
            if op in ops.C_COMPARISONS:
                return Number(self.builder.apply(ops.C_COMPARISONS[op], left.offset, right.offset))
            if op == "-" and not left.shape:
                gap = self.builder.apply(ops.SUBTRACT, left.offset, right.offset)
                return Number(self.builder.convert(gap, "long"))
        raise Unsupported(f"applies {op} to a pointer")

    def negated(self, number: Number) -> Number:
        operand = self.builder.convert(number.operand, promoted(number.operand.type))
        return number._replace(operand=self.builder.apply(ops.NEGATE, operand))

    def generic(self, name: str, arguments: list[Value | None]) -> Number | None:
        """Translate a call of a type-generic OpenCL function, such as `min`, into the IR.

        Return None for any other call.
        """
        counts = {"min": 2, "max": 2, "clamp": 3, "abs": 1, "isnan": 1, "isinf": 1, "isfinite": 1}
        if counts.get(name) != len(arguments):
            return None
        builder = self.builder
        type = common_type(*(self.number(each).operand.type for each in arguments))
        a, *others = (self.as_type(each, type) for each in arguments)
        if others:
            tests = {"min": [ops.LESS], "max": [ops.GREATER], "clamp": [ops.GREATER, ops.LESS]}
            for op, other in zip(tests[name], others, strict=True):
                # OpenCL leaves NaN open. As on PoCL, it gives the second argument.
                a = builder.select(builder.apply(op, a, other), a, other)
            return Number(a)
        not_positive = builder.apply_constant(ops.LESS_EQUAL, a, 0)
        size = builder.select(not_positive, builder.apply(ops.SUBTRACT, constant(type, 0), a), a)
        if name == "abs":
            return Number(size if type in FLOATS else builder.convert(size, "u" + type.lstrip("u")))
        if type not in FLOATS:
            raise Unsupported(f"gives {name} an integer")
        if name == "isnan":
            return Number(builder.apply(ops.NOT_EQUAL, a, a))
        comparison = ops.EQUAL if name == "isinf" else ops.LESS
        return Number(builder.apply_constant(comparison, size, math.inf))


def same_target(first: Pointer, second: Pointer) -> bool:
    """Whether two pointers point into the same array, at things of the same shape."""
    return first.array[1:4] == second.array[1:4] and first.shape == second.shape
