"""Adds checks for noise that is too fine for the float32 state that it moves.

Each value that contains a draw gets a resolution: the least change that matters. That is 1 for a
count, and a quarter of the scale for a real variate. Sums keep it, and uniform factors scale it.
A state is too large if it is more than 2^24 times its resolution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..faults import Kind, Site, Sites
from . import operations as ops
from .builder import Builder
from .divergence import Divergence
from .folding import constant
from .nodes import (
    Assign,
    Body,
    Constant,
    Declare,
    Draw,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    Variable,
    bodies_of,
    walk,
)
from .operations import Distribution

_NONE, _QUARTER, _ONE = (constant("float", each) for each in (0, 0.25, 1))


def check_precision(body: Body, states: Sequence[str], sites: Sites) -> None:
    """Insert a check after each noisy store to a state, in place. `states` names the columns."""
    _NoiseTracker(Divergence(body), states, sites).run(body)


class _NoiseTracker(Builder):
    """Adds the statements that compute each noisy value's resolution, beside that value."""

    def __init__(self, divergence: Divergence, states: Sequence[str], sites: Sites) -> None:
        super().__init__("float")
        self._divergence, self._states, self._sites = divergence, states, sites
        self._resolutions: dict[Operand, Operand] = {}
        self._shadows: dict[
            Variable, Variable
        ] = {}  # each has the resolution of the last value stored
        self._noisy: set[Variable] = set()

    def run(self, body: Body) -> None:
        statements, body[:] = body[:], []
        with self.into(body):
            for each in statements:
                body.append(each)
                self._track(each)
                if isinstance(each, Loop):  # to learn which variables its later trips find noisy
                    with self.into([]):
                        for later in walk(each.body):
                            self._track(later)
                for inner in bodies_of(each):
                    self.run(inner)

    def _track(self, statement: Statement) -> None:
        resolution: Operand | None = None
        match statement:
            case Draw(_, Distribution.NORMAL | Distribution.UNIFORM | Distribution.EXPONENTIAL):
                resolution = _QUARTER
            case Assign(target, op, operands) if target.type != "bool":
                resolution = self._of_result(op, operands)
            case Load(_, variable) if variable in self._noisy:
                resolution = self.load(self._shadows[variable])
            case Declare(variable) if variable.type != "bool":
                self._shadows[variable] = self.declare("float")
            case Store(variable, _, value) if variable in self._shadows:
                self._noisy.update([variable] if value in self._resolutions else ())
                self.store(self._shadows[variable], self._resolutions.get(value, _NONE))
            case Store(variable, _, value) if variable.name == "x" and value in self._resolutions:
                self._check(
                    statement, self._resolutions.pop(value)
                )  # it is a state now, and no noise
        if resolution:
            self._resolutions[statement.target] = resolution  # type: ignore[union-attr]

    def _of_result(self, op: ops.Operation, operands: tuple[Operand, ...]) -> Operand | None:
        if op in ops.COUNT_QUANTILES:
            return _ONE
        noisy = [each for each in operands if each in self._resolutions]
        if not noisy:
            return None
        first, other = (
            self._resolutions[noisy[0]],
            operands[operands[0] is noisy[0] and len(operands) > 1],
        )
        if op is ops.SELECT:
            arms = [
                self._resolutions.get(each, first if _is_guard_value(each) else _NONE)
                for each in operands[1:]
            ]
            return self.select(operands[0], *arms)
        if op in (ops.ADD, ops.SUBTRACT, ops.NEGATE, ops.FMAX, ops.FMIN, ops.FABS, ops.CONVERT):
            last = self._resolutions[noisy[-1]]
            return first if first == last else self.apply(ops.FMAX, first, last)
        scales = op is ops.MULTIPLY or (op is ops.DIVIDE and operands[0] is noisy[0])
        if scales and other.type == "float" and not self._divergence.varies(other):
            return self.apply(op, first, self.apply(ops.FABS, other))
        return None

    def _check(self, store: Store, resolution: Operand) -> None:
        if store.position:
            known = isinstance(store.index, Constant)
            name = self._states[int(store.index.value)] if known else "a state"  # type: ignore[union-attr]
            limit = self.select(
                self.apply_constant(ops.GREATER, resolution, 0),
                self.apply_constant(ops.MULTIPLY, resolution, 2**24),
                math.inf,
            )
            fails = self.apply(ops.GREATER, self.apply(ops.FABS, store.value), limit)
            self.check(
                fails, self._sites.code(Kind.PRECISION, Site(store.position, name)), store.value
            )


def _is_guard_value(operand: Operand) -> bool:
    """Whether an operand may be the constant that a guard selects in place of a bad value."""
    return isinstance(operand, Constant) and (math.isnan(operand.value) or operand.type != "float")
