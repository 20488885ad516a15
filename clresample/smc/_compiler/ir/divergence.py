"""Divergence analysis, and the pass that turns divergent branches into masks.

A value is uniform if all the particles that can see it agree on it, and varying otherwise. A branch
or a region is divergent if some of the particles in it may be idle while the others run.
"""

from __future__ import annotations

from . import nodes
from . import operations as ops
from .builder import Builder
from .folding import FALSE, TRUE
from .nodes import Body, Check, Exit, If, Loop, Operand, Region, Statement, Store, Variable


class Divergence:
    """Divergence analysis: finds which IR values and variables may differ between particles."""

    def __init__(self, body: Body) -> None:
        self.varying: set[Operand | Variable | Region] = set()
        # How many divergent statements enclose each variable's life, and each region's statements.
        self.depths: dict[Variable | Region, int] = {}
        count = -1  # iterate to a fixed point
        while count < len(self.varying):
            count = len(self.varying)
            self._scan(body, 0)

    def varies(self, value: Operand | Variable) -> bool:
        per_particle = isinstance(value, Variable) and not (value.is_local or value.is_data)
        return per_particle or value in self.varying

    def _scan(self, body: Body, depth: int) -> None:
        """Mark the values in some statements that may differ between particles.

        `depth` counts the enclosing branches that particles may take differently.
        """
        for statement in body:
            reads_varying = not self.varying.isdisjoint(nodes.operands_of(statement))
            match statement:
                case nodes.Assign(target, op) if reads_varying and op is not ops.ANY:
                    self.varying.add(target)
                case nodes.Load(target, variable) if reads_varying or self.varies(variable):
                    self.varying.add(target)
                case nodes.Draw(target):
                    self.varying.add(target)
                case nodes.Copy(variable):
                    self.varying.add(variable)
                case nodes.Declare(variable):
                    self.depths[variable] = depth
                case Store(variable) if reads_varying or depth > self.depths.get(variable, 0):
                    self.varying.add(variable)
                case Exit(region) if depth > self.depths[region]:
                    self.varying.add(region)
                case Region():
                    self.depths[statement] = depth + (statement in self.varying)
                    self._scan(statement.body, self.depths[statement])
                case If() | Loop():
                    for inner in nodes.bodies_of(statement):
                        self._scan(inner, depth + reads_varying)


def with_masks(body: Body, real: str) -> Body:
    """Replace the branches that particles may take differently by masks, for SIMD execution."""
    masking = _Masking(real, Divergence(body))
    masking.run(body, 0, None)
    return masking.body


class _Masking(Builder):
    """Rewrites IR for SIMD, so that a mask of the active particles guards stores and checks."""

    def __init__(self, real: str, divergence: Divergence) -> None:
        super().__init__(real)
        self._divergence, self._active = divergence, self.declare("bool")
        self._regions: dict[Region, Region] = {}
        # For each divergent region, the mask of the particles that wait at its end.
        self._arrived: dict[Region, Variable] = {}
        self.store(self._active, TRUE)

    def run(self, body: Body, depth: int, idle: Region | None) -> None:
        """Append the masked form of some statements.

        `depth` counts the enclosing divergent branches, and `idle` is the region to exit from once
        no particle is active.
        """
        for each in body:
            self._statement(each, depth, idle)

    def _statement(self, statement: Statement, depth: int, idle: Region | None) -> None:
        divergence, depths = self._divergence, self._divergence.depths
        match statement:
            case Store(variable, index, value, position) if depth > depths.get(variable, 0):
                kept = self.select(self.load(self._active), value, self.load(variable, index))
                self.store(variable, kept, index, position)
            case Check(fails, code, value):
                masked = self.apply(ops.AND, self.load(self._active), fails)
                self.body.append(Check(masked, code, value))
            case If(condition) if divergence.varies(condition):
                self._divergent_if(statement, depth + 1, idle)
            case If(condition, then, otherwise):
                branch = self.branch(condition)
                for arm, new in (then, branch.then), (otherwise, branch.otherwise):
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
            case Exit(region) if depth > depths[region]:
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
        """Emit an `If` on which particles disagree as both arms in turn, each under its mask."""
        before, after = self.load(self._active), list[Operand]()
        negated = self.apply(ops.NOT, statement.condition)
        for arm, holds in (statement.then, statement.condition), (statement.otherwise, negated):
            mask = self.apply(ops.AND, before, holds)
            self.store(self._active, mask)
            # An arm that only leaves costs less than a test of its mask would.
            leaves = all(isinstance(each, Exit) for each in arm)
            with self.region() as end, self.into(self.body if leaves else self._if_any(mask)):
                self.run(arm, depth, end)
            after.append(self.load(self._active))
        self._join(statement, before, self.apply(ops.OR, *after), idle)

    def _if_any(self, mask: Operand) -> Body:
        """Append a branch that is taken if any particle is in the mask, and return its arm."""
        return self.branch(self.apply(ops.ANY, mask)).then

    def _divergent_region(self, statement: Region, depth: int, idle: Region | None) -> None:
        """Run a region whose particles may exit at different times, and reunite them at its end."""
        before, self._arrived[statement] = self.load(self._active), self.declare("bool")
        with self.region() as end:
            self._regions[statement] = end
            self.run(statement.body, depth, end)
        after = self.apply(ops.OR, self.load(self._active), self.load(self._arrived[statement]))
        self._join(statement, before, after, idle)

    def _join(self, node: Statement, before: Operand, after: Operand, idle: Region | None) -> None:
        """Set the active mask where control reconverges after a divergent statement.

        The mask is `before` again, unless particles may have exited to an outer region. Then it is
        `after`.
        """
        if not nodes.escapes(node):
            self.store(self._active, before)
            return
        self.store(self._active, after)
        assert idle  # the region that it exits from is divergent
        self.exit_unless(self.apply(ops.ANY, after), idle)
