"""Adds checks for noise that is too fine for the float32 state that it moves.

Each value that contains a draw gets a resolution: the least change that matters. That is 1 for a
count, and a quarter of the scale for a real variate. Sums keep it, and uniform factors scale it.
A state is too large if it is more than 2^24 times its resolution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..faults import Kind, Site, Sites
from . import nodes
from . import operations as ops
from .builder import Builder
from .divergence import Divergence
from .folding import constant
from .nodes import Assign, Body, Constant, Declare, Draw, Load, Operand, Statement, Store, Variable
from .operations import Distribution

_NONE, _QUARTER, _ONE = (constant("float", each) for each in (0, 0.25, 1))


def check_precision(body: Body, states: Sequence[str], sites: Sites) -> None:
    """Insert run-time checks that warn when a state is too large for float32 to hold its noise.

    This mutates `body`. `states` names the columns.
    """
    _NoiseTracker(Divergence(body), states, sites).run(body)


class _NoiseTracker(Builder):
    """Instruments IR to compute each random value's resolution: the scale of the noise in it."""

    def __init__(self, divergence: Divergence, states: Sequence[str], sites: Sites) -> None:
        super().__init__("float")
        self._divergence, self._states, self._sites = divergence, states, sites
        self._resolutions: dict[Operand, Operand] = {}
        # A variable's shadow has the resolution of the last value that was stored in it.
        self._shadows: dict[Variable, Variable] = {}
        self._noisy: set[Variable] = set()

    def run(self, body: Body) -> None:
        statements, body[:] = body[:], []
        with self.into(body):
            for each in statements:
                body.append(each)
                self._track(each)
                if isinstance(
                    each, nodes.Loop
                ):  # to learn which variables its later trips find noisy
                    with self.into([]):
                        for later in nodes.walk(each.body):
                            self._track(later)
                for inner in nodes.bodies_of(each):
                    self.run(inner)

    def _track(self, statement: Statement) -> None:
        """Propagate the scale of the noise through a statement, and check it at a state's store."""
        resolution: Operand | None = None
        match statement:
            case Draw(_, Distribution.NORMAL | Distribution.UNIFORM | Distribution.EXPONENTIAL):
                resolution = _QUARTER
            case Assign(target, op, operands) if target.type != "bool":
                resolution = self._result_resolution(op, operands)
            case Load(_, variable) if variable in self._noisy:
                resolution = self.load(self._shadows[variable])
            case Declare(variable) if variable.type != "bool":
                self._shadows[variable] = self.declare("float")
            case Store(variable, _, value) if variable in self._shadows:
                self._noisy.update([variable] if value in self._resolutions else ())
                self.store(self._shadows[variable], self._resolutions.get(value, _NONE))
            case Store(variable, _, value) if variable.name == "x" and value in self._resolutions:
                # From here on the value is a state, and no longer counts as noise.
                self._check(statement, self._resolutions.pop(value))
        if resolution:
            self._resolutions[statement.target] = resolution  # type: ignore[union-attr]

    def _result_resolution(
        self, op: ops.Operation, operands: tuple[Operand, ...]
    ) -> Operand | None:
        """Return the scale of the noise in an operation's result, or None if it has no noise."""
        if op in ops.COUNT_QUANTILES:
            return _ONE
        noisy = [each for each in operands if each in self._resolutions]
        if not noisy:
            return None
        first = self._resolutions[noisy[0]]
        other = operands[operands[0] is noisy[0] and len(operands) > 1]
        if op is ops.SELECT:
            defaults = ((x, first if _is_guard_value(x) else _NONE) for x in operands[1:])
            arms = [self._resolutions.get(arm, default) for arm, default in defaults]
            return self.select(operands[0], *arms)
        if op in (ops.ADD, ops.SUBTRACT, ops.NEGATE, ops.FMAX, ops.FMIN, ops.FABS, ops.CONVERT):
            last = self._resolutions[noisy[-1]]
            return first if first == last else self.apply(ops.FMAX, first, last)
        scales = op is ops.MULTIPLY or (op is ops.DIVIDE and operands[0] is noisy[0])
        if scales and other.type == "float" and not self._divergence.varies(other):
            return self.apply(op, first, self.apply(ops.FABS, other))
        return None

    def _check(self, store: Store, resolution: Operand) -> None:
        """Emit a check that a stored state is not so large that float32 loses its noise."""
        if store.position:
            known = isinstance(store.index, Constant)
            name = self._states[int(store.index.value)] if known else "a state"  # type: ignore[union-attr]
            is_noisy = self.apply_constant(ops.GREATER, resolution, 0)
            largest = self.apply_constant(ops.MULTIPLY, resolution, 2**24)
            limit = self.select(is_noisy, largest, math.inf)
            fails = self.apply(ops.GREATER, self.apply(ops.FABS, store.value), limit)
            code = self._sites.code(Kind.PRECISION, Site(store.position, name))
            self.check(fails, code, store.value)


def _is_guard_value(operand: Operand) -> bool:
    """Whether an operand may be the fallback constant, such as NaN, that replaces a bad value."""
    return isinstance(operand, Constant) and (math.isnan(operand.value) or operand.type != "float")
