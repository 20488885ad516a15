"""Runs the stages of the compiler, and holds the compiled model that templates and the host use."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from .backends import verbatim
from .backends.scalar import ScalarWriter, Tables
from .backends.vector import write_vectors
from .c.constants import lost_constants
from .c.lowering import Lowered, lower
from .c.names import library, resolve
from .c.syntax import SNIPPET, TranslationUnit
from .c.tokens import Token, tokens_of
from .cache import compilations_of
from .description import (
    MOVING,
    PREVIOUS,
    STARTING,
    TYPICAL_SUBSTEPS,
    VARIANT,
    Description,
    column_names,
)
from .faults import Position, Rule, Site, Sites
from .ir import nodes
from .ir.divergence import with_masks
from .ir.hoisting import hoist
from .ir.nodes import BITS, Assign, Body, Draw, Loop, Variable, walk
from .ir.operations import Distribution, Operation
from .ir.precision import check_precision
from .ir.simplify import simplify
from .step import Purpose, build_step, to_prologue
from .strips import STRIP_BYTES, plan_strip

_KERNEL_STACK = 96 * 1024  # bytes, for the library's own tiles and the driver's frames
_GUESSED_TRIPS = 16  # of a loop whose end depends on data
_RECURSION_LIMIT = 12_000  # calls in Python. A sum of n terms is a tree n deep
_lock = threading.RLock()


class Code(NamedTuple):
    """The generated C for part of a model or for its whole time step, as function bodies."""

    prologue: str = ""  # runs once in a step, for all the particles
    scalar: str | None = None  # for one particle. None if it is in the model's `verbatim` text
    vector: str | None = None  # for a strip. None if it goes one particle at a time
    particle_bytes: int = 0  # of stack that the vector code's arrays take for one particle
    reads_previous: bool = True
    calls: tuple[str, ...] = ()  # the snippets that a step runs


class EarlyDraw(NamedTuple):
    """A random draw that the transition always makes, which a GPU can therefore compute ahead.

    It does so for four particles at once.
    """

    distribution: Distribution
    site: int
    serial: int  # among the draws of that site in a substep


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """The compiler's output for a model in one precision: its C, and facts about it.

    Templates get it as `model`.
    """

    description: Description
    snippets: Mapping[str, Code]
    steps: Mapping[Purpose, Code]
    tables: str  # the definitions of its constant arrays
    constant_bytes: int  # that those arrays take
    hoisted: tuple[Variable, ...]  # which the prologues fill
    extensions: str  # pragmas
    verbatim: str  # the snippets that the IR cannot hold
    draw_sites: int
    early_draws: tuple[EarlyDraw, ...]
    stack_bytes: int  # the least that a CPU's thread needs, with one particle at a time
    strip: int  # how many particles a CPU takes at a time, or 0 for one
    bytes_in_strip: Mapping[str, int]  # for one particle, of each snippet that can run in vectors
    operations: frozenset[Operation]  # those that its snippets use
    any_builtins: bool  # whether it may call functions of the driver's
    prints: bool
    moves_read_y: bool  # whether `initial` or `transition` reads the observation
    reads: Mapping[str, frozenset[str]]  # the names that each snippet mentions
    sites: tuple[Site, ...]
    cost: int  # a rough time for one particle's step on a core, in nanoseconds
    density_cost: int  # a rough time for `log_transition` in vectors, likewise
    cost_is_known: bool  # whether both costs hold for any data
    obstacles: tuple[str, ...]  # messages on what keeps snippets out of vectors
    notes: tuple[str, ...]  # messages on other causes of slowness
    warnings: tuple[str, ...]  # to give when the model is made
    lost_constants: tuple[str, ...]  # warnings to give when it runs in this precision

    @property
    def n_states(self) -> int:
        return self.description.n_states

    @property
    def columns(self) -> int:
        """How many numbers a particle has: its states, and then its path statistics."""
        return self.description.n_states + self.description.n_statistics

    @functools.cached_property
    def input_size(self) -> int:
        """How many numbers the inputs of one step have."""
        return self.description.input_size


def library_rule(number: int) -> Rule:
    """Look up a library function's argument requirement, by its number in an error report."""
    return list(library().rules.values())[number][1]


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    """Raise Python's recursion limit for one compilation, and explain a model that passes it."""
    with _lock:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
        try:
            yield
        except RecursionError:
            raise ValueError(
                "The model's code nests too deeply. Split its longest expression, or use a loop."
            ) from None
        finally:
            sys.setrecursionlimit(limit)


def compile_model(
    description: Description, real: str, fp64: bool = True, stack: int | None = None
) -> CompiledModel:
    """Compile a model with "float" or "double" as `real`, or return the cached result.

    It raises a ValueError for an error that shows in the text. `stack` is the size in bytes of a
    CPU thread's stack, which limits how many particles are processed at once.
    """
    cache = compilations_of(description)
    model = cache.get((real, fp64), lambda: _compile(description, real, fp64))
    room = STRIP_BYTES if stack is None else stack - model.stack_bytes
    strip, too_wide = plan_strip(model.bytes_in_strip, room)
    return cache.get((real, fp64, strip, too_wide), lambda: _with_strip(model, strip, too_wide))


