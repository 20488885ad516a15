"""Runs the stages of the compiler, and holds what templates and the host need of a model."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from .c import verbatim
from .c.constants import lost_constants
from .c.lowering import Lowered, lower
from .c.names import library, resolve
from .c.syntax import SNIPPET, Unit
from .c.tokens import Token, tokens_of
from .cache import compilations_of
from .description import MOVING, PREVIOUS, STARTING, Description, column_names, in_a_row
from .divergence import with_masks
from .faults import Position, Rule, Site, Sites
from .form import (
    BITS,
    Assign,
    Block,
    Body,
    Cell,
    Constant,
    Draw,
    Load,
    Loop,
    bodies_of,
    is_heavy,
    walk,
)
from .hoisting import hoist
from .precision import check_precision
from .scalar import ScalarWriter, Tables, members
from .simplify import simplify
from .vector import write_vectors

# A block is a power of two within these limits. It lies on a thread's stack, and only the shortest
# may take more than so many bytes.
_BLOCK_BYTES, _SHORTEST_BLOCK, _LONGEST_BLOCK = 1_600_000, 32, 256
_KERNEL_STACK = 96 * 1024  # bytes, for the library's own tiles and the driver's frames
_CACHED_BYTES = 2**15  # a longer block has to fit in the first-level cache
_GUESSED_TURNS = 16  # of a loop that data end
_DEEPEST = 12_000  # calls in Python. A sum of n terms is a tree n deep
_lock = threading.RLock()


class Snippet(NamedTuple):
    """Its C. Without `scalar`, it is a function in the model's `verbatim` text."""

    once: str = ""  # what is the same for all particles
    scalar: str | None = None
    vector: str | None = None  # None if it goes one particle at a time
    reads_previous: bool = True


@dataclass(frozen=True, eq=False)
class Compiled:
    """The option `model` of the templates that run one."""

    description: Description
    snippets: Mapping[str, Snippet]
    declarations: str  # of its constant tables
    constant_bytes: int  # of those
    shared: str  # the members of the struct that the `once` parts fill
    extensions: str  # pragmas
    verbatim: str
    draw_sites: int
    early_draws: tuple[tuple[str, int, int], ...]  # of `transition`: each law, site and count
    stack_bytes: int  # the least that a CPU's thread needs, with one particle at a time
    block: int  # how many particles a CPU takes at a time, or 0 for one
    bytes_in_block: Mapping[str, int]  # for one particle, of each snippet that can run in vectors
    functions: frozenset[str]  # the heavy ones that the vectors call
    any_builtins: bool  # whether it may call functions of the driver's
    prints: bool
    moves_read_y: bool
    reads: Mapping[str, frozenset[str]]  # the names that each snippet mentions
    sites: tuple[Site, ...]
    cost: int  # a rough time for one particle's step on a core, in nanoseconds
    density_cost: int  # the same for `log_transition`, in vectors
    cost_is_known: bool  # whether those are so for any data
    obstacles: tuple[str, ...]  # to vectors
    notes: tuple[str, ...]  # on other causes of slowness
    warnings: tuple[str, ...]  # when the model is made
    lost_constants: tuple[str, ...]  # warnings for when it runs in this precision

    @property
    def n_states(self) -> int:
        return self.description.n_states

    @property
    def accumulators(self) -> list[range]:
        places = in_a_row("x", self.description.named_states)
        return [places[name].columns for name in self.description.accumulators]

    @property
    def columns(self) -> int:
        return self.description.n_states + self.description.n_statistics

    @functools.cached_property
    def input_size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.description.inputs)


def rule(number: int) -> Rule:
    return list(library().rules.values())[number][1]


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    with _lock:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _DEEPEST))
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
) -> Compiled:
    """Compile for "float" or "double". Raises a ValueError for a fault that shows in the text.

    A CPU's block of particles is made to fit a thread's `stack` of so many bytes.
    """
    cache = compilations_of(description)
    plain = cache.get((real, fp64), lambda: _compile(description, real, fp64))
    room = _BLOCK_BYTES if stack is None else stack - plain.stack_bytes
    block, too_wide = _plan_block(plain.bytes_in_block, room)
    return cache.get((real, fp64, block, too_wide), lambda: _with_block(plain, block, too_wide))


