"""Hoists out of a snippet the code that is invariant over the particles and substeps of a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from ..faults import KIND_SHIFT
from . import nodes
from . import operations as ops
from .builder import Builder
from .folding import ZERO
from .nodes import Body, Check, Load, Operand, Statement, Storage, Store, Variable, bodies_of, walk

_Value: TypeAlias = Operand | Variable


class Hoisted(NamedTuple):
    """IR that is split into a prologue, run once in a step, and the code for each particle."""

    prologue: Body  # it runs once in a step, before the particles
    variables: tuple[Variable, ...]  # which the prologue fills, and the body reads
    body: Body  # it runs for each particle


def hoist(body: Body, real: str, label: str) -> Hoisted:
    """Move the computations that are the same for all particles into a prologue that runs once.

    This mutates `body`. `label` prefixes the names of the variables that carry the results.
    """
    prologue = Builder(real)
    _hoist_statements(body, _invariant(list(_top_level(body))), prologue)
    known: set[_Value] = set(_defined(prologue.body))
    _hoist_operations(body, known, prologue.body)
    hoisted, loads = list[Variable](), list[Statement]()
    for value in dict.fromkeys(x for each in walk(body) for x in _used(each) if x in known):
        variable = value if isinstance(value, Variable) else Variable(value.type)
        variable.storage, variable.name = Storage.HOISTED, f"{label}_{len(hoisted)}"
        hoisted.append(variable)
        if isinstance(value, nodes.Temporary):
            prologue.store(variable, value)
            loads.append(Load(value, variable, ZERO))
    return Hoisted(prologue.body, tuple(hoisted), loads + body)


def _top_level(body: Body) -> Iterator[tuple[Statement, bool]]:
    """Yield each outermost statement, and whether all particles are sure to complete it."""
    certain = True
    for each in body:
        if certain and isinstance(each, nodes.Region) and each is body[-1]:  # that of `return`
            yield from _top_level(each.body)
        else:
            certain = certain and not nodes.escapes(each)
            yield each, certain


def _used(statement: Statement) -> list[_Value]:
    """Return a statement's operands, and the variable that it loads or stores."""
    variables = [statement.variable] if isinstance(statement, Load | Store) else []
    return [*nodes.operands_of(statement), *variables]


def _defined(body: Body) -> list[_Value]:
    """Return the temporaries and variables that the outermost statements define."""
    defining = (x for x in body if isinstance(x, nodes.Assign | Load | nodes.Draw | nodes.Declare))
    return [x.variable if isinstance(x, nodes.Declare) else x.target for x in defining]


def _is_step_constant(value: _Value) -> bool:
    """Whether a value is a constant, or data that do not change within a step."""
    data = isinstance(value, Variable) and value.is_data and value.storage is not Storage.SUBSTEP
    return data or isinstance(value, nodes.Constant)


def _invariant(statements: list[tuple[Statement, bool]]) -> set[int]:
    """Find the statements whose results are the same for all particles, and return their `id`s."""
    touching: dict[_Value, list[int]] = defaultdict(list)
    last_write: dict[_Value, int] = {}
    touched, written, pending = list[set[_Value]](), list[set[_Value]](), list[int]()
    for k, (statement, certain) in enumerate(statements):
        inner = list(walk([statement]))
        stored = {x.variable for x in inner if isinstance(x, Store)}
        used = {x for each in inner for x in _used(each) if not _is_step_constant(x)}
        written.append({*_defined([statement]), *stored})
        touched.append(used | written[k])
        last_write.update(dict.fromkeys(written[k], k))
        for value in touched[k]:
            touching[value].append(k)
        per_particle = any(isinstance(x, Variable) and not x.is_local for x in touched[k])
        draws = any(isinstance(each, nodes.Draw) for each in inner)
        if per_particle or draws or not certain or isinstance(statement, Check):
            pending.append(k)
    staying: set[int] = set()
    while pending:
        k = pending.pop()
        if k not in staying:
            staying.add(k)
            # What it writes stays with it, and so does what it reads before the last write.
            for value in touched[k]:
                if last_write.get(value, -1) >= k or value in written[k]:
                    pending += touching.pop(value, ())
    return {id(each) for k, (each, _) in enumerate(statements) if k not in staying}


def _hoist_statements(body: Body, chosen: set[int], prologue: Builder) -> None:
    """Move the statements whose `id` is in `chosen` from `body` to the prologue."""
    kept = Builder(prologue.real)
    for each in body:
        if id(each) in chosen:
            _forward_faults(each, prologue, kept)
            prologue.body.append(each)
        else:
            kept.body.append(each)
            if isinstance(each, nodes.Region) and each is body[-1]:
                _hoist_statements(each.body, chosen, prologue)
    body[:] = kept.body


def _forward_faults(statement: Statement, prologue: Builder, kept: Builder) -> None:
    """Pass the run-time errors of a hoisted loop or branch on to each particle.

    The prologue stores its worst error, and the code that is `kept` for each particle reports it.
    """
    if not any(isinstance(each, Check) for each in walk([statement])):
        return
    code, value = prologue.declare("uint"), prologue.declare(prologue.real)
    worst = kept.load(code)
    kept.body.append(Check(kept.apply_constant(ops.NOT_EQUAL, worst, 0), worst, kept.load(value)))
    for inner in [x for each in walk([statement]) for x in bodies_of(each)]:
        statements, inner[:] = inner[:], []
        with prologue.into(inner):
            for each in statements:
                if not isinstance(each, Check):
                    inner.append(each)
                    continue
                with prologue.when(each.fails):
                    codes = each.code, prologue.load(code)
                    kinds = [prologue.apply_constant(ops.SHIFT_RIGHT, x, KIND_SHIFT) for x in codes]
                    with prologue.when(prologue.apply(ops.GREATER, *kinds)):
                        prologue.store(code, each.code)
                        prologue.store(value, each.value)


def _hoist_operations(body: Body, known: set[_Value], prologue: Body) -> None:
    """Hoist single invariant operations out of branches and loops, which is always safe.

    `known` has the values that the prologue defines, and gains those that are hoisted.
    """
    statements, body[:] = body[:], []
    for each in statements:
        is_invariant = all(x in known or _is_step_constant(x) for x in _used(each))
        if isinstance(each, nodes.Assign | Load) and is_invariant:
            known.add(each.target)
            prologue.append(each)
        else:
            body.append(each)
            for inner in bodies_of(each):
                _hoist_operations(inner, known, prologue)
