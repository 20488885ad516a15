"""Constant folding. Its results are bit for bit those of any device."""

from __future__ import annotations

import numpy as np

from .nodes import BITS, FLOATS, Constant, Operand
from .operations import AND, OR, SELECT, SUBTRACT, Operation


def constant(type: str, value: float) -> Constant:
    """Make an IR constant of a type, by rounding or wrapping the value."""
    if type == "bool":
        value = bool(value)
    elif type == "float":
        with np.errstate(over="ignore"):
            is_integer = (
                isinstance(value, int) and -(2**63) <= value < 2**64
            )  # rounded once, not twice
            value = float(np.array(value, None if is_integer else float).astype(np.float32))
    elif type == "double":
        value = float(value)
    else:
        least = 0 if type[0] == "u" else -(2 ** (BITS[type] - 1))
        value = (int(value) - least) % 2 ** BITS[type] + least
    return Constant(type, value, repr(value))


TRUE, FALSE, ZERO = constant("bool", True), constant("bool", False), constant("int", 0)


def fold(op: Operation, type: str, operands: tuple[Operand, ...]) -> Operand | None:
    """Return an operation's result if that is a constant or one of its operands, or else None."""
    first, last = operands[0], operands[-1]
    if op is SELECT:
        if isinstance(first, Constant) or operands[1] == last:
            return last if first == FALSE else operands[1]
        return first if operands[1:] == (TRUE, FALSE) else None
    values = [each.value for each in operands if isinstance(each, Constant)]
    if len(values) == len(operands):
        with np.errstate(all="ignore"):
            return constant(type, op.fold(*values)) if op.fold else None
    if values and len(operands) == 2 and type not in FLOATS:
        known, other = (first, last) if isinstance(first, Constant) else (last, first)
        if type == "bool" and op in (AND, OR):
            return other if values[0] == (op is AND) else known
        if values[0] == op.identity or (op, last) == (SUBTRACT, constant(type, 0)):
            return other
    return None
