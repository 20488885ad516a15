"""The small typed form that front ends produce, and that both back ends write out.

It deals with one particle. A `Temporary` is assigned once, and is seen by the later statements of
its list. Whatever changes lives in a `Cell`. Every operation is defined for the operands that can
reach it: `Builder` guards subscripts, conversions and divisions by selections, so any of them may
be run early.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from .faults import Position

BITS = {"int": 32, "uint": 32, "long": 64, "ulong": 64, "float": 32, "double": 64}
FLOATS = ("float", "double")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

# The functions of kernels/compiler/functions.cl.mako, and their numbers of arguments. All take
# reals.
LIGHT_FUNCTIONS = {
    **dict.fromkeys(["fabs", "floor", "rint", "sqrt"], 1),
    **{"copysign": 2, "fmin": 2, "fmax": 2, "fmod": 2, "fma": 3},
}
HEAVY_FUNCTIONS = {
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "sin", "cos", "erf", "erfc"], 1),
    **dict.fromkeys(["wrap_angle", "stirling_error", "lesser_chance"], 1),
    **{"atan2": 2, "deviance": 2, "whole_power": 2, "poisson_quantile": 2, "binomial_quantile": 3},
}
DRIVERS = "opencl:"  # an operation with this prefix is a built-in of the driver's


@dataclass(frozen=True, slots=True)
class Constant:
    type: str  # "bool", or one in BITS
    value: float = field(compare=False)
    spelling: str = ""  # of the value, which tells -0.0 from 0.0, and lets NaN equal itself


@dataclass(eq=False, slots=True)
class Temporary:
    type: str


Operand: TypeAlias = Constant | Temporary


@dataclass(eq=False, slots=True)
class Cell:
    """A number or a flat array. The kernel gives some by name, and `Declare` makes the others."""

    type: str
    length: int = 1
    given: str = ""
    table: tuple[Constant, ...] = ()  # its values, if they never change

    @property
    def is_local(self) -> bool:
        return not (self.given or self.table)

    @property
    def is_data(self) -> bool:
        """Whether it is the same for all particles, and no snippet changes it."""
        return bool(self.table) or (bool(self.given) and self.given not in OF_A_PARTICLE)


# `drawn` is the observation that `observe` writes, and `result` is what a snippet returns.
OF_A_PARTICLE = ("x", "previous", "s", "drawn", "result")


@dataclass(slots=True)
class Assign:
    """`op` is an operator of C, "negate", "convert", "select", "any" or a function."""

    target: Temporary
    op: str
    operands: tuple[Operand, ...]


@dataclass(slots=True)
class Declare:
    """Starts the life of a cell, which lasts to the end of the list."""

    cell: Cell
    zeroed: bool = True


@dataclass(slots=True)
class Load:
    target: Temporary
    cell: Cell
    index: Operand


@dataclass(slots=True)
class Store:
    cell: Cell
    index: Operand
    value: Operand
    position: Position | None = None


@dataclass(slots=True)
class Draw:
    """A function of the key, the time, the particle, the site and the count."""

    target: Temporary
    law: str
    site: int
    operands: tuple[Operand, ...]  # the count, and then any parameters


@dataclass(slots=True)
class Check:
    """Notes a fault, with a value to show, if `fails`. The particle goes on."""

    fails: Operand
    code: Operand
    value: Operand


@dataclass(slots=True)
class If:
    condition: Operand
    then: Body
    otherwise: Body


@dataclass(eq=False, slots=True)
class Block:
    body: Body


@dataclass(slots=True)
class Exit:
    """Goes to the end of a block that it lies in, as `break`, `continue` and `return` do."""

    block: Block


@dataclass(slots=True)
class Loop:
    """Repeats until an exit."""

    body: Body
    turns: int | None = None  # roughly, if constants decide that


Statement: TypeAlias = Assign | Declare | Load | Store | Draw | Check | If | Block | Exit | Loop
Body: TypeAlias = list[Statement]


def bodies_of(statement: Statement) -> tuple[Body, ...]:
    if isinstance(statement, If):
        return statement.then, statement.otherwise
    return (statement.body,) if isinstance(statement, Block | Loop) else ()


def walk(body: Body) -> Iterator[Statement]:
    """Yield every statement, each before those within it."""
    pending = body[::-1]
    while pending:
        statement = pending.pop()
        yield statement
        for inner in bodies_of(statement)[::-1]:
            pending += inner[::-1]


def operands_of(statement: Statement) -> tuple[Operand, ...]:
    match statement:
        case Assign() | Draw():
            return statement.operands
        case Load():
            return (statement.index,)
        case Store():
            return statement.index, statement.value
        case Check():
            return statement.fails, statement.code, statement.value
        case If():
            return (statement.condition,)
    return ()


def is_heavy(statement: Statement) -> bool:
    """Whether it costs more than a branch around it would."""
    if isinstance(statement, Assign):
        return statement.op in HEAVY_FUNCTIONS or statement.op.startswith(DRIVERS)
    return isinstance(statement, Draw)


def escapes(statement: Statement) -> set[Block]:
    """Return the blocks outside a statement that it may exit from."""
    inner = list(walk([statement]))
    return {each.block for each in inner if isinstance(each, Exit)} - {
        each for each in inner if isinstance(each, Block)
    }
