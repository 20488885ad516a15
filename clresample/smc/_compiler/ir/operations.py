"""The table of the IR's operations: their types, constant folding, spelling in C and cost."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

_Fold = Callable[..., float]


@dataclass(frozen=True, eq=False)
class Operation:
    """An entry in the table of IR operations: a pure function, with its C, cost and folding."""

    name: str
    arity: int
    scalar: str  # its C, with {0} for the first operand and {type} for the result's type
    vector: str  # the same on vectors, where a bool is a mask
    fold: _Fold | None = None  # evaluates constants, as every device would
    compares: bool = False  # whether it gives a bool, and not its last operand's type
    wraps: bool = False  # whether signed overflow, which C leaves undefined, has to wrap round
    identity: int | None = None  # the integer operand with which it gives the other operand
    cost: float = 0.03  # a rough time for one particle, in nanoseconds
    per_lane: bool = False  # whether it has to take the lanes of a vector one at a time

    @property
    def is_expensive(self) -> bool:
        """Whether the operation is costly enough to be worth skipping by a branch."""
        return self.cost >= 0.5


def _operator(name: str, text: str, fold: _Fold | None = None) -> Operation:
    """Make the `Operation` for a C operator, whose `text` serves scalars and vectors alike."""
    return Operation(name, text.count("{"), text, text, fold)


def _comparison(symbol: str, fold: _Fold) -> Operation:
    return replace(_operator(fold.__name__, f"{{0}} {symbol} {{1}}", fold), compares=True)


def _call(function: str, arity: int) -> str:
    """Return the format string of a call in C, such as "f({0}, {1})"."""
    return f"{function}({', '.join(f'{{{k}}}' for k in range(arity))})"


def _function(name: str, arity: int, cost: float = 0.03, fold: _Fold | None = None) -> Operation:
    """Make the `Operation` for a math function of kernels/compiler/functions.cl.mako."""
    scalar, vector = _call(f"clr_{name}", arity), _call(f"lanes_{name}", arity)
    return Operation(name, arity, scalar, vector, fold, cost=cost)


@functools.cache
def driver_function(name: str, arity: int) -> Operation:
    """Describe a built-in function of OpenCL C, whose rounding is up to the driver."""
    return Operation(name, arity, _call(name, arity), _call(name, arity), cost=20, per_lane=True)


def _truncated_quotient(a: int, b: int) -> int:
    """Divide integers as C does, rounding toward zero."""
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


ADD = replace(_operator("add", "{0} + {1}", operator.add), wraps=True, identity=0)
SUBTRACT = replace(_operator("subtract", "{0} - {1}", operator.sub), wraps=True)
MULTIPLY = replace(_operator("multiply", "{0} * {1}", operator.mul), wraps=True, identity=1)
NEGATE = replace(_operator("negate", "-{0}", operator.neg), wraps=True)
# Folding a float's quotient or root in double rounds it twice, which provably does no harm.
DIVIDE = _operator("divide", "{0} / {1}", np.divide)
QUOTIENT = _operator("quotient", "{0} / {1}", _truncated_quotient)
REMAINDER = _operator("remainder", "{0} % {1}", lambda a, b: a - _truncated_quotient(a, b) * b)
AND = _operator("and", "{0} & {1}", operator.and_)
OR = _operator("or", "{0} | {1}", operator.or_)
XOR = _operator("xor", "{0} ^ {1}", operator.xor)
INVERT = _operator("invert", "~{0}", operator.invert)
SHIFT_LEFT = replace(_operator("shift_left", "{0} << {1}", operator.lshift), wraps=True)
SHIFT_RIGHT = _operator("shift_right", "{0} >> {1}", operator.rshift)
LESS, LESS_EQUAL = _comparison("<", operator.lt), _comparison("<=", operator.le)
GREATER, GREATER_EQUAL = _comparison(">", operator.gt), _comparison(">=", operator.ge)
EQUAL, NOT_EQUAL = _comparison("==", operator.eq), _comparison("!=", operator.ne)
NOT = Operation("not", 1, "!{0}", "~{0}", operator.not_)
SELECT = _operator("select", "{0} ? {1} : {2}")
CONVERT = Operation("convert", 1, "({type}){0}", "TO({type}, {0})", lambda x: x)
ANY = _operator("any", "{0}", bool)  # whether a condition holds for any particle of a strip
BROADCAST = _operator("broadcast", "{0}")  # copies a uniform value to every lane

C_COMPARISONS = {"<": LESS, "<=": LESS_EQUAL, ">": GREATER, ">=": GREATER_EQUAL}
C_COMPARISONS |= {"==": EQUAL, "!=": NOT_EQUAL}
C_ON_FLOATS = {"+": ADD, "-": SUBTRACT, "*": MULTIPLY, "/": DIVIDE, **C_COMPARISONS}
C_ON_INTEGERS = {**C_ON_FLOATS, "/": QUOTIENT, "%": REMAINDER, "&": AND, "|": OR, "^": XOR}
C_ON_INTEGERS |= {"<<": SHIFT_LEFT, ">>": SHIFT_RIGHT}

FABS, FMIN, FMAX = _function("fabs", 1, fold=abs), _function("fmin", 2), _function("fmax", 2)
# These turn a uniform variate into a count.
COUNT_QUANTILES = _function("poisson_quantile", 2, 3), _function("binomial_quantile", 3, 3)
_FUNCTIONS = [
    *(FABS, FMIN, FMAX, *COUNT_QUANTILES, _function("fmod", 2), _function("fma", 3)),
    _function("copysign", 2, fold=math.copysign),
    *(_function(x, 1, fold=getattr(np, x)) for x in ("floor", "rint", "sqrt")),
    *(_function(x, 1, 0.5) for x in ("exp", "expm1", "log", "log1p", "sin", "cos", "erf", "erfc")),
    *(_function(x, 1, 0.5) for x in ("wrap_angle", "stirling_error", "lesser_chance")),
    *(_function(x, 2, 0.5) for x in ("atan2", "deviance", "whole_power")),
]
FUNCTIONS = {each.name: each for each in _FUNCTIONS}


class Distribution(Enum):
    """What a `Draw` can draw. Each value names a sampler in kernels/random/numbered.cl.mako."""

    WORD = "word"  # 32 random bits
    UNIFORM = "uniform"
    EXPONENTIAL = "exponential"
    NORMAL = "normal"
    TAIL = "tail"  # a uniform variate as its signed distance from 0 or 1, to invert for a count
    GAMMA = "gamma"

    @property
    def parameters(self) -> list[str]:
        """The names of its parameters, all of which are reals."""
        return ["shape"] if self is Distribution.GAMMA else []

    def type(self, real: str = "real") -> str:
        """Return the type of a variate, in a model of the given precision."""
        return "uint" if self is Distribution.WORD else real
