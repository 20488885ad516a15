"""Divergence analysis, and the pass that turns divergent branches into masks.

A value is uniform if all the particles that can see it agree on it, and varying otherwise. A branch
or a region is divergent if some of the particles in it may be idle while the others run.
"""

from __future__ import annotations

from . import operations as ops
from .builder import Builder
from .folding import FALSE, TRUE
from .nodes import (
    Assign,
    Body,
    Check,
    Copy,
    Declare,
    Draw,
    Exit,
    If,
    Load,
    Loop,
    Operand,
    Region,
    Statement,
    Store,
    Variable,
    bodies_of,
    escapes,
    operands_of,
)


class Divergence:
    """Finds which values and variables of a body differ between particles."""

    def __init__(self, body: Body) -> None:
        self.varying: set[Operand | Variable | Region] = set()
        # How many divergent statements enclose each variable's life, and each region's statements.
        self.depths: dict[Variable | Region, int] = {}
        found = -1
        while found < len(self.varying):
            found = len(self.varying)
            self._scan(body, 0)

    def varies(self, value: Operand | Variable) -> bool:
        per_particle = isinstance(value, Variable) and not (value.is_local or value.is_data)
        return per_particle or value in self.varying

    def _scan(self, body: Body, depth: int) -> None:
        for each in body:
            mixed = not self.varying.isdisjoint(operands_of(each))
            match each:
                case Assign(target, op) if mixed and op is not ops.ANY:
                    self.varying.add(target)
                case Load(target, variable) if mixed or self.varies(variable):
                    self.varying.add(target)
                case Draw(target):
                    self.varying.add(target)
                case Copy(variable):
                    self.varying.add(variable)
                case Declare(variable):
                    self.depths[variable] = depth
                case Store(variable) if mixed or depth > self.depths.get(variable, 0):
                    self.varying.add(variable)
                case Exit(region) if depth > self.depths[region]:
                    self.varying.add(region)
                case Region():
                    self.depths[each] = depth + (each in self.varying)
                    self._scan(each.body, self.depths[each])
                case If() | Loop():
                    for inner in bodies_of(each):
                        self._scan(inner, depth + mixed)


def with_masks(body: Body, real: str) -> Body:
    """Return the same program with only uniform branches, for particles that run in lockstep."""
    masking = _Masking(real, Divergence(body))
    masking.run(body, 0, None)
    return masking.body


class _Masking(Builder):
    """Builds a copy of a body in which a mask of the active particles guards stores and checks."""

    def __init__(self, real: str, divergence: Divergence) -> None:
        super().__init__(real)
        self._divergence, self._active = divergence, self.declare("bool")
        self._regions: dict[Region, Region] = {}
        self._arrived: dict[
            Region, Variable
        ] = {}  # the particles that wait at a divergent region's end
        self.store(self._active, TRUE)

    def run(self, body: Body, depth: int, idle: Region | None) -> None:
        """Mask some statements at a depth of divergence. With no particle active, exit `idle`."""
        for each in body:
            self._statement(each, depth, idle)

    def _statement(self, statement: Statement, depth: int, idle: Region | None) -> None:
        divergence = self._divergence
        match statement:
            case Store(variable, index, value, position) if depth > divergence.depths.get(
                variable, 0
            ):
                kept = self.select(self.load(self._active), value, self.load(variable, index))
                self.store(variable, kept, index, position)
            case Check(fails, code, value):
                self.body.append(
                    Check(self.apply(ops.AND, self.load(self._active), fails), code, value)
                )
            case If(condition) if divergence.varies(condition):
                self._divergent_if(statement, depth + 1, idle)
            case If(condition):
                for arm, new in zip(
                    bodies_of(statement), bodies_of(self.branch(condition)), strict=True
                ):
                    with self.into(new):
                        self.run(arm, depth, idle)
            case Region() if statement in divergence.varying:
                self._divergent_region(statement, depth + 1, idle)
            case Region():
                with self.region() as self._regions[statement]:
                    self.run(statement.body, depth, idle)
            case Loop(inner, trip_count):
                with self.loop(trip_count):
                    self.run(inner, depth, idle)
            case Exit(region) if depth > divergence.depths[region]:
                arrived = self._arrived[region]
                self.store(arrived, self.apply(ops.OR, self.load(arrived), self.load(self._active)))
                self.store(self._active, FALSE)
                assert idle
                self.body.append(Exit(idle))
            case Exit(region):
                self.body.append(Exit(self._regions[region]))
            case _:
                self.body.append(statement)

    def _divergent_if(self, statement: If, depth: int, idle: Region | None) -> None:
        before, after = self.load(self._active), list[Operand]()
        conditions = statement.condition, self.apply(ops.NOT, statement.condition)
        for arm, holds in zip(bodies_of(statement), conditions, strict=True):
            mask = self.apply(ops.AND, before, holds)
            self.store(self._active, mask)
            # An arm that only leaves costs less than a test of its mask would.
            leaves = all(isinstance(each, Exit) for each in arm)
            with self.region() as end, self.into(self.body if leaves else self._if_any(mask)):
                self.run(arm, depth, end)
            after.append(self.load(self._active))
        self._join(statement, before, self.apply(ops.OR, *after), idle)

    def _if_any(self, mask: Operand) -> Body:
        return self.branch(self.apply(ops.ANY, mask)).then

    def _divergent_region(self, statement: Region, depth: int, idle: Region | None) -> None:
        before, self._arrived[statement] = self.load(self._active), self.declare("bool")
        with self.region() as end:
            self._regions[statement] = end
            self.run(statement.body, depth, end)
        after = self.apply(ops.OR, self.load(self._active), self.load(self._arrived[statement]))
        self._join(statement, before, after, idle)

    def _join(
        self, statement: Statement, before: Operand, after: Operand, idle: Region | None
    ) -> None:
        if not escapes(statement):
            self.store(self._active, before)
            return
        self.store(self._active, after)
        assert idle  # the region that it exits from is divergent
        self.exit_unless(self.apply(ops.ANY, after), idle)
