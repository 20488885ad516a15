"""The order of one time step of one particle, built in the IR.

Both layouts' code is generated from it. The kernels only gather a parent, run it, and store.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from enum import Enum, auto

from .description import (
    MOVING,
    RETURNING,
    SPLIT_BITS,
    STARTING,
    Description,
    Header,
    kernel_variables,
    lay_out,
)
from .ir import operations as ops
from .ir.builder import Builder
from .ir.dead_code import without_dead_code
from .ir.divergence import Divergence
from .ir.folding import FALSE, TRUE, ZERO, constant
from .ir.nodes import Body, Call, Copy, Declare, Loop, Operand, Step, Store, Variable, bodies_of

# A draw's counter has a phase: its substep, or one of these.
MOST_SUBSTEPS = _STARTING_PHASE = 4095
_OBSERVING_PHASE = 4096
_MOST_UNROLLED_UNITS = 8


class Purpose(Enum):
    """The use to which a kernel puts a model's time step, such as filtering or simulation."""

    FILTER = auto()  # to move a particle and weigh it
    REPLAY = auto()  # to move a particle again, as the filter did, with no weight
    SIMULATE = auto()  # to move a path and draw its observation
    SMOOTH = auto()  # to find the log density of a step from `previous` to `x`


def build_step(
    model: Description, purpose: Purpose, real: str, reading_previous: Collection[str]
) -> Body:
    """Build the IR of one time step, which calls the parts of a model in order.

    `reading_previous` names the parts that read `previous`, the states before the step.
    """
    step = _StepBuilder(model, purpose, real, reading_previous).build()
    if model.variant and purpose is Purpose.FILTER:
        step = model.variant.transform(step)
    return step.move + step.summarise + step.measure


