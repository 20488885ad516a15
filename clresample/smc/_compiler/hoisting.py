"""Takes out of a snippet what is the same for all the particles and all the substeps of a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from .builder import Builder
from .faults import KIND_SHIFT
from .folding import ZERO
from .form import (
    Assign,
    Block,
    Body,
    Cell,
    Check,
    Constant,
    Declare,
    Draw,
    Load,
    Operand,
    Statement,
    Store,
    Temporary,
    bodies_of,
    escapes,
    operands_of,
    walk,
)

SHARED = "shared_"  # begins the names of the cells that the first part leaves for the second
_Value: TypeAlias = Operand | Cell


class Hoisted(NamedTuple):
    once: Body  # it runs before the particles do
    shared: tuple[Cell, ...]
    body: Body


def hoist(body: Body, real: str, label: str) -> Hoisted:
    """The body is used up. The label tells this snippet's cells from those of the others."""
    once = Builder(real)
    _move(body, _invariant(list(_in_order(body))), once)
    known: set[_Value] = set(_defined(once.body))
    _move_operations(body, known, once.body)
    shared, loads = list[Cell](), list[Statement]()
    for value in dict.fromkeys(x for each in walk(body) for x in _used(each) if x in known):
        cell = value if isinstance(value, Cell) else Cell(value.type)
        cell.given = f"{SHARED}{label}{len(shared)}"
        shared.append(cell)
        if isinstance(value, Temporary):
            once.store(cell, value)
            loads.append(Load(value, cell, ZERO))
    return Hoisted(once.body, tuple(shared), loads + body)


def _in_order(body: Body) -> Iterator[tuple[Statement, bool]]:
    """Yield the outermost statements, and whether every particle runs each to its end."""
    certain = True
    for each in body:
        if certain and isinstance(each, Block) and each is body[-1]:  # that of `return`
            yield from _in_order(each.body)
        else:
            certain = certain and not escapes(each)
            yield each, certain


def _used(statement: Statement) -> list[_Value]:
    cells = [statement.cell] if isinstance(statement, Load | Store) else []
    return [*operands_of(statement), *cells]


def _defined(body: Body) -> list[_Value]:
    return [
        each.cell if isinstance(each, Declare) else each.target
        for each in body
        if isinstance(each, Assign | Load | Draw | Declare)
    ]


def _is_fixed(value: _Value) -> bool:
    """Whether it is a constant, or data that last for a step."""
    data = isinstance(value, Cell) and value.is_data and value.given != "substep"
    return data or isinstance(value, Constant)


def _invariant(statements: list[tuple[Statement, bool]]) -> set[int]:
    """Choose, by identity, the statements that rest only on data and on each other."""
    touching: dict[_Value, list[int]] = defaultdict(list)
    last_write: dict[_Value, int] = {}
    touched, written, pending = list[set[_Value]](), list[set[_Value]](), list[int]()
    for k, (statement, certain) in enumerate(statements):
        inner = list(walk([statement]))
        written.append({*_defined([statement]), *(x.cell for x in inner if isinstance(x, Store))})
        touched.append({x for each in inner for x in _used(each) if not _is_fixed(x)} | written[k])
        last_write.update(dict.fromkeys(written[k], k))
        for value in touched[k]:
            touching[value].append(k)
        given = any(isinstance(x, Cell) and x.given for x in touched[k])
        draws = any(isinstance(each, Draw) for each in inner)
        pending += [k] * (given or draws or not certain or isinstance(statement, Check))
    staying: set[int] = set()
    while pending:
        k = pending.pop()
        if k not in staying:
            staying.add(k)
            # What it writes stays with it, and so does what it reads before the last write.
            for value in touched[k]:
                pending += (
                    touching.pop(value, ())
                    if last_write.get(value, -1) >= k or value in written[k]
                    else ()
                )
    return {id(each) for k, (each, _) in enumerate(statements) if k not in staying}


def _move(body: Body, chosen: set[int], once: Builder) -> None:
    kept = Builder(once.real)
    for each in body:
        if id(each) in chosen:
            _hand_faults_over(each, once, kept)
            once.body.append(each)
        else:
            kept.body.append(each)
            if isinstance(each, Block) and each is body[-1]:
                _move(each.body, chosen, once)
    body[:] = kept.body


def _hand_faults_over(statement: Statement, once: Builder, kept: Builder) -> None:
    """Have a loop or a branch keep its fault, which the particles then take for their own."""
    if not any(isinstance(each, Check) for each in walk([statement])):
        return
    code, value = once.declare("uint"), once.declare(once.real)
    found = kept.load(code)
    kept.body.append(Check(kept.against("!=", found, 0), found, kept.load(value)))
    for inner in [x for each in walk([statement]) for x in bodies_of(each)]:
        statements, inner[:] = inner[:], []
        with once.into(inner):
            for each in statements:
                if not isinstance(each, Check):
                    inner.append(each)
                    continue
                with once.into(once.branch(each.fails).then):
                    kinds = (
                        once.against(">>", x, KIND_SHIFT) for x in (each.code, once.load(code))
                    )
                    with once.into(once.branch(once.apply(">", *kinds)).then):
                        once.store(code, each.code)
                        once.store(value, each.value)


def _move_operations(body: Body, known: set[_Value], once: Body) -> None:
    """Take single operations out of any branch or loop. None has an effect, or can go wrong."""
    statements, body[:] = body[:], []
    for each in statements:
        if isinstance(each, Assign | Load) and all(x in known or _is_fixed(x) for x in _used(each)):
            known.add(each.target)
            once.append(each)
        else:
            body.append(each)
            for inner in bodies_of(each):
                _move_operations(inner, known, once)
