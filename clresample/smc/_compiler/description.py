"""A model's description, from which its kernels are compiled, and the layout of its data."""

from __future__ import annotations

import functools
import itertools
import math
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

from .ir.nodes import Step, Storage, Variable

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by name
Partition: TypeAlias = tuple[tuple[int, ...], ...]  # the units of each block
Origin: TypeAlias = tuple[str, int, str]  # a Python function, and the number and text of a line

# Parameters up to this size share a buffer that is cheap to upload. Larger ones share another.
_LARGEST_SMALL = 256

# The snippets that draw the first states, those that take a substep, and those that return a value.
STARTING, MOVING = ("initial", "initial_proposal"), ("transition", "proposal")
RETURNING = ("log_likelihood", "log_transition", "proposal", "initial_proposal")
VARIANT = "variant_"  # begins the name of a snippet that a `Variant` has added
PREVIOUS = "clr_previous_"  # with a state's name, what `previous.S` becomes
CLOCK: Shapes = (("time", ()), ("dt", ()))  # the further inputs of a model with `dt`
TERMS = "terms"  # the array that gets each unit's log density, in a model with units
TYPICAL_SUBSTEPS = 8  # in a step of a model with `dt`, for estimates of its cost


class Header(IntEnum):
    """The numbers that come before a step's inputs, in a model with `dt`.

    The step's own inputs are those at the observation's time. Those of its substeps are rows later
    in the same buffer, and the row before the first of them is for `initial`.
    """

    COUNT = 0  # of the substeps
    LENGTH = 1  # of each
    # The distance from this header to that of the first substep, if it had one. A float32 cannot
    # hold all of it, so it is split at `SPLIT_BITS`.
    HIGH = 2
    LOW = 3
    STRIDE = 4  # from one substep's row to the next


SPLIT_BITS = 16


class Variant(Protocol):
    """A change to the filter's time step, such as IF2's random walk of the parameters.

    It is hashable, since it is part of the key of a compilation.
    """

    def __hash__(self) -> int: ...
    def transform(self, step: Step) -> Step: ...


class Description(NamedTuple):
    """A model's definition: its code, names and shapes, but not its parameters' values.

    Pickles hold these fields by name.
    """

    snippets: tuple[tuple[str, str], ...]  # the C text of each function, by its name
    n_states: int
    n_observed: int
    n_statistics: int
    parameters: Shapes
    inputs: Shapes = ()
    states: tuple[str, ...] = ()
    substeps: int = 1
    partial: bool = False
    state_shapes: tuple[tuple[int, ...], ...] = ()  # or none, if each state is one number
    observed: Shapes = ()
    accumulators: tuple[str, ...] = ()
    observe_initial: bool = True
    origins: tuple[tuple[str, tuple[Origin, ...]], ...] = ()  # of each line of a traced snippet
    # The labels that the axes of the parameters had, by which tables of data are put in order.
    label_orders: tuple[tuple[str, ...], ...] = ()
    dt: float | None = None  # the longest substep. With it, the data give their number
    units: int = 0  # the length of the first axis of each state and observation, if it has units
    # The last two fields are only set in a variant of a user's model, and are not pickled.
    particle_parameters: Shapes = ()  # which each particle carries, in its last columns of states
    variant: Variant | None = None

    @property
    def named_states(self) -> Shapes:
        """The name and shape of each named state."""
        return tuple(zip(self.states, self.state_shapes or [()] * len(self.states), strict=True))

    @property
    def model_states(self) -> int:
        """The number of state columns, without the parameters that particles carry in IF2."""
        return self.n_states - total_size(self.particle_parameters)

    @property
    def all_inputs(self) -> Shapes:
        """The inputs, with `time` and `dt` in front if the model is given those."""
        return self.inputs if self.dt is None else CLOCK + self.inputs

    @property
    def input_size(self) -> int:
        """How many numbers the inputs of one step have, with any `Header`."""
        return (0 if self.dt is None else len(Header)) + total_size(self.all_inputs)

    @property
    def n_sums(self) -> int:
        """The length of the array `s`: the path statistics, and then the units' log densities."""
        return self.n_statistics + self.units

    def has(self, snippet: str) -> bool:
        return any(name == snippet for name, _ in self.snippets)

    def without(self, *snippets: str) -> Description:
        """Return a copy of the description without the named optional parts, such as "observe"."""
        return self._replace(
            snippets=tuple(each for each in self.snippets if each[0] not in snippets),
            n_statistics=0 if "statistics" in snippets else self.n_statistics,
        )


class Place(NamedTuple):
    """The buffer, offset and shape of a named state, observation, parameter or input."""

    buffer: str  # for a parameter "small", "large" or "particle", and for an input "inputs"
    offset: int
    shape: tuple[int, ...]

    @property
    def columns(self) -> range:
        return range(self.offset, self.offset + math.prod(self.shape))


def total_size(shapes: Shapes) -> int:
    """Count the entries of some named arrays."""
    return sum(math.prod(shape) for _, shape in shapes)