class _StepBuilder(Builder):
    """Builds the IR of a model's time step, for filtering, simulation or smoothing."""

    def __init__(
        self, model: Description, purpose: Purpose, real: str, reading_previous: Collection[str]
    ) -> None:
        super().__init__(real)
        self._model, self._purpose, self._readers = model, purpose, set(reading_previous)
        self._variables = kernel_variables(model, real)
        self._before: Variable | None = None  # the states before the step
        self._log_ratio: Variable | None = None  # the sum of the earlier terms of the log-weight

    def build(self) -> Step:
        step = Step(self._variables, [], [], [])
        with self.into(step.move):
            if self._purpose is Purpose.SMOOTH:
                self._score_transition()
            else:
                self._move()
        with self.into(step.summarise):
            if self._model.has("statistics") and self._purpose in (Purpose.FILTER, Purpose.REPLAY):
                self._call("statistics", self._before)
        with self.into(step.measure):
            if self._purpose is Purpose.SIMULATE:
                self._observe()
            elif self._purpose is not Purpose.REPLAY:
                self._weigh()
        return step

    def _move(self) -> None:
        """Emit the code that moves a particle: its first draw at time 0, and its substeps."""
        model, x = self._model, self._variables["x"]
        if model.has("proposal") or model.has("initial_proposal"):
            self._log_ratio = self.declare(self.real)
        is_first = self.apply(ops.EQUAL, self._load("t"), ZERO)
        moves = self.apply(ops.NOT, is_first) if model.observe_initial else TRUE
        if not model.observe_initial:
            self._start(is_first)
        with self.when(moves):
            self._reset_accumulators(x)
        # With one substep, the states before the step are also those before the substep.
        has_several = model.substeps > 1 or model.dt is not None
        each_substep = self._readers.intersection(MOVING) if has_several else set()
        if self._readers - each_substep - {*STARTING, "log_transition"}:
            self._before = self._snapshot()
        if model.observe_initial:
            self._start(is_first)
        substeps = self.select(moves, self._substeps(), 0)
        with self.counted_loop(self._variables["substep"], substeps) as substep:
            self.store(self._variables["phase"], substep)
            with self._inputs_of(substep):
                self._propose(*MOVING, self._snapshot() if each_substep else self._before)
        self._set("substep", 0)

    def _substeps(self) -> Operand:
        """Return the number of substeps in this step."""
        model = self._model
        return constant("int", model.substeps) if model.dt is None else self._header(Header.COUNT)

    def _header(self, field: Header) -> Operand:
        return self.convert(self.load(self._variables["inputs"], constant("int", field)), "int")

    @contextlib.contextmanager
    def _inputs_of(self, substep: Operand) -> Iterator[None]:
        """Make the calls within the `with` read a substep's inputs, if the model has `dt`."""
        if self._model.dt is None:
            yield
            return
        high = self.apply_constant(ops.MULTIPLY, self._header(Header.HIGH), 2**SPLIT_BITS)
        first = self.apply(ops.ADD, high, self._header(Header.LOW))
        further = self.apply(ops.MULTIPLY, substep, self._header(Header.STRIDE))
        self.store(self._variables["row"], self.apply(ops.ADD, first, further))
        yield
        self._set("row", 0)

    def _start(self, is_first: Operand) -> None:
        """Emit the draw of the initial states, which runs at time 0 unless states are given."""
        self._set("phase", _STARTING_PHASE)
        is_orphan = self.apply(ops.NOT, self._load("has_parents"))
        with (
            self.when(self.apply(ops.AND, is_first, is_orphan)),
            self._inputs_of(constant("int", -1)),
        ):
            self._propose(*STARTING, None)

    def _propose(self, plain: str, guided: str, previous: Variable | None) -> None:
        """Emit a call of the proposal `guided` at observed times, and of `plain` otherwise.

        A simulation, or a model without that proposal, always calls `plain`.
        """
        is_guided = self._model.has(guided) and self._purpose is not Purpose.SIMULATE
        then, otherwise = self.arms(self._is_observed() if is_guided else FALSE)
        with self.into(then):
            self._call(guided, previous)
        with self.into(otherwise):
            self._call(plain, previous)

    def _weigh(self) -> None:
        """Emit the code that sets `result` to the log-likelihood plus any earlier terms."""
        # In smoothing, a likelihood that ignores `previous` is the same for every parent.
        is_needed = self._purpose is Purpose.FILTER or "log_likelihood" in self._readers
        then, otherwise = self.arms(self._is_observed() if is_needed else FALSE)
        with self.into(then):
            self._unset_terms()
            self.body.append(Call("log_likelihood", self._before))
        with self.into(otherwise):
            self._set("result", 0)
        if self._model.units and is_needed:
            self._add_terms()
        if self._log_ratio:
            result = self._variables["result"]
            self.store(result, self.apply(ops.ADD, self.load(self._log_ratio), self.load(result)))

    def _each_unit(self) -> Iterator[Operand]:
        """Yield each of a few units, which keeps a particle in registers, or a loop's counter."""
        if self._model.units <= _MOST_UNROLLED_UNITS:
            yield from (constant("int", unit) for unit in range(self._model.units))
            return
        with self.counted_loop(self.declare("int"), constant("int", self._model.units)) as unit:
            yield unit

    def _unset_terms(self) -> None:
        """Emit the code that makes each unit's term NaN, in case a snippet leaves one out."""
        if self._model.units and "log_likelihood" not in dict(self._model.origins):
            for unit in self._each_unit():
                place = self.apply_constant(ops.ADD, unit, self._model.n_statistics)
                self.store(self._variables["s"], self.nan(), place)

    def _add_terms(self) -> None:
        """Emit the code that zeroes the terms of missing units, and sets `result` to their sum."""
        terms, result = self._variables["s"], self._variables["result"]
        self._set("result", 0)
        for unit in self._each_unit():
            place = self.apply_constant(ops.ADD, unit, self._model.n_statistics)
            with self.into(self.arms(self._is_seen(unit))[1]):
                self.store(terms, constant(self.real, 0), place)
            self.store(result, self.apply(ops.ADD, self.load(result), self.load(terms, place)))

    def _is_seen(self, unit: Operand) -> Operand:
        """Return whether any entry of a unit's observation is a number."""
        model, seen = self._model, self.declare("bool")
        for part in lay_out("y", model.observed or (("y", (model.n_observed,)),)).values():
            width = len(part.columns) // model.units
            first = self.apply_constant(ops.MULTIPLY, unit, width)
            first = self.apply_constant(ops.ADD, first, part.offset)
            with self.counted_loop(self.declare("int"), constant("int", width)) as k:
                entry = self.load(self._variables["y"], self.apply(ops.ADD, first, k))
                is_number = self.apply(ops.EQUAL, entry, entry)
                self.store(seen, self.apply(ops.OR, self.load(seen), is_number))
        return self.load(seen)

    def _observe(self) -> None:
        """Emit the draw of a simulated observation, if the model defines `observe`."""
        if self._model.has("observe"):
            self.store(self._variables["substep"], self._substeps())
            self._set("phase", _OBSERVING_PHASE)
            self._set("missing", False)
            self._call("observe", self._before)
        self._set("result", 0)

    def _score_transition(self) -> None:
        """Emit the code that starts the log-weight at the density of `x` given `previous`."""
        self._before, self._log_ratio = self._variables["previous"], self.declare(self.real)
        self._reset_accumulators(self._before)
        if self._model.has("log_transition"):
            self._call("log_transition", self._before)

    def _call(self, snippet: str, previous: Variable | None) -> None:
        """Emit a call of one part of the model, and add what it returns to the log-weight."""
        self.body.append(Call(snippet, previous))
        if snippet in RETURNING and self._log_ratio:
            total = self.apply(ops.ADD, self.load(self._log_ratio), self._load("result"))
            self.store(self._log_ratio, total)

    def _reset_accumulators(self, states: Variable) -> None:
        layout = lay_out("x", self._model.named_states)
        self.body += [Copy(states, None, layout[x].columns) for x in self._model.accumulators]

    def _snapshot(self) -> Variable:
        """Emit a copy of the current states, and return the variable that holds it."""
        copy = self.declare(self.real, self._model.model_states, zeroed=False)
        self.body.append(Copy(copy, self._variables["x"], range(copy.length)))
        return copy

    def _is_observed(self) -> Operand:
        return self.apply(ops.NOT, self._load("missing"))

    def _load(self, name: str) -> Operand:
        return self.load(self._variables[name])

    def _set(self, name: str, number: float) -> None:
        self.store(self._variables[name], constant(self._variables[name].type, number))


def to_prologue(step: Body) -> Body:
    """Derive from a time step's IR the code that runs once before the loop over particles.

    That code calls the hoisted prologue of each part that the step would call. It keeps the
    branches that all particles share, and takes a loop at most once. This mutates `step`.
    """
    divergence = Divergence(step)

    def prune(body: Body) -> None:
        statements, body[:] = body[:], []
        for node in statements:
            for inner in bodies_of(node):
                prune(inner)
            if isinstance(node, Call):
                body.append(Call(node.snippet, prologue=True))
            elif not isinstance(node, Store | Copy | Declare) or not divergence.varies(
                node.variable
            ):
                body += node.body if isinstance(node, Loop) else [node]

    prune(step)
    return without_dead_code(step)
