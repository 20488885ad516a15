"""Finds what differs between particles, and turns the branches on it into masks.

A value is uniform if all the particles that can see it agree on it, and varying otherwise. A branch
or a block is divergent if some of the particles in it may be idle while the others run.
"""

from __future__ import annotations

from .builder import Builder
from .folding import FALSE, TRUE
from .form import (
    Assign,
    Block,
    Body,
    Cell,
    Check,
    Declare,
    Draw,
    Exit,
    If,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    bodies_of,
    escapes,
    operands_of,
)


class Divergence:
    def __init__(self, body: Body) -> None:
        self.varying: set[Operand | Cell | Block] = set()
        # How many divergent statements enclose each cell's life, and each block's statements.
        self.depths: dict[Cell | Block, int] = {}
        found = -1
        while found < len(self.varying):
            found = len(self.varying)
            self._scan(body, 0)

    def varies(self, value: Operand | Cell) -> bool:
        given = isinstance(value, Cell) and not (value.is_local or value.is_data)
        return given or value in self.varying

    def _scan(self, body: Body, depth: int) -> None:
        for each in body:
            mixed = not self.varying.isdisjoint(operands_of(each))
            match each:
                case Assign(target, op) if mixed and op != "any":
                    self.varying.add(target)
                case Load(target, cell) if mixed or self.varies(cell):
                    self.varying.add(target)
                case Draw(target):
                    self.varying.add(target)
                case Declare(cell):
                    self.depths[cell] = depth
                case Store(cell) if mixed or depth > self.depths.get(cell, 0):
                    self.varying.add(cell)
                case Exit(block) if depth > self.depths[block]:
                    self.varying.add(block)
                case Block():
                    self.depths[each] = depth + (each in self.varying)
                    self._scan(each.body, self.depths[each])
                case If() | Loop():
                    for inner in bodies_of(each):
                        self._scan(inner, depth + mixed)


def with_masks(body: Body, real: str) -> Body:
    """Return the same program with uniform branches alone, for particles that run in step."""
    masking = _Masking(real, Divergence(body))
    masking.run(body, 0, None)
    return masking.body


class _Masking(Builder):
    """`active` has the particles that would be here. No statement runs without any."""

    def __init__(self, real: str, divergence: Divergence) -> None:
        super().__init__(real)
        self._divergence, self._active = divergence, self.declare("bool")
        self._blocks: dict[Block, Block] = {}
        self._arrived: dict[Block, Cell] = {}  # the particles that wait at a divergent block's end
        self.store(self._active, TRUE)

    def run(self, body: Body, depth: int, idle: Block | None) -> None:
        """`idle` is where to go once no particle is active: the innermost divergent statement."""
        for each in body:
            self._statement(each, depth, idle)

    def _statement(self, statement: Statement, depth: int, idle: Block | None) -> None:
        divergence = self._divergence
        match statement:
            case Store(cell, index, value, position) if depth > divergence.depths.get(cell, 0):
                kept = self.select(self.load(self._active), value, self.load(cell, index))
                self.store(cell, kept, index, position)
            case Check(fails, code, value):
                self.body.append(
                    Check(self.apply("&", self.load(self._active), fails), code, value)
                )
            case If(condition) if divergence.varies(condition):
                self._divergent_if(statement, depth + 1, idle)
            case If(condition):
                for arm, new in zip(
                    bodies_of(statement), bodies_of(self.branch(condition)), strict=True
                ):
                    with self.into(new):
                        self.run(arm, depth, idle)
            case Block() if statement in divergence.varying:
                self._divergent_block(statement, depth + 1, idle)
            case Block():
                with self.block() as self._blocks[statement]:
                    self.run(statement.body, depth, idle)
            case Loop(inner, turns):
                with self.loop(turns):
                    self.run(inner, depth, idle)
            case Exit(block) if depth > divergence.depths[block]:
                arrived = self._arrived[block]
                self.store(arrived, self.apply("|", self.load(arrived), self.load(self._active)))
                self.store(self._active, FALSE)
                assert idle
                self.body.append(Exit(idle))
            case Exit(block):
                self.body.append(Exit(self._blocks[block]))
            case _:
                self.body.append(statement)

    def _divergent_if(self, statement: If, depth: int, idle: Block | None) -> None:
        before, after = self.load(self._active), list[Operand]()
        conditions = statement.condition, self.apply("!", statement.condition)
        for arm, holds in zip(bodies_of(statement), conditions, strict=True):
            mask = self.apply("&", before, holds)
            self.store(self._active, mask)
            # An arm that only leaves costs less than a test of its mask would.
            leaves = all(isinstance(each, Exit) for each in arm)
            with self.block() as end, self.into(self.body if leaves else self._if_any(mask)):
                self.run(arm, depth, end)
            after.append(self.load(self._active))
        self._join(statement, before, self.apply("|", *after), idle)

    def _if_any(self, mask: Operand) -> Body:
        return self.branch(self.apply("any", mask)).then

    def _divergent_block(self, statement: Block, depth: int, idle: Block | None) -> None:
        before, self._arrived[statement] = self.load(self._active), self.declare("bool")
        with self.block() as end:
            self._blocks[statement] = end
            self.run(statement.body, depth, end)
        after = self.apply("|", self.load(self._active), self.load(self._arrived[statement]))
        self._join(statement, before, after, idle)

    def _join(
        self, statement: Statement, before: Operand, after: Operand, idle: Block | None
    ) -> None:
        if not escapes(statement):
            self.store(self._active, before)
            return
        self.store(self._active, after)
        assert idle  # the block that it exits from is divergent
        self.exit_unless(self.apply("any", after), idle)
