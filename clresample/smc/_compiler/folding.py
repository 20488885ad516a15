"""Constants, and the operations that can be done at once. The results are those of any device."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

import numpy as np

from .form import BITS, FLOATS, Constant, Operand

_EXACT: dict[str, Callable[..., float]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "negate": operator.neg,
    "&": operator.and_, "|": operator.or_, "^": operator.xor, "~": operator.invert,
    "<<": operator.lshift, ">>": operator.rshift, "!": operator.not_, "any": bool,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne, "fabs": abs, "copysign": math.copysign,
}  # fmt: skip
# A double has room to round these twice to a float with no harm.
_ROUNDED: dict[str, Callable[..., float]] = {
    "/": np.divide,
    "floor": np.floor,
    "rint": np.rint,
    "sqrt": np.sqrt,
}


def constant(type: str, value: float) -> Constant:
    """Round or wrap a value to a type."""
    if type == "bool":
        value = bool(value)
    elif type == "float":
        with np.errstate(over="ignore"):
            whole = isinstance(value, int) and -(2**63) <= value < 2**64  # rounded once, not twice
            value = float(np.array(value, None if whole else float).astype(np.float32))
    elif type == "double":
        value = float(value)
    else:
        least = 0 if type[0] == "u" else -(2 ** (BITS[type] - 1))
        value = (int(value) - least) % 2 ** BITS[type] + least
    return Constant(type, value, repr(value))


TRUE, FALSE, ZERO = constant("bool", True), constant("bool", False), constant("int", 0)


def fold(op: str, type: str, operands: tuple[Operand, ...]) -> Operand | None:
    """Return the result if it is a constant, or one of the operands."""
    first, last = operands[0], operands[-1]
    if op == "select":
        if isinstance(first, Constant) or operands[1] == last:
            return last if first == FALSE else operands[1]
        return first if operands[1:] == (TRUE, FALSE) else None
    values = [each.value for each in operands if isinstance(each, Constant)]
    if len(values) == len(operands):
        return _evaluate(op, type, values)
    if values and len(operands) == 2 and type not in FLOATS:
        known, other = (first, last) if isinstance(first, Constant) else (last, first)
        if type == "bool" and op in ("&", "|"):
            return other if values[0] == (op == "&") else known
        if (op, values[0]) in (("+", 0), ("*", 1)) or (op, last) == ("-", constant(type, 0)):
            return other
    return None


def _evaluate(op: str, type: str, values: list[float]) -> Constant | None:
    if op == "convert":
        return constant(type, values[0])
    if op in _EXACT:
        return constant(type, _EXACT[op](*values))
    if op in ("/", "%") and type not in FLOATS:
        a, b = map(int, values)
        quotient = abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)
        return constant(type, quotient if op == "/" else a - quotient * b)
    if op in _ROUNDED:
        with np.errstate(all="ignore"):
            return constant(type, float(_ROUNDED[op](*values)))
    return None
