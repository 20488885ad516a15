"""Hoists out of a snippet the code that is invariant over the particles and substeps of a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from ..faults import KIND_SHIFT
from . import operations as ops
from .builder import Builder
from .folding import ZERO
from .nodes import (
    Assign,
    Body,
    Check,
    Constant,
    Declare,
    Draw,
    Load,
    Operand,
    Region,
    Statement,
    Storage,
    Store,
    Temporary,
    Variable,
    bodies_of,
    escapes,
    operands_of,
    walk,
)

_Value: TypeAlias = Operand | Variable


class Hoisted(NamedTuple):
    """A snippet in two parts."""

    prologue: Body  # it runs once in a step, before the particles
    variables: tuple[Variable, ...]  # which the prologue fills, and the body reads
    body: Body  # it runs for each particle


def hoist(body: Body, real: str, label: str) -> Hoisted:
    """Hoist invariant code into a prologue. This mutates `body`. `label` prefixes the variables."""
    prologue = Builder(real)
    _hoist_statements(body, _invariant(list(_top_level(body))), prologue)
    known: set[_Value] = set(_defined(prologue.body))
    _hoist_operations(body, known, prologue.body)
    hoisted, loads = list[Variable](), list[Statement]()
    for value in dict.fromkeys(x for each in walk(body) for x in _used(each) if x in known):
        variable = value if isinstance(value, Variable) else Variable(value.type)
        variable.storage, variable.name = Storage.HOISTED, f"{label}_{len(hoisted)}"
        hoisted.append(variable)
        if isinstance(value, Temporary):
            prologue.store(variable, value)
            loads.append(Load(value, variable, ZERO))
    return Hoisted(prologue.body, tuple(hoisted), loads + body)


def _top_level(body: Body) -> Iterator[tuple[Statement, bool]]:
    """Yield the outermost statements, and whether every particle runs each to its end."""
    certain = True
    for each in body:
        if certain and isinstance(each, Region) and each is body[-1]:  # that of `return`
            yield from _top_level(each.body)
        else:
            certain = certain and not escapes(each)
            yield each, certain


def _used(statement: Statement) -> list[_Value]:
    variables = [statement.variable] if isinstance(statement, Load | Store) else []
    return [*operands_of(statement), *variables]


def _defined(body: Body) -> list[_Value]:
    return [
        each.variable if isinstance(each, Declare) else each.target
        for each in body
        if isinstance(each, Assign | Load | Draw | Declare)
    ]


def _is_step_constant(value: _Value) -> bool:
    """Whether it is a constant, or data that last for a step."""
    data = isinstance(value, Variable) and value.is_data and value.storage is not Storage.SUBSTEP
    return data or isinstance(value, Constant)


def _invariant(statements: list[tuple[Statement, bool]]) -> set[int]:
    """Return the `id` of each statement that depends only on data and on other such statements."""
    touching: dict[_Value, list[int]] = defaultdict(list)
    last_write: dict[_Value, int] = {}
    touched, written, pending = list[set[_Value]](), list[set[_Value]](), list[int]()
    for k, (statement, certain) in enumerate(statements):
        inner = list(walk([statement]))
        written.append(
            {*_defined([statement]), *(x.variable for x in inner if isinstance(x, Store))}
        )
        touched.append(
            {x for each in inner for x in _used(each) if not _is_step_constant(x)} | written[k]
        )
        last_write.update(dict.fromkeys(written[k], k))
        for value in touched[k]:
            touching[value].append(k)
        per_particle = any(isinstance(x, Variable) and not x.is_local for x in touched[k])
        draws = any(isinstance(each, Draw) for each in inner)
        pending += [k] * (per_particle or draws or not certain or isinstance(statement, Check))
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


def _hoist_statements(body: Body, chosen: set[int], prologue: Builder) -> None:
    kept = Builder(prologue.real)
    for each in body:
        if id(each) in chosen:
            _forward_faults(each, prologue, kept)
            prologue.body.append(each)
        else:
            kept.body.append(each)
            if isinstance(each, Region) and each is body[-1]:
                _hoist_statements(each.body, chosen, prologue)
    body[:] = kept.body


def _forward_faults(statement: Statement, prologue: Builder, kept: Builder) -> None:
    """Make a hoisted loop or branch store its worst fault, which each particle then records."""
    if not any(isinstance(each, Check) for each in walk([statement])):
        return
    code, value = prologue.declare("uint"), prologue.declare(prologue.real)
    found = kept.load(code)
    kept.body.append(Check(kept.apply_constant(ops.NOT_EQUAL, found, 0), found, kept.load(value)))
    for inner in [x for each in walk([statement]) for x in bodies_of(each)]:
        statements, inner[:] = inner[:], []
        with prologue.into(inner):
            for each in statements:
                if not isinstance(each, Check):
                    inner.append(each)
                    continue
                with prologue.when(each.fails):
                    kinds = (
                        prologue.apply_constant(ops.SHIFT_RIGHT, x, KIND_SHIFT)
                        for x in (each.code, prologue.load(code))
                    )
                    with prologue.when(prologue.apply(ops.GREATER, *kinds)):
                        prologue.store(code, each.code)
                        prologue.store(value, each.value)


def _hoist_operations(body: Body, known: set[_Value], prologue: Body) -> None:
    """Hoist single invariant operations out of branches and loops, which is always safe."""
    statements, body[:] = body[:], []
    for each in statements:
        if isinstance(each, Assign | Load) and all(
            x in known or _is_step_constant(x) for x in _used(each)
        ):
            known.add(each.target)
            prologue.append(each)
        else:
            body.append(each)
            for inner in bodies_of(each):
                _hoist_operations(inner, known, prologue)