def _tokenise(texts: Mapping[str, str], fp64: bool) -> tuple[dict[str, list[Token]], list[str]]:
    if not any("#" in text or "__" in text for text in texts.values()):
        return {name: tokens_of(name, text) for name, text in texts.items()}, []
    from .c.preprocess import preprocess  # its import takes longer than most models do

    return preprocess(texts, fp64)


def _with_previous(tokens: list[Token], states: tuple[str, ...]) -> list[Token]:
    """Make one name of `previous.S`."""
    joined: list[Token] = []
    for each in tokens:
        if each.text in states and [x.text for x in joined[-2:]] == ["previous", "."]:
            joined[-2:] = [each._replace(text=PREVIOUS + each.text)]
        else:
            joined.append(each)
    return joined


@_deep_recursion()
def _compile(description: Description, real: str, fp64: bool) -> Compiled:
    texts = dict(description.snippets)
    tokens, extensions = _tokenise({"preamble": texts.pop("preamble", ""), **texts}, fp64)
    for name, origins in description.origins:
        positions = [Position(*each, traced=True) for each in origins]
        if name in tokens:
            tokens[name] = [Token(text, positions[at.line - 1]) for text, at in tokens[name]]
    tokens.update((name, _with_previous(tokens[name], description.states)) for name in texts)
    sites, tables = Sites(), Tables()
    program = resolve(Unit(tokens), description, sites)
    lowered = {name: lower(program, name, description, real, sites) for name in texts}
    built = {
        name: _build(name, each, description, real, sites, tables) for name, each in lowered.items()
    }
    shared = [cell for each in built.values() for cell in each.shared]
    # One particle has its states, and those before the step and before the substep.
    columns = 3 * description.n_states + description.n_statistics
    stack_bytes = (
        _KERNEL_STACK
        + sum(cell.length * BITS.get(cell.type, 8) for cell in [Cell(real, columns), *shared]) // 8
        + max(each.array_bytes for each in lowered.values())
    )
    unknown = [name for name, each in lowered.items() if each.obstacle]
    costs = {name: each.cost for name, each in built.items()}
    moving = max(costs.get(name, 0) for name in MOVING) * description.substeps
    weighing = costs["log_likelihood"] + costs.get("statistics", 0) + costs.get("perturb", 0)
    reads = {
        name: [x for each in program.functions[SNIPPET + name].reach() for x in each.sees]
        for name in texts
    }
    first_moves = reads["initial"] + reads["transition"]
    return Compiled(
        description=description,
        snippets={name: each.snippet for name, each in built.items()},
        declarations=str(tables),
        constant_bytes=tables.nbytes,
        shared=members(shared),
        extensions="\n".join(extensions),
        verbatim=verbatim.write(program, unknown, real, sites) if unknown else "",
        draw_sites=program.draw_sites,
        early_draws=tuple(
            (each.law, each.site, int(each.operands[0].value))  # type: ignore[union-attr]
            for each in built["transition"].early
        ),
        stack_bytes=stack_bytes,
        block=0,
        bytes_in_block=_bytes_in_block(description, real, built),
        functions=frozenset(x for each in built.values() for x in each.functions),
        any_builtins=bool(unknown or extensions) or any(x.lane_by_lane for x in lowered.values()),
        prints=bool(unknown) and "printf" in program.unit.words,
        moves_read_y=any(x.place and x.place.buffer == "y" for x in first_moves),
        reads={name: frozenset(x.name for x in symbols) for name, symbols in reads.items()},
        sites=tuple(sites.listed),
        cost=round(
            2
            + description.n_states / 2
            + max(moving, *(costs.get(x, 0) for x in STARTING))
            + weighing
        ),
        density_cost=round(costs.get("log_transition", 0)),
        cost_is_known=all(each.cost_is_known for each in built.values()),
        obstacles=tuple(each.obstacle for each in lowered.values() if each.obstacle),
        notes=tuple(dict.fromkeys(x for each in lowered.values() for x in each.lane_by_lane)),
        warnings=tuple(
            dict.fromkeys(
                [*program.warnings, *(x for each in lowered.values() for x in each.warnings)]
            )
        ),
        lost_constants=lost_constants(program) if real == "float" else (),
    )


