"""Adds checks for noise that is too fine for the float32 state that it moves.

Beside each value that has a draw in it goes its grain: the least change that matters. That is 1 for
a count, and a quarter of the scale for a real variate. Sums keep it, and uniform factors scale it.
A state is too large if it is more than 2^24 grains.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .builder import Builder
from .divergence import Divergence
from .faults import Kind, Site, Sites
from .folding import constant
from .form import (
    Assign,
    Body,
    Cell,
    Constant,
    Declare,
    Draw,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    bodies_of,
    walk,
)

_NONE, _QUARTER, _ONE = (constant("float", each) for each in (0, 0.25, 1))


def check_precision(body: Body, states: Sequence[str], sites: Sites) -> None:
    """`states` has a name for each."""
    _Grains(Divergence(body), states, sites).run(body)


class _Grains(Builder):
    def __init__(self, divergence: Divergence, states: Sequence[str], sites: Sites) -> None:
        super().__init__("float")
        self._divergence, self._states, self._sites = divergence, states, sites
        self._grains: dict[Operand, Operand] = {}
        self._shadows: dict[Cell, Cell] = {}  # each has the grain of the last value stored
        self._noisy: set[Cell] = set()

    def run(self, body: Body) -> None:
        statements, body[:] = body[:], []
        with self.into(body):
            for each in statements:
                body.append(each)
                self._follow(each)
                if isinstance(each, Loop):  # to learn which variables its later turns find noisy
                    with self.into([]):
                        for later in walk(each.body):
                            self._follow(later)
                for inner in bodies_of(each):
                    self.run(inner)

    def _follow(self, statement: Statement) -> None:
        grain: Operand | None = None
        match statement:
            case Draw(_, "normal" | "uniform" | "exponential"):
                grain = _QUARTER
            case Assign(target, op, operands) if target.type != "bool":
                grain = self._of_result(op, operands)
            case Load(_, cell) if cell in self._noisy:
                grain = self.load(self._shadows[cell])
            case Declare(cell) if cell.type != "bool":
                self._shadows[cell] = self.declare("float")
            case Store(cell, _, value) if cell in self._shadows:
                self._noisy.update([cell] if value in self._grains else ())
                self.store(self._shadows[cell], self._grains.get(value, _NONE))
            case Store(cell, _, value) if cell.given == "x" and value in self._grains:
                self._check(statement, self._grains.pop(value))  # it is a state now, and no noise
        if grain:
            self._grains[statement.target] = grain  # type: ignore[union-attr]

    def _of_result(self, op: str, operands: tuple[Operand, ...]) -> Operand | None:
        if op.endswith("_quantile"):
            return _ONE
        noisy = [each for each in operands if each in self._grains]
        if not noisy:
            return None
        first, other = (
            self._grains[noisy[0]],
            operands[operands[0] is noisy[0] and len(operands) > 1],
        )
        if op == "select":
            arms = [
                self._grains.get(each, first if _is_stand_in(each) else _NONE)
                for each in operands[1:]
            ]
            return self.select(operands[0], *arms)
        if op in ("+", "-", "negate", "fmax", "fmin", "fabs", "convert"):
            last = self._grains[noisy[-1]]
            return first if first == last else self.apply("fmax", first, last)
        scales = op == "*" or (op == "/" and operands[0] is noisy[0])
        if scales and other.type == "float" and not self._divergence.varies(other):
            return self.apply(op, first, self.apply("fabs", other))
        return None

    def _check(self, store: Store, grain: Operand) -> None:
        if store.position:
            known = isinstance(store.index, Constant)
            name = self._states[int(store.index.value)] if known else "a state"  # type: ignore[union-attr]
            limit = self.select(
                self.against(">", grain, 0), self.against("*", grain, 2**24), math.inf
            )
            fails = self.apply(">", self.apply("fabs", store.value), limit)
            self.check(
                fails, self._sites.code(Kind.PRECISION, Site(store.position, name)), store.value
            )


def _is_stand_in(operand: Operand) -> bool:
    """Whether it may be what a guard puts in the place of a value."""
    return isinstance(operand, Constant) and (math.isnan(operand.value) or operand.type != "float")
