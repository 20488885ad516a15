"""Finds the constants of a model that float32 cannot hold, such as the guards of a density."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator

import numpy as np
from pycparser import c_ast

from ..description import VARIANT
from ..faults import Position
from ..ir.operations import C_COMPARISONS
from .names import Program, arguments_of
from .syntax import SNIPPET
from .tokens import LIBRARY_PREFIX
from .types import FLOAT_LITERAL

_TINY, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
_NOISE = 1e-14  # by which a value that was computed in float64 may miss 1
_BOUNDING = "fmin", "fmax", "min", "max", "clamp"
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if b else math.nan,
}
_OTHERWISE = "or pass dtype=np.float64."


def loss_in_float32(value: float, is_bound: bool = True) -> str | None:
    """Explain how rounding a constant to float32 changes its meaning, or return None.

    `is_bound` says that the number may be a limit, as in a comparison or `fmin`. Even the least
    distance from 1 then matters.
    """
    size = abs(value)
    if 0 < size < _TINY:
        return f"float32 flushes to 0. Use 1e-37 or more, work with logs, {_OTHERWISE}"
    if _LARGEST < size < math.inf:
        return f"overflows float32. Use 1e38 or less, {_OTHERWISE}"
    rounded = float(np.float32(value))
    if abs(rounded) == 1 and abs(size - 1) > _NOISE * (not is_bound):
        return f"float32 rounds to {rounded:.0f}. Stay 1e-7 or more from that, {_OTHERWISE}"
    # A number such as 1e12 stands for a size, and not for that very count.
    if 2**24 < size < 2**53 and value % 1 == 0 and value not in (rounded, float(f"{value:.5e}")):
        return f"float32 rounds to {rounded:.0f}. Take an origin off it, {_OTHERWISE}"
    return None


def lost_constants(program: Program) -> tuple[str, ...]:
    """Return a warning for each line with a constant whose meaning float32 changes."""
    warnings: dict[Position, str] = {}
    values: dict[c_ast.Node, float | None] = {}
    for node in program.unit.tree.ext:
        if not (isinstance(node, c_ast.FuncDef) and node.decl.name.startswith(SNIPPET + VARIANT)):
            for constant, value, is_bound in _constants(node, False, values):
                if loss := loss_in_float32(value, is_bound):
                    position = program.unit.position(constant)
                    shown = f"{value:.0f}" if 1 < abs(value) < 2**53 and value % 1 == 0 else value
                    message = position.message(f"has the constant {shown}, which {loss}")
                    warnings.setdefault(position, message)
    return tuple(warnings.values())


def _constants(
    node: c_ast.Node, is_bound: bool, values: dict[c_ast.Node, float | None]
) -> Iterator[tuple[c_ast.Node, float, bool]]:
    """Yield each maximal constant subexpression, its value, and whether it is used as a limit."""
    if isinstance(value := _value(node, values), float):
        yield node, value, is_bound
    elif isinstance(node, c_ast.InitList):
        # The far entries of a kernel or a contact matrix may vanish beside the others.
        entries = [x for each in node.exprs for x in _constants(each, False, values)]
        largest = max((abs(x[1]) for x in entries), default=0)
        all_lost = largest < _TINY or all(loss_in_float32(x[1], False) for x in entries)
        yield from (x for x in entries if abs(x[1]) > 2 or all_lost)
    elif isinstance(node, c_ast.FuncCall):
        bounds = str(getattr(node.name, "name", "")).removeprefix(LIBRARY_PREFIX) in _BOUNDING
        yield from (x for each in arguments_of(node) for x in _constants(each, bounds, values))
    else:
        compares = isinstance(node, c_ast.BinaryOp) and node.op in C_COMPARISONS
        yield from (x for child in node for x in _constants(child, compares, values))


def _value(node: c_ast.Node, values: dict[c_ast.Node, float | None]) -> float | None:
    """Evaluate a C expression of literals, as a float64, or as an int if all are integers."""
    if isinstance(node, c_ast.Constant):
        if FLOAT_LITERAL.fullmatch(node.value):
            return float.fromhex(node.value) if "x" in node.value.lower() else float(node.value)
        return int(node.value) if node.value.isdigit() else None
    if isinstance(node, c_ast.UnaryOp) and node.op == "-":
        return None if (value := _value(node.expr, values)) is None else -value
    if isinstance(node, c_ast.BinaryOp) and node.op in _ARITHMETIC and node not in values:
        a, b = _value(node.left, values), _value(node.right, values)
        divides_integers = node.op == "/" and isinstance(a, int) and isinstance(b, int)
        unknown = a is None or b is None or divides_integers
        values[node] = None if unknown else _ARITHMETIC[node.op](a or 0, b or 0)
    return values.get(node)
