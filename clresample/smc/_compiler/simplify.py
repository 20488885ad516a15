"""Works out what is known without running a particle.

It folds constants, forwards stored values to their loads, shares repeated operations, unrolls short
loops, turns short branches into selections, and drops what nothing uses.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator

from .builder import Builder
from .folding import FALSE, TRUE, ZERO, constant, fold
from .form import (
    COMPARISONS,
    Assign,
    Block,
    Body,
    Cell,
    Check,
    Constant,
    Declare,
    Draw,
    Exit,
    If,
    Load,
    Loop,
    Operand,
    Statement,
    Store,
    Temporary,
    bodies_of,
    is_heavy,
    operands_of,
    walk,
)

_MOST_TURNS, _MOST_UNROLLED = 8, 1000  # of a loop that is unrolled, and statements that it gives
_LONGEST_SELECTED = 32  # statements of a branch that every particle runs


def simplify(body: Body, real: str, selecting: bool = True) -> Body:
    simplifier = _Simplifier(real, selecting)
    simplifier.run(body)
    return without_dead_code(simplifier.body)


class _Simplifier(Builder):
    """Writes the statements anew, so an unrolled loop gets its own temporaries for each turn."""

    def __init__(self, real: str, selecting: bool) -> None:
        super().__init__(real)
        self._selecting = selecting
        self._values: dict[Temporary, Operand] = {}
        self._cells: dict[Cell, Cell] = {}
        self._blocks: dict[Block, Block] = {}
        self._exited: set[Block] = set()
        # What holds here: the results of operations, and the contents of cells. A cell's contents
        # are filed under its version, so a new version forgets them all.
        self._known: dict[Hashable, Operand] = {}
        self._versions: dict[Cell, int] = {}
        self._learnt: list[Hashable] = []
        self._stored: list[tuple[Cell, Operand | None]] = []
        # Within a branch that has become selections: its condition, and the cells declared in it.
        self._predicate: Operand = TRUE
        self._own: set[Cell] = set()

    def run(self, body: Body) -> bool:
        """Return whether the end of the list can be reached."""
        return all(self._statement(each) for each in body)

    def _of(self, operand: Operand) -> Operand:
        return operand if isinstance(operand, Constant) else self._values[operand]

    def _learn(self, key: Hashable, value: Operand) -> Operand:
        self._known[key] = value
        self._learnt.append(key)
        return value

    def _key(self, cell: Cell, index: Operand) -> Hashable:
        return cell, self._versions.get(cell, 0), index

    def _forget(self, cell: Cell, index: Operand | None = None) -> None:
        if isinstance(index, Constant):
            self._known.pop(self._key(cell, index), None)
        else:
            self._versions[cell] = self._versions.get(cell, 0) + 1

    def _mark(self) -> tuple[int, int]:
        return len(self._learnt), len(self._stored)

    def _leave(self, mark: tuple[int, int]) -> None:
        """Forget what has been learnt or stored since the mark, by code that may not have run."""
        while len(self._learnt) > mark[0]:
            self._known.pop(self._learnt.pop(), None)
        for cell, index in self._stored[mark[1] :]:
            self._forget(cell, index)

    @contextlib.contextmanager
    def _perhaps(self, body: Body) -> Iterator[None]:
        mark = self._mark()
        with self.into(body):
            yield
        self._leave(mark)

    def assign(self, op: str, type: str, operands: tuple[Operand, ...]) -> Operand:
        if op == "select" and type == "bool" and (operands[1] == TRUE or operands[2] == FALSE):
            either = operands[1] == TRUE
            return self.apply("|" if either else "&", operands[0], operands[1 + either])
        key = op, type, operands
        return self._known.get(key) or self._learn(key, super().assign(op, type, operands))

    def load(self, cell: Cell, index: Operand = ZERO) -> Operand:
        index = ZERO if cell.length == 1 else index
        if not (cell.is_data or isinstance(index, Constant)):
            return super().load(cell, index)
        key = self._key(cell, index)
        return self._known.get(key) or self._learn(key, super().load(cell, index))

    def _note_store(self, cell: Cell, index: Operand | None, value: Operand | None) -> None:
        self._forget(cell, index)
        self._stored.append((cell, index))
        if value is not None and isinstance(index, Constant):
            self._learn(self._key(cell, index), value)

    def _statement(self, statement: Statement) -> bool:
        operands = tuple(map(self._of, operands_of(statement)))
        match statement:
            case Assign(target, op):
                self._values[target] = self.apply(op, *operands, type=target.type)
            case Load(target, cell):
                self._values[target] = self.load(self._cells.get(cell, cell), *operands)
            case Draw(target, law, site):
                self._values[target] = self.draw(law, site, *operands)
            case Declare(cell, zeroed):
                new = self._cells[cell] = self.declare(cell.type, cell.length, zeroed)
                self._own.add(new)
                if cell.length == 1:
                    self._note_store(new, ZERO, constant(cell.type, 0))
            case Store(cell, position=position):
                cell, (index, value) = self._cells.get(cell, cell), operands
                index = ZERO if cell.length == 1 else index
                if self._predicate != TRUE and cell not in self._own:
                    value = self.select(self._predicate, value, self.load(cell, index))
                self.store(cell, value, index, position)
                self._note_store(cell, index, value)
            case Check():
                fails = self.apply("&", self._predicate, operands[0])
                if fails != FALSE and (key := (fails, *operands[1:])) not in self._known:
                    self._learn(key, fails)
                    self.body.append(Check(fails, *operands[1:]))
            case If():
                return self._if(statement, *operands)
            case Block():
                return self._block(statement)
            case Loop():
                return self._loop(statement)
            case Exit(block):
                self.body.append(Exit(self._blocks[block]))
                self._exited.add(self._blocks[block])
                return False
        return True

    def _if(self, statement: If, condition: Operand) -> bool:
        if isinstance(condition, Constant):
            return self.run(statement.then if condition.value else statement.otherwise)
        if self._selecting and _is_light(statement):
            outer = self._predicate, self._own
            for arm, holds in zip(
                bodies_of(statement), (condition, self.apply("!", condition)), strict=True
            ):
                self._predicate, self._own = self.apply("&", outer[0], holds), set()
                self.run(arm)
            self._predicate, self._own = outer
            return True
        branch, reached = self.branch(condition), False
        for arm, new in zip(bodies_of(statement), bodies_of(branch), strict=True):
            with self._perhaps(new):
                reached |= self.run(arm)
        return reached

    def _block(self, statement: Block) -> bool:
        new = self._blocks[statement] = Block([])
        mark = self._mark()
        with self.into(new.body):
            reached = self.run(statement.body)
        if new in self._exited:
            reached = True
            _drop_last_exits(new.body, new)
            if any(isinstance(each, Exit) and each.block is new for each in walk(new.body)):
                self._leave(mark)
                self.body.append(new)
                return True
        self.body += new.body
        return reached

    def _loop(self, statement: Loop) -> bool:
        turns = statement.turns
        if turns is None or turns <= _MOST_TURNS:
            turns, exact = self._count_turns(statement.body)
            if exact and (turns or 0) * _size(statement.body) <= _MOST_UNROLLED:
                while self.run(statement.body):
                    pass
                return False
        for each in walk(statement.body):
            if isinstance(each, Store):
                index = each.index if isinstance(each.index, Constant) else None
                self._note_store(self._cells.get(each.cell, each.cell), index, None)
        new = Loop([], statement.turns or turns)
        self.body.append(new)
        with self._perhaps(new.body):
            self.run(statement.body)
        return False

    def _count_turns(self, body: Body) -> tuple[int | None, bool]:
        """Run a loop on its constants alone. Return its turns, and whether it got to its end."""
        values: dict[Temporary, Operand | None] = {}
        cells: dict[Cell, Operand | None] = {}
        gaps: list[float] = []  # between the two sides of the comparison that ends it
        compared: dict[Temporary, float] = {}
        for turn in range(_MOST_TURNS + 1):
            for each in body:
                known = [values[x] if x in values else self._of(x) for x in operands_of(each)]
                constants = tuple(x for x in known if isinstance(x, Constant))
                whole = len(constants) == len(known)
                if isinstance(each, Assign):
                    values[each.target] = (
                        fold(each.op, each.target.type, constants) if whole else None
                    )
                    if whole and each.op in COMPARISONS:
                        compared[each.target] = constants[1].value - constants[0].value
                elif isinstance(each, Load):
                    before = self._known.get(self._key(self._cells.get(each.cell, each.cell), ZERO))
                    single = each.cell.length == 1
                    values[each.target] = cells.get(each.cell, before) if single else None
                elif isinstance(each, Draw):
                    values[each.target] = None
                elif isinstance(each, Store | Declare):
                    cells[each.cell] = constants[-1] if whole and constants else None
                elif isinstance(each, Exit):
                    return turn, True
                elif isinstance(each, If) and whole and _only_exits(each):
                    if each.then if constants[0].value else each.otherwise:
                        return turn, True
                    gaps.append(compared.get(each.condition, 0))  # type: ignore[arg-type]
                else:
                    cells.update((x.cell, None) for x in walk([each]) if isinstance(x, Store))
        progress = gaps[0] - gaps[1] if len(gaps) == _MOST_TURNS + 1 else 0
        estimate = gaps[0] / progress if progress else 0
        return int(estimate) if _MOST_TURNS <= estimate < 2**62 else None, False


def _only_exits(statement: If) -> bool:
    both = statement.then + statement.otherwise
    return len(both) == 1 and isinstance(both[0], Exit)


def _size(body: Body) -> int:
    """Count the statements, allowing for inner loops that may be unrolled."""
    return sum(
        1 + sum(map(_size, bodies_of(each))) * (4 if isinstance(each, Loop) else 1) for each in body
    )


def _is_light(statement: If) -> bool:
    for count, each in enumerate(walk([statement])):
        arrays = isinstance(each, Declare) and each.cell.length > 1
        if count > _LONGEST_SELECTED or arrays or is_heavy(each):
            return False
        if isinstance(each, Block | Loop | Exit):
            return False
    return True


def _drop_last_exits(body: Body, block: Block) -> None:
    """Remove the exits that only go to where they stand."""
    last = body[-1] if body else None
    if isinstance(last, Exit) and last.block is block:
        body.pop()
    elif isinstance(last, If | Block):
        for inner in bodies_of(last):
            _drop_last_exits(inner, block)


def without_dead_code(body: Body) -> Body:
    """Keep what leads to a cell of the kernel's, to a fault, or to the end of a loop."""
    sources: dict[Temporary | Cell, list[Statement]] = {}
    parents: dict[int, Statement] = {}
    pending: list[Statement] = []
    exits: dict[Block, list[Statement]] = {}
    for each in walk(body):
        parents.update((id(x), each) for inner in bodies_of(each) for x in inner)
        if isinstance(each, Assign | Load | Draw):
            sources[each.target] = [each]
        elif isinstance(each, Store | Declare) and each.cell.is_local:
            sources.setdefault(each.cell, []).append(each)
        elif isinstance(each, Store | Check):
            pending.append(each)
        elif isinstance(each, Exit):
            exits.setdefault(each.block, []).append(each)
    live: set[int] = set()
    while pending:
        each = pending.pop()
        if id(each) not in live:
            live.add(id(each))
            needs = [*operands_of(each), *([each.cell] if isinstance(each, Load) else [])]
            for need in needs:
                pending += () if isinstance(need, Constant) else sources.pop(need, ())
            pending += exits.get(each, ()) if isinstance(each, Block) else ()
            pending += [parents[id(each)]] if id(each) in parents else ()
    for inner in [body, *(x for each in walk(body) for x in bodies_of(each))]:
        inner[:] = [each for each in inner if id(each) in live]
    return body