class _Built(NamedTuple):
    snippet: Snippet = Snippet()
    shared: tuple[Cell, ...] = ()
    functions: frozenset[str] = frozenset()
    bytes_each: int = 0
    cost: float = 100.0
    cost_is_known: bool = False
    early: tuple[Draw, ...] = ()


def _build(
    name: str, lowered: Lowered, description: Description, real: str, sites: Sites, tables: Tables
) -> _Built:
    if lowered.obstacle:
        return _Built()
    # The first round brings short branches out of the blocks of inlined functions.
    body = simplify(simplify(lowered.body, real, selecting=False), real)
    if real == "float" and name != "perturb":
        check_precision(body, column_names(description), sites)
        body = simplify(body, real)
    once, shared, body = hoist(body, real, name)
    statements = list(walk(body))
    usual = name == "transition" and "proposal" not in dict(description.snippets)
    early = tuple(_certain_draws(body)) if usual else ()
    scalar, cost = ScalarWriter(tables, early).text(body), _cost(body)
    vector = write_vectors(simplify(with_masks(body, real), real, selecting=False), real, tables)
    previous = any(isinstance(x, Load) and x.cell.given == "previous" for x in statements)
    return _Built(
        snippet=Snippet(ScalarWriter(tables).text(once), scalar, vector.text, previous),
        shared=shared,
        functions=frozenset(x.op for x in statements if isinstance(x, Assign) and is_heavy(x)),
        bytes_each=vector.bytes_each,
        cost=cost,
        early=early,
        cost_is_known=all(x.turns for x in [*statements, *walk(once)] if isinstance(x, Loop)),
    )


def _certain_draws(body: Body) -> Iterator[Draw]:
    """Yield the reals that are drawn under no condition, and depend on nothing but the counter."""
    for each in body:
        if isinstance(each, Block):
            yield from _certain_draws(each.body)
        elif isinstance(each, Draw) and each.law not in ("word", "gamma"):
            yield from [each] if isinstance(each.operands[0], Constant) else []


def _cost(body: Body) -> float:
    total = 0.0
    for each in body:
        turns = (each.turns or _GUESSED_TURNS) if isinstance(each, Loop) else 1
        slow = isinstance(each, Assign) and each.op.startswith("opencl:")
        counts = isinstance(each, Assign) and each.op.endswith("_quantile")
        own = (
            20
            if slow
            else 3
            if counts
            else 1
            if isinstance(each, Draw)
            else 0.5
            if is_heavy(each)
            else 0.03
        )
        total += own + turns * sum(map(_cost, bodies_of(each)))
    return total


def _bytes_in_block(
    description: Description, real: str, built: Mapping[str, _Built]
) -> dict[str, int]:
    built = {name: each for name, each in built.items() if name != "log_transition"}
    copies = 1 + sum(
        any(
            each.snippet.reads_previous
            for name, each in built.items()
            if (name in MOVING) == moves and name not in STARTING
        )
        for moves in (True, False)
    )
    size = 4 if real == "float" else 8
    own = size * (copies * description.n_states + description.n_statistics + 4)
    needs = {
        name: own + each.bytes_each
        for name, each in built.items()
        if each.snippet.vector is not None
    }
    if "observe" in needs:
        needs["observe"] += size * description.n_observed
    return needs


def _plan_block(needs: Mapping[str, int], room: int) -> tuple[int, tuple[str, ...]]:
    """Return the length of a block, and the snippets whose arrays are too large for any."""
    too_wide = tuple(name for name, each in needs.items() if each * _SHORTEST_BLOCK > room)
    widest = max((each for name, each in needs.items() if name not in too_wide), default=0)
    if not widest:
        return 0, too_wide
    block = _LONGEST_BLOCK if widest * _LONGEST_BLOCK <= _CACHED_BYTES else _LONGEST_BLOCK // 2
    while block > _SHORTEST_BLOCK and widest * block > min(room, _BLOCK_BYTES):
        block //= 2
    return block, too_wide


def _with_block(plain: Compiled, block: int, too_wide: tuple[str, ...]) -> Compiled:
    scalar = {name: plain.snippets[name]._replace(vector=None) for name in too_wide}
    more = [
        f"{name} has more in its arrays than a block of particles can hold." for name in too_wide
    ]
    snippets, obstacles = {**plain.snippets, **scalar}, (*plain.obstacles, *more)
    return replace(plain, block=block, snippets=snippets, obstacles=obstacles)
