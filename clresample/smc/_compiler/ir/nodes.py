"""The nodes of the IR: a small typed language for the computation of one particle.

A `Temporary` is assigned once, and is visible to the later statements of its list. Whatever changes
lives in a `Variable`. `Builder` guards subscripts, conversions and divisions by selections, so no
operation has undefined behaviour, and any of them may be run speculatively.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from ..faults import Position
from .operations import Distribution, Operation

BITS = {"int": 32, "uint": 32, "long": 64, "ulong": 64, "float": 32, "double": 64}
FLOATS = ("float", "double")


@dataclass(frozen=True, slots=True)
class Constant:
    """A number that is known at compile time."""

    type: str  # "bool", or one in BITS
    value: float = field(compare=False)
    spelling: str = ""  # of the value, which tells -0.0 from 0.0, and lets NaN equal itself


@dataclass(eq=False, slots=True)
class Temporary:
    """The result of one statement, in static single assignment form."""

    type: str


Operand: TypeAlias = Constant | Temporary


class Storage(Enum):
    """The storage class of an IR variable. The kernel supplies all but the first two, by name."""

    LOCAL = auto()  # made by a `Declare`
    TABLE = auto()  # an array of constants
    PARTICLE = auto()  # an array that each particle has for itself, such as its states
    NUMBER = auto()  # the particle's number in the whole population
    DATA = auto()  # an array of observations, inputs or parameters
    STEP = auto()  # a number that holds for a whole step, such as the time
    SUBSTEP = auto()  # a number that all particles share, and that changes within a step
    HOISTED = auto()  # an array that a snippet's prologue fills for all the particles


@dataclass(eq=False, slots=True)
class Variable:
    """A number or a flat array in memory, which `Load` reads and `Store` writes."""

    type: str
    length: int = 1
    storage: Storage = Storage.LOCAL
    name: str = ""  # in the kernel, if that provides it
    table: tuple[Constant, ...] = ()  # the values of a TABLE

    @property
    def is_local(self) -> bool:
        return self.storage is Storage.LOCAL

    @property
    def is_data(self) -> bool:
        """Whether the variable is read-only and shared by all particles, as a parameter is."""
        return self.storage not in (Storage.LOCAL, Storage.PARTICLE, Storage.NUMBER)


@dataclass(slots=True)
class Assign:
    """An IR statement that applies an operation to some operands, and names the result."""

    target: Temporary
    op: Operation
    operands: tuple[Operand, ...]


@dataclass(slots=True)
class Declare:
    """An IR statement that declares a local variable, which lives to the end of its block."""

    variable: Variable
    zeroed: bool = True


@dataclass(slots=True)
class Load:
    """An IR statement that reads one element of a variable."""

    target: Temporary
    variable: Variable
    index: Operand


@dataclass(slots=True)
class Store:
    """An IR statement that writes one element of a variable.

    `position` is its line in the model.
    """

    variable: Variable
    index: Operand
    value: Operand
    position: Position | None = None


@dataclass(slots=True)
class Draw:
    """An IR statement that draws a random variate from a counter-based generator.

    The variate is a function of the key, the time, the particle, the place in the code and a count.
    """

    target: Temporary
    distribution: Distribution
    site: int  # the number of the call in the model's text
    operands: tuple[Operand, ...]  # how many the site has drawn so far, and then any parameters


@dataclass(slots=True)
class Check:
    """An IR statement that reports a run-time error if `fails` holds, without stopping.

    The report has the error's code, and a value to show.
    """

    fails: Operand
    code: Operand
    value: Operand


@dataclass(slots=True)
class Call:
    """An IR statement that runs one part of the model, such as its transition.

    It occurs only in the IR of a time step. `simplify` refuses it.
    """

    snippet: str
    previous: Variable | None = None  # what the snippet sees as `previous`, if it reads that
    prologue: bool = False  # whether to run only the code that was hoisted out of the snippet


@dataclass(slots=True)
class Copy:
    """An IR statement that copies columns between arrays of states, or zeroes them.

    It zeroes them if there is no source. It occurs only in the IR of a time step, as `Call` does.
    """

    variable: Variable
    source: Variable | None
    columns: range


@dataclass(slots=True)
class If:
    """An IR branch with two arms, of which either may be empty."""

    condition: Operand
    then: Body
    otherwise: Body


@dataclass(eq=False, slots=True)
class Region:
    """A block of IR statements that an `Exit` can jump out of."""

    body: Body


@dataclass(slots=True)
class Exit:
    """An IR jump to the end of an enclosing block, as `break`, `continue` and `return` make."""

    region: Region


@dataclass(slots=True)
class Loop:
    """An IR loop, which repeats its body until an `Exit` leaves it."""

    body: Body
    trip_count: int | None = None  # an estimate, if constants decide it


Statement: TypeAlias = (
    Assign | Declare | Load | Store | Draw | Check | Call | Copy | If | Region | Exit | Loop
)
Body: TypeAlias = list[Statement]


class Step(NamedTuple):
    """The IR of one time step of one particle, in three phases that run in turn.

    step.py builds it.
    """

    variables: Mapping[str, Variable]  # those that the kernel provides, by name
    move: Body  # takes the states from the parent's to the new ones
    summarise: Body  # adds to the path statistics
    measure: Body  # leaves the log of the weight's factor in `result`, or draws an observation


def bodies_of(statement: Statement) -> tuple[Body, ...]:
    """Return the lists of statements that are nested directly in a statement."""
    if isinstance(statement, If):
        return statement.then, statement.otherwise
    return (statement.body,) if isinstance(statement, Region | Loop) else ()


def walk(body: Body) -> Iterator[Statement]:
    """Yield every statement at any depth, each before those within it."""
    pending = body[::-1]
    while pending:
        statement = pending.pop()
        yield statement
        for inner in bodies_of(statement)[::-1]:
            pending += inner[::-1]


def operands_of(statement: Statement) -> tuple[Operand, ...]:
    """Return the constants and temporaries that a statement itself reads."""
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


def is_expensive(node: Statement) -> bool:
    """Whether an IR statement is costly enough to be worth skipping by a branch."""
    return isinstance(node, Draw) or (isinstance(node, Assign) and node.op.is_expensive)


def escapes(statement: Statement) -> set[Region]:
    """Return the enclosing regions that a statement may jump out of."""
    inner = list(walk([statement]))
    exited = {each.region for each in inner if isinstance(each, Exit)}
    return exited - {each for each in inner if isinstance(each, Region)}