def _tokenise(texts: Mapping[str, str], fp64: bool) -> tuple[dict[str, list[Token]], list[str]]:
    """Return each snippet's tokens after preprocessing, and the pragmas that enable extensions."""
    if not any("#" in text or "__" in text for text in texts.values()):
        return {name: tokens_of(name, text) for name, text in texts.items()}, []
    from .c.preprocess import preprocess  # its import takes longer than most models do

    return preprocess(texts, fp64)


def _with_previous(tokens: list[Token], states: tuple[str, ...]) -> list[Token]:
    """Merge the three tokens of each `previous.name`, for a state's name, into one identifier."""
    joined: list[Token] = []
    for token in tokens:
        if token.text in states and [x.text for x in joined[-2:]] == ["previous", "."]:
            joined[-2:] = [token._replace(text=PREVIOUS + token.text)]
        else:
            joined.append(token)
    return joined


@_deep_recursion()
def _compile(description: Description, real: str, fp64: bool) -> CompiledModel:
    """Run all the compiler's stages on a model: parse, lower, optimise and generate C.

    `_with_strip` then sets how many particles a CPU processes at once.
    """
    texts = dict(description.snippets)
    tokens, extensions = _tokenise({"preamble": texts.pop("preamble", ""), **texts}, fp64)
    for name, origins in description.origins:
        positions = [Position(*each, traced=True) for each in origins]
        if name in tokens:
            tokens[name] = [Token(text, positions[at.line - 1]) for text, at in tokens[name]]
    tokens.update((name, _with_previous(tokens[name], description.states)) for name in texts)
    sites, tables = Sites(), Tables()
    program = resolve(TranslationUnit(tokens), description, sites)
    lowered = {name: lower(program, name, description, real, sites) for name in texts}
    built = {k: _optimise(k, x, description, real, sites, tables) for k, x in lowered.items()}
    snippets = {name: each.code for name, each in built.items()}
    steps = {each: _write_step(description, each, real, snippets, tables) for each in Purpose}
    hoisted = tuple(x for each in built.values() for x in each.hoisted)
    # One particle has its states, and those before the step and before the substep.
    arrays = Variable(real, 3 * description.n_states + description.n_sums), *hoisted
    array_bytes = sum(each.length * BITS.get(each.type, 8) for each in arrays) // 8
    unsupported = [name for name, each in lowered.items() if each.obstacle]
    reads = {
        name: [
            x for each in program.functions[SNIPPET + name].reachable() for x in each.model_symbols
        ]
        for name in texts
    }
    first_moves = reads["initial"] + reads["transition"]
    warnings = [*program.warnings, *(x for each in lowered.values() for x in each.warnings)]
    notes = tuple(dict.fromkeys(x for each in lowered.values() for x in each.driver_notes))
    return CompiledModel(
        description=description,
        snippets=snippets,
        steps=steps,
        tables=str(tables),
        constant_bytes=tables.nbytes,
        hoisted=hoisted,
        extensions="\n".join(extensions),
        verbatim=verbatim.write(program, unsupported, real, sites) if unsupported else "",
        draw_sites=program.draw_sites,
        early_draws=tuple(built["transition"].early.values()),
        stack_bytes=_KERNEL_STACK + array_bytes + max(x.array_bytes for x in lowered.values()),
        strip=0,
        bytes_in_strip=_bytes_in_strip(description, real, snippets, steps),
        operations=frozenset(x for each in built.values() for x in each.operations),
        any_builtins=bool(unsupported or extensions or notes),
        prints=bool(unsupported) and "printf" in program.unit.words,
        moves_read_y=any(x.place and x.place.buffer == "y" for x in first_moves),
        reads={name: frozenset(x.name for x in symbols) for name, symbols in reads.items()},
        sites=tuple(sites.listed),
        cost=_step_cost(description, {x: built[x].cost for x in steps[Purpose.FILTER].calls}),
        density_cost=round(built["log_transition"].cost) if "log_transition" in built else 0,
        cost_is_known=all(each.cost_is_known for each in built.values()),
        obstacles=tuple(each.obstacle for each in lowered.values() if each.obstacle),
        notes=notes,
        warnings=tuple(dict.fromkeys(warnings)),
        lost_constants=lost_constants(program) if real == "float" else (),
    )


class _Optimised(NamedTuple):
    """One part of a model after optimisation, with its generated code.

    The defaults describe a part that bypasses the IR.
    """

    code: Code = Code()
    hoisted: tuple[Variable, ...] = ()
    operations: frozenset[Operation] = frozenset()
    cost: float = 100.0
    cost_is_known: bool = False
    early: Mapping[nodes.Temporary, EarlyDraw] = {}


