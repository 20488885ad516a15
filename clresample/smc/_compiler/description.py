"""All of a model that its kernels depend on, and where its numbers lie on the device."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeAlias

from .form import Cell

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by name

# Parameters up to this size share a buffer that is cheap to upload. Larger ones share another.
_LARGEST_SMALL = 256

STARTING, MOVING = ("initial", "initial_proposal"), ("transition", "proposal")
MAY_DRAW = (*STARTING, *MOVING, "observe")
RETURNING = ("log_likelihood", "proposal", "initial_proposal")


class Description(NamedTuple):
    snippets: tuple[tuple[str, str], ...]  # by name
    n_states: int
    n_observed: int
    n_statistics: int
    parameters: Shapes
    inputs: Shapes = ()
    states: tuple[str, ...] = ()
    substeps: int = 1
    partial: bool = False


class Place(NamedTuple):
    """Where something lies in one of the cells that the kernel gives."""

    buffer: str  # for a parameter "small" or "large", and for an input "inputs"
    offset: int
    shape: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def places(description: Description) -> dict[str, Place]:
    """Lay out the parameters and the inputs, each in C order."""
    ends, found = {"small": 0, "large": 0, "inputs": 0}, {}
    for k, (name, shape) in enumerate(description.parameters + description.inputs):
        size = math.prod(shape)
        is_input = k >= len(description.parameters)
        buffer = "inputs" if is_input else "small" if size <= _LARGEST_SMALL else "large"
        found[name] = Place(buffer, ends[buffer], shape)
        ends[buffer] += size
    return found


def seen_by(description: Description, snippet: str) -> dict[str, Place]:
    """Return what a snippet sees by name, or without one, a function of the preamble."""
    found = {name: Place(name, 0, ()) for name in ("t", "substep", "missing")}
    found["y"] = Place("drawn" if snippet == "observe" else "y", 0, (description.n_observed,))
    if snippet:
        found["x"] = Place("x", 0, (description.n_states,))
        found.update((name, Place("x", k, ())) for k, name in enumerate(description.states))
    if snippet and snippet not in STARTING:
        found["previous"] = Place("previous", 0, (description.n_states,))
    if snippet == "statistics":
        found["s"] = Place("s", 0, (description.n_statistics,))
    return found | places(description)


def written_by(snippet: str) -> str:
    """Return the name of the one array that a snippet may change, if there is one."""
    others = {"statistics": "s", "observe": "drawn"}
    return "x" if snippet in STARTING + MOVING else others.get(snippet, "")


def given_cells(description: Description, real: str) -> dict[str, Cell]:
    lengths = dict.fromkeys(["x", "previous"], description.n_states)
    lengths.update(s=description.n_statistics, result=1, small=0, large=0, inputs=0)
    lengths.update(y=description.n_observed, drawn=description.n_observed)
    for buffer, offset, shape in places(description).values():
        lengths[buffer] = offset + math.prod(shape)
    cells = {name: Cell(real, length, name) for name, length in lengths.items()}
    scalars = {"t": "int", "substep": "int", "missing": "bool"}
    return cells | {name: Cell(type, 1, name) for name, type in scalars.items()}
