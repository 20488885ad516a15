"""All of a model that its kernels depend on, and where its numbers lie on the device."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

from .form import Cell

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by name

# Parameters up to this size share a buffer that is cheap to upload. Larger ones share another.
_LARGEST_SMALL = 256

STARTING, MOVING = ("initial", "initial_proposal"), ("transition", "proposal")
# `perturb` is the library's own: it moves the parameters that each particle has for itself.
MAY_DRAW = (*STARTING, *MOVING, "observe", "perturb")
RETURNING = ("log_likelihood", "log_transition", "proposal", "initial_proposal")
PREVIOUS = "clr_previous_"  # with a state's name, what `previous.S` becomes

Origin: TypeAlias = tuple[str, int, str]  # a Python function, and the number and text of a line


class Description(NamedTuple):
    """Pickles hold these fields by name."""

    snippets: tuple[tuple[str, str], ...]  # by name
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
    # These parameters differ between particles. They begin the last `own_columns` of the states.
    varying: tuple[str, ...] = ()
    own_columns: int = 0
    # The labels that the axes of the parameters had, by which tables of data are put in order.
    label_orders: tuple[tuple[str, ...], ...] = ()

    @property
    def named_states(self) -> Shapes:
        return tuple(zip(self.states, self.state_shapes or [()] * len(self.states), strict=True))

    @property
    def plain_states(self) -> int:
        return self.n_states - self.own_columns

    def has(self, snippet: str) -> bool:
        return any(name == snippet for name, _ in self.snippets)

    def without(self, *snippets: str) -> Description:
        return self._replace(
            snippets=tuple(each for each in self.snippets if each[0] not in snippets),
            n_statistics=0 if "statistics" in snippets else self.n_statistics,
        )


class Place(NamedTuple):
    """Where something lies in one of the cells that the kernel gives."""

    buffer: str  # for a parameter "small", "large" or "own", and for an input "inputs"
    offset: int
    shape: tuple[int, ...]

    @property
    def columns(self) -> range:
        return range(self.offset, self.offset + math.prod(self.shape))


def in_a_row(buffer: str, shapes: Shapes) -> dict[str, Place]:
    found, end = {}, 0
    for name, shape in shapes:
        found[name] = Place(buffer, end, shape)
        end += math.prod(shape)
    return found


def column_names(description: Description) -> list[str]:
    """Return a name for each column of the states, as a snippet would write it."""
    named = [
        name + "".join(f"[{k}]" for k in index)
        for name, shape in description.named_states
        for index in itertools.product(*map(range, shape))
    ]
    return named + [f"x[{k}]" for k in range(len(named), description.n_states)]


@functools.lru_cache(maxsize=64)
def places(description: Description) -> dict[str, Place]:
    """Lay out the parameters and the inputs, each in C order."""
    ends, found = {"small": 0, "large": 0, "inputs": 0, "own": description.plain_states}, {}
    for k, (name, shape) in enumerate(description.parameters + description.inputs):
        size = math.prod(shape)
        is_input = k >= len(description.parameters)
        buffer = "inputs" if is_input else "small" if size <= _LARGEST_SMALL else "large"
        buffer = "own" if name in description.varying else buffer
        found[name] = Place(buffer, ends[buffer], shape)
        ends[buffer] += size
    return found


def seen_by(description: Description, snippet: str) -> dict[str, Place]:
    """Return what a snippet sees by name, or without one, a function of the preamble."""
    found = {name: Place(name, 0, ()) for name in ("t", "substep", "missing")}
    observations = "drawn" if snippet == "observe" else "y"
    found["y"] = Place(observations, 0, (description.n_observed,))
    found.update(in_a_row(observations, description.observed))
    length = description.n_states if snippet == "perturb" else description.plain_states
    if snippet:
        found["x"] = Place("x", 0, (length,))
        found.update(in_a_row("x", description.named_states))
    if snippet and snippet not in STARTING:
        found["previous"] = Place("previous", 0, (length,))
        earlier = in_a_row("previous", description.named_states)
        found.update((PREVIOUS + name, place) for name, place in earlier.items())
    if snippet == "statistics":
        found["s"] = Place("s", 0, (description.n_statistics,))
    return found | places(description)


def written_by(snippet: str) -> str:
    """Return the name of the one array that a snippet may change, if there is one."""
    others = {"statistics": "s", "observe": "drawn"}
    return "x" if snippet in (*STARTING, *MOVING, "perturb") else others.get(snippet, "")


def given_cells(description: Description, real: str) -> dict[str, Cell]:
    lengths = dict.fromkeys(["x", "previous"], description.n_states)
    lengths.update(s=description.n_statistics, result=1, small=0, large=0, inputs=0)
    lengths.update(y=description.n_observed, drawn=description.n_observed)
    for buffer, offset, shape in places(description).values():
        lengths[buffer] = offset + math.prod(shape)
    cells = {name: Cell(real, length, name) for name, length in lengths.items()}
    scalars = {"t": "int", "substep": "int", "missing": "bool"}
    cells["own"] = cells["x"]
    return cells | {name: Cell(type, 1, name) for name, type in scalars.items()}