def _optimise(
    name: str, lowered: Lowered, description: Description, real: str, sites: Sites, tables: Tables
) -> _Optimised:
    """Optimise the IR of one part of a model, and generate scalar and SIMD C for it."""
    if lowered.obstacle:
        return _Optimised()
    # The first round brings short branches out of the regions of inlined functions.
    body = simplify(simplify(lowered.body, real, if_conversion=False), real)
    if real == "float" and not name.startswith(VARIANT):
        check_precision(body, column_names(description), sites)
        body = simplify(body, real)
    prologue, hoisted, body = hoist(body, real, name)
    statements, cost = list(walk(body)), _cost(body)
    always_runs = name == "transition" and not description.has("proposal")
    early = dict(_unconditional_draws(body)) if always_runs else {}
    scalar = ScalarWriter(tables, list(early)).text(body)
    masked = simplify(with_masks(body, real), real, if_conversion=False)
    reads_previous = any(
        isinstance(x, nodes.Load) and x.variable.name == "previous" for x in statements
    )
    prologue_text = ScalarWriter(tables).text(prologue)
    code = Code(prologue_text, scalar, *write_vectors(masked, real, tables), reads_previous)
    operations = frozenset(each.op for each in statements if isinstance(each, Assign))
    is_known = all(x.trip_count for x in [*statements, *walk(prologue)] if isinstance(x, Loop))
    return _Optimised(code, hoisted, operations, cost, is_known, early)


def _write_step(
    model: Description, purpose: Purpose, real: str, snippets: Mapping[str, Code], tables: Tables
) -> Code:
    """Generate scalar and SIMD C for the time step that calls the parts of a model in order."""
    readers = [name for name, each in snippets.items() if each.reads_previous]
    step = build_step(model, purpose, real, readers)
    calls = tuple(dict.fromkeys(x.snippet for x in walk(step) if isinstance(x, nodes.Call)))
    scalar, vector = ScalarWriter(tables).text(step), write_vectors(step, real, tables)
    return Code(ScalarWriter(tables).text(to_prologue(step)), scalar, *vector, calls=calls)


def _unconditional_draws(body: Body) -> Iterator[tuple[nodes.Temporary, EarlyDraw]]:
    """Yield the real-valued random draws that always run, and that take no computed operands."""
    for each in body:
        if isinstance(each, nodes.Region):
            yield from _unconditional_draws(each.body)
        elif isinstance(each, Draw) and each.distribution is not Distribution.WORD:
            serial, *parameters = each.operands
            if isinstance(serial, nodes.Constant) and not parameters:
                yield each.target, EarlyDraw(each.distribution, each.site, int(serial.value))


def _cost(body: Body) -> float:
    """Estimate the nanoseconds that some IR statements take for one particle."""
    total = 0.0
    for node in body:
        trips = (node.trip_count or _GUESSED_TRIPS) if isinstance(node, Loop) else 1
        cost = node.op.cost if isinstance(node, Assign) else 1 if isinstance(node, Draw) else 0.03
        total += cost + trips * sum(map(_cost, nodes.bodies_of(node)))
    return total


def _step_cost(model: Description, costs: Mapping[str, float]) -> int:
    """Estimate the nanoseconds of one particle's step in a filter, from its snippets' costs."""
    substeps = model.substeps if model.dt is None else TYPICAL_SUBSTEPS
    moving = max(costs.get(name, 0) for name in MOVING) * substeps
    others = sum(each for name, each in costs.items() if name not in STARTING + MOVING)
    starting = max(costs.get(name, 0) for name in STARTING)
    return round(2 + model.n_states / 2 + max(moving, starting) + others)


def _bytes_in_strip(
    model: Description, real: str, snippets: Mapping[str, Code], steps: Mapping[Purpose, Code]
) -> dict[str, int]:
    """Return the stack bytes that one particle needs in the SIMD code of each part of a model."""
    size = BITS[real] // 8
    common = size * (model.n_states + model.n_sums + 4)
    common += max(each.particle_bytes for each in steps.values())
    return {
        name: common + each.particle_bytes + (size * model.n_observed if name == "observe" else 0)
        for name, each in snippets.items()
        if each.vector is not None and name != "log_transition"
    }


def _with_strip(model: CompiledModel, strip: int, too_wide: tuple[str, ...]) -> CompiledModel:
    """Return the compiled model with `strip`, the number of particles that a CPU handles at once.

    The parts in `too_wide` need too much stack for that, and fall back to scalar code.
    """
    scalar = {name: model.snippets[name]._replace(vector=None) for name in too_wide}
    more = [f"{x} has more in its arrays than a strip of particles can hold." for x in too_wide]
    snippets, obstacles = {**model.snippets, **scalar}, (*model.obstacles, *more)
    return replace(model, strip=strip, snippets=snippets, obstacles=obstacles)
