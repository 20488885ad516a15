"""The simplifier: one pass of the standard local optimisations.

It folds constants, forwards stores to loads, eliminates common subexpressions, unrolls short loops,
turns short branches into selections (if-conversion), and removes dead code.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator

from . import nodes
from . import operations as ops
from .builder import Builder
from .dead_code import without_dead_code
from .folding import FALSE, TRUE, ZERO, constant, fold
from .nodes import Body, Constant, Exit, If, Load, Loop, Operand, Region, Statement, Store, Variable

_MOST_TRIPS, _MOST_UNROLLED = 8, 1000  # of a loop that is unrolled, and statements that it gives
_LONGEST_CONVERTED = 32  # statements of a branch that every particle runs


def simplify(body: Body, real: str, if_conversion: bool = True) -> Body:
    """Optimise IR by constant folding, reuse of values, unrolling and removal of short branches.

    `if_conversion` says whether to turn short branches into selections.
    """
    simplifier = _Simplifier(real, if_conversion)
    simplifier.run(body)
    return without_dead_code(simplifier.body)


class _Simplifier(Builder):
    """The pass that builds an optimised copy of some IR. Unrolled loops get fresh temporaries."""

    def __init__(self, real: str, if_conversion: bool) -> None:
        super().__init__(real)
        self._if_conversion = if_conversion
        self._values: dict[nodes.Temporary, Operand] = {}
        self._variables: dict[Variable, Variable] = {}
        self._regions: dict[Region, Region] = {}
        self._exited: set[Region] = set()
        # The values that are available at this point: results of operations, and contents of
        # variables. A content's key has its variable's version, so a new version forgets them all.
        self._known: dict[Hashable, Operand] = {}
        self._versions: dict[Variable, int] = {}
        self._learnt: list[Hashable] = []
        self._stored: list[tuple[Variable, Operand | None]] = []
        # Within a branch that has become selections: its condition, and what is declared in it.
        self._predicate: Operand = TRUE
        self._predicated_locals: set[Variable] = set()

    def run(self, body: Body) -> bool:
        """Simplify a list of statements, and return whether its end can be reached."""
        return all(self._statement(each) for each in body)

    def _rewritten(self, operand: Operand) -> Operand:
        """Map an operand of the original IR to its counterpart in the optimised copy."""
        return operand if isinstance(operand, Constant) else self._values[operand]

    def _learn(self, key: Hashable, value: Operand) -> Operand:
        """Remember a computed value under `key` for later reuse, and return it.

        `_roll_back` undoes it.
        """
        self._known[key] = value
        self._learnt.append(key)
        return value

    def _key(self, variable: Variable, index: Operand) -> Hashable:
        """Return the key under which the known value of an array element is cached."""
        return variable, self._versions.get(variable, 0), index

    def _forget(self, variable: Variable, index: Operand | None = None) -> None:
        """Invalidate an element's cached value, or the whole array's for an unknown index."""
        if isinstance(index, Constant):
            self._known.pop(self._key(variable, index), None)
        else:
            self._versions[variable] = self._versions.get(variable, 0) + 1

    def _checkpoint(self) -> tuple[int, int]:
        return len(self._learnt), len(self._stored)

    def _roll_back(self, checkpoint: tuple[int, int]) -> None:
        """Invalidate the values cached since a checkpoint, as that code may not have run."""
        while len(self._learnt) > checkpoint[0]:
            self._known.pop(self._learnt.pop(), None)
        for variable, index in self._stored[checkpoint[1] :]:
            self._forget(variable, index)

    @contextlib.contextmanager
    def _conditionally(self, body: Body) -> Iterator[None]:
        """Emit into a conditional block, and discard the values cached there when it ends."""
        checkpoint = self._checkpoint()
        with self.into(body):
            yield
        self._roll_back(checkpoint)

    def assign(self, op: ops.Operation, type: str, operands: tuple[Operand, ...]) -> Operand:
        if op is ops.SELECT and type == "bool" and (operands[1] == TRUE or operands[2] == FALSE):
            either = operands[1] == TRUE
            return self.apply(ops.OR if either else ops.AND, operands[0], operands[1 + either])
        key = op, type, operands
        return self._known.get(key) or self._learn(key, super().assign(op, type, operands))

    def load(self, variable: Variable, index: Operand = ZERO) -> Operand:
        index = ZERO if variable.length == 1 else index
        if not (variable.is_data or isinstance(index, Constant)):
            return super().load(variable, index)
        key = self._key(variable, index)
        return self._known.get(key) or self._learn(key, super().load(variable, index))

    def _note_store(self, variable: Variable, index: Operand | None, value: Operand | None) -> None:
        """Record a store, so that later loads get `value`. None is an unknown index or value."""
        self._forget(variable, index)
        self._stored.append((variable, index))
        if value is not None and isinstance(index, Constant):
            self._learn(self._key(variable, index), value)

    def _statement(self, statement: Statement) -> bool:
        """Append the simplified statement, and return whether control can pass beyond it.

        `_if`, `_region` and `_loop` do this for their kinds of statement.
        """
        operands = tuple(map(self._rewritten, nodes.operands_of(statement)))
        match statement:
            case nodes.Assign(target, op):
                self._values[target] = self.apply(op, *operands, type=target.type)
            case Load(target, variable):
                self._values[target] = self.load(self._variables.get(variable, variable), *operands)
            case nodes.Draw(target, distribution, site):
                self._values[target] = self.draw(distribution, site, *operands)
            case nodes.Declare(variable, zeroed):
                new = self.declare(variable.type, variable.length, zeroed)
                self._variables[variable] = new
                self._predicated_locals.add(new)
                if variable.length == 1:
                    self._note_store(new, ZERO, constant(variable.type, 0))
            case Store(variable, position=position):
                variable, (index, value) = self._variables.get(variable, variable), operands
                index = ZERO if variable.length == 1 else index
                if self._predicate != TRUE and variable not in self._predicated_locals:
                    value = self.select(self._predicate, value, self.load(variable, index))
                self.store(variable, value, index, position)
                self._note_store(variable, index, value)
            case nodes.Check():
                fails = self.apply(ops.AND, self._predicate, operands[0])
                if fails != FALSE and (key := (fails, *operands[1:])) not in self._known:
                    self._learn(key, fails)
                    self.body.append(nodes.Check(fails, *operands[1:]))
            case If():
                return self._if(statement, *operands)
            case Region():
                return self._region(statement)
            case Loop():
                return self._loop(statement)
            case Exit(region):
                self.body.append(Exit(self._regions[region]))
                self._exited.add(self._regions[region])
                return False
            case nodes.Call() | nodes.Copy():
                raise TypeError(
                    "A call or a copy may change any state. Simplify the code around it."
                )
        return True

    def _if(self, statement: If, condition: Operand) -> bool:
        if isinstance(condition, Constant):
            return self.run(statement.then if condition.value else statement.otherwise)
        if self._if_conversion and _is_cheap(statement):
            predicate, predicated_locals = self._predicate, self._predicated_locals
            negated = self.apply(ops.NOT, condition)
            for arm, holds in (statement.then, condition), (statement.otherwise, negated):
                self._predicate = self.apply(ops.AND, predicate, holds)
                self._predicated_locals = set()
                self.run(arm)
            self._predicate, self._predicated_locals = predicate, predicated_locals
            return True
        branch, reached = self.branch(condition), False
        for arm, new in zip(nodes.bodies_of(statement), nodes.bodies_of(branch), strict=True):
            with self._conditionally(new):
                reached |= self.run(arm)
        return reached

    def _region(self, statement: Region) -> bool:
        new = self._regions[statement] = Region([])
        checkpoint = self._checkpoint()
        with self.into(new.body):
            reached = self.run(statement.body)
        if new in self._exited:
            reached = True
            _drop_last_exits(new.body, new)
            if any(isinstance(each, Exit) and each.region is new for each in nodes.walk(new.body)):
                self._roll_back(checkpoint)
                self.body.append(new)
                return True
        self.body += new.body
        return reached

    def _loop(self, statement: Loop) -> bool:
        trip_count = statement.trip_count
        if trip_count is None or trip_count <= _MOST_TRIPS:
            trip_count, exact = self._count_trips(statement.body)
            if exact and (trip_count or 0) * _size(statement.body) <= _MOST_UNROLLED:
                while self.run(statement.body):
                    pass
                return False
        for each in nodes.walk(statement.body):
            if isinstance(each, Store):
                index = each.index if isinstance(each.index, Constant) else None
                self._note_store(self._variables.get(each.variable, each.variable), index, None)
        new = Loop([], statement.trip_count or trip_count)
        self.body.append(new)
        with self._conditionally(new.body):
            self.run(statement.body)
        return False

    def _count_trips(self, body: Body) -> tuple[int | None, bool]:
        """Find a loop's trip count at compile time. Return it, and whether it is exact.

        The count of a longer loop is extrapolated from its first trips, or is None if unknown.
        """
        values: dict[nodes.Temporary, Operand | None] = {}
        variables: dict[Variable, Operand | None] = {}
        gaps: list[float] = []  # between the two sides of the comparison that ends it
        compared: dict[nodes.Temporary, float] = {}
        for trip in range(_MOST_TRIPS + 1):
            for node in body:
                operands = nodes.operands_of(node)
                known = [values[x] if x in values else self._rewritten(x) for x in operands]
                constants = tuple(x for x in known if isinstance(x, Constant))
                all_known = len(constants) == len(known)
                if isinstance(node, nodes.Assign):
                    result = fold(node.op, node.target.type, constants) if all_known else None
                    values[node.target] = result
                    if all_known and node.op.compares:
                        compared[node.target] = constants[1].value - constants[0].value
                elif isinstance(node, Load) and node.variable.length == 1:
                    key = self._key(self._variables.get(node.variable, node.variable), ZERO)
                    values[node.target] = variables.get(node.variable, self._known.get(key))
                elif isinstance(node, Load | nodes.Draw):
                    values[node.target] = None
                elif isinstance(node, Store | nodes.Declare):
                    variables[node.variable] = constants[-1] if all_known and constants else None
                elif isinstance(node, Exit):
                    return trip, True
                elif isinstance(node, If) and all_known and _only_exits(node):
                    if node.then if constants[0].value else node.otherwise:
                        return trip, True
                    gaps.append(compared.get(node.condition, 0))  # type: ignore[arg-type]
                else:
                    variables |= {
                        x.variable: None for x in nodes.walk([node]) if isinstance(x, Store)
                    }
        progress = gaps[0] - gaps[1] if len(gaps) == _MOST_TRIPS + 1 else 0
        estimate = gaps[0] / progress if progress else 0
        return int(estimate) if _MOST_TRIPS <= estimate < 2**62 else None, False


def _only_exits(statement: If) -> bool:
    """Whether a branch holds nothing but one `Exit`, as the test of a loop does."""
    both = statement.then + statement.otherwise
    return len(both) == 1 and isinstance(both[0], Exit)


def _size(body: Body) -> int:
    """Count the statements, allowing for inner loops that may be unrolled."""
    sizes = ((sum(map(_size, nodes.bodies_of(x))), isinstance(x, Loop)) for x in body)
    return sum(1 + size * (4 if is_loop else 1) for size, is_loop in sizes)


def _is_cheap(statement: If) -> bool:
    """Whether an `If` is so short that computing both arms and selecting beats branching."""
    for count, each in enumerate(nodes.walk([statement])):
        is_array = isinstance(each, nodes.Declare) and each.variable.length > 1
        jumps = isinstance(each, Region | Loop | Exit)
        if count > _LONGEST_CONVERTED or is_array or jumps or nodes.is_expensive(each):
            return False
    return True


def _drop_last_exits(body: Body, region: Region) -> None:
    """Remove the exits that stand at the very end of their region, and so do nothing."""
    last = body[-1] if body else None
    if isinstance(last, Exit) and last.region is region:
        body.pop()
    elif isinstance(last, If | Region):
        for inner in nodes.bodies_of(last):
            _drop_last_exits(inner, region)