def lay_out(buffer: str, shapes: Shapes, start: int = 0) -> dict[str, Place]:
    """Place some named arrays one after another in a buffer, each in C order."""
    places = {}
    for name, shape in shapes:
        places[name] = Place(buffer, start, shape)
        start += math.prod(shape)
    return places


def units_of_entries(units: int, shapes: Shapes, count: int) -> list[int]:
    """Return the unit of each entry of some named arrays, or of `count` entries with no names."""
    sizes = [math.prod(shape) for _, shape in shapes] or [count]
    return [k * units // size for size in sizes for k in range(size)]


def blocks_of_columns(model: Description, blocks: Partition) -> list[int]:
    """Return the block that each column of a particle belongs to."""
    block_of = {unit: k for k, block in enumerate(blocks) for unit in block}
    own = units_of_entries(model.units, model.named_states, model.model_states)
    carried = units_of_entries(model.units, model.particle_parameters, 0)
    return [block_of[unit] for unit in own + carried]


def column_names(description: Description) -> list[str]:
    """Return each state column's name as it is written in a model's C, for messages."""
    named = [
        name + "".join(f"[{k}]" for k in index)
        for name, shape in description.named_states
        for index in itertools.product(*map(range, shape))
    ]
    return named + [f"x[{k}]" for k in range(len(named), description.n_states)]


@functools.lru_cache(maxsize=64)
def data_layout(description: Description) -> dict[str, Place]:
    """Return the buffer, offset and shape of each parameter and input, by name."""
    small = tuple(x for x in description.parameters if math.prod(x[1]) <= _LARGEST_SMALL)
    large = tuple(x for x in description.parameters if math.prod(x[1]) > _LARGEST_SMALL)
    places = lay_out("small", small) | lay_out("large", large)
    places |= lay_out("particle", description.particle_parameters, description.model_states)
    start = description.input_size - total_size(description.all_inputs)
    return places | lay_out("inputs", description.all_inputs, start)


def visible_names(description: Description, snippet: str) -> dict[str, Place]:
    """Return the states, parameters and data that one part of a model may use, by name.

    Each name maps to where it is stored. If `snippet` is "", they are the names that a function of
    the preamble can use.
    """
    places = {name: Place(name, 0, ()) for name in ("t", "substep", "missing")}
    observations = "drawn" if snippet == "observe" else "y"
    places["y"] = Place(observations, 0, (description.n_observed,))
    places |= lay_out(observations, description.observed)
    if snippet:
        places["x"] = Place("x", 0, (description.model_states,))
        places |= lay_out("x", description.named_states)
    if snippet and snippet not in STARTING:
        places["previous"] = Place("previous", 0, (description.model_states,))
        earlier = lay_out("previous", description.named_states)
        places.update((PREVIOUS + name, place) for name, place in earlier.items())
    if snippet == "statistics":
        places["s"] = Place("s", 0, (description.n_statistics,))
    if snippet == "log_likelihood" and description.units:
        places[TERMS] = Place("s", description.n_statistics, (description.units,))
    places |= data_layout(description)
    if snippet.startswith(VARIANT):  # to which the particle parameters are states, and writable
        places |= lay_out("x", description.particle_parameters, description.model_states)
    return places


def written_by(snippet: str) -> str:
    """Return the name of the array that this part of a model may write to, or "" if none."""
    if snippet in STARTING + MOVING or snippet.startswith(VARIANT):
        return "x"
    return {"statistics": "s", "log_likelihood": "s", "observe": "drawn"}.get(snippet, "")


def may_draw(snippet: str) -> bool:
    """Whether this part of a model, such as "transition", is allowed to make random draws."""
    return written_by(snippet) in ("x", "drawn")


def kernel_variables(description: Description, real: str) -> dict[str, Variable]:
    """Make an IR variable for each array and number that the kernel passes to a model's code.

    They are keyed by the names that `Place.buffer` uses.
    """
    data = {"y": description.n_observed, "small": 0, "large": 0, "inputs": 0}
    data |= {x.buffer: x.columns.stop for x in data_layout(description).values()}
    # `drawn` is the observation that `observe` writes, and `result` is what a snippet returns.
    particle = {"x": description.n_states, "previous": description.model_states, "result": 1}
    particle |= {"s": description.n_sums, "drawn": description.n_observed}
    variables = [
        *(Variable(real, length, Storage.DATA, name) for name, length in data.items()),
        *(Variable(real, length, Storage.PARTICLE, name) for name, length in particle.items()),
        *(Variable("bool", 1, Storage.STEP, name) for name in ("missing", "has_parents")),
        *(Variable("int", 1, Storage.SUBSTEP, name) for name in ("substep", "phase", "row")),
        Variable("int", 1, Storage.STEP, "t"),
        Variable("ulong", 1, Storage.NUMBER, "number"),
    ]
    by_name = {each.name: each for each in variables}
    return by_name | {"particle": by_name["x"]}
