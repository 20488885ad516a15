"""Checks the names and sizes that a model is given, and adds its functions and snippets."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from ..._runtime.arguments import Size, as_count, as_shape
from .._compiler.c import opencl
from .._compiler.description import CLOCK, TERMS, Description, Shapes
from .._compiler.tracing.trace import trace
from .data import Values
from .reports import warn

Part: TypeAlias = str | Callable[..., object]
Names: TypeAlias = Sequence[str] | Mapping[str, Size]

MOST_COLUMNS = 4096  # a particle lives in a work-item's private memory
_TAKEN = re.compile(r"x|y|s|t|previous|missing|Rng|clr_.*|__.*")
_CLOCK_MACRO = re.compile(r"^\s*#\s*define\s+(time|dt)\b", re.M)


def read_names(names: Names | None) -> Shapes:
    """Read a name, several names, or a mapping of names to shapes, as pairs of name and shape."""
    if isinstance(names, Mapping):
        return tuple((name, as_shape(shape)) for name, shape in names.items())
    listed = (names,) if isinstance(names, str) else () if names is None else names
    return tuple((name, ()) for name in listed)


def count_columns(
    given: int | None, shapes: Shapes, name: str, most: int, units: int | None
) -> int:
    """Return `n_states` or `n_observed`: as given, or from the named shapes, or 1 for each unit."""
    named = sum(math.prod(shape) for _, shape in shapes)
    for empty in (each for each, shape in shapes if 0 in shape):
        raise ValueError(f"{empty} has a length of 0. Give a number the shape ().")
    count = as_count((named or units or 1) if given is None else given, name, most)
    if shapes and count != named:
        raise ValueError(f"{name} is {count}, and there are {named} names or named entries.")
    for each, shape in (x for x in shapes if units and x[1][:1] != (units,)):
        raise ValueError(
            f"{each} has shape {shape}. With units={units}, every state and observation needs a "
            f"first axis of units, as in {{{each!r}: {(units, *shape)}}}."
        )
    if units and count % units:
        raise ValueError(f"{name} is {count}, which {units} units cannot share evenly.")
    return count


def add_snippets(outline: Description, parts: Mapping[str, Part], values: Values) -> Description:
    """Add a model's parts to its description, tracing those that are Python functions into C.

    `values` are those of the parameters.
    """
    _check(outline, parts)
    for name, part in parts.items():
        if not isinstance(part, str) and (name == "preamble" or not callable(part)):
            kinds = "a function or " * (name != "preamble") + "a string of OpenCL C"
            raise TypeError(f"{name} must be {kinds}, not {type(part).__name__}")
    traced = trace({k: x for k, x in parts.items() if not isinstance(x, str)}, outline, values)
    for message in (x for each in traced.values() for x in each.warnings):
        warn(message)
    texts = {
        name: "\n".join(part.removeprefix("\ufeff").splitlines())
        if isinstance(part, str)
        else traced[name].text
        for name, part in parts.items()
    }
    origins = tuple((name, each.origins) for name, each in traced.items())
    return outline._replace(snippets=tuple(texts.items()), origins=origins)


def _check(model: Description, parts: Mapping[str, Part]) -> None:
    """Refuse sizes, parts and names that are invalid or do not agree with each other."""
    if not (model.n_states and model.n_observed and model.substeps):
        raise ValueError("n_states, n_observed and substeps must be at least 1")
    if ("statistics" in parts) != (model.n_statistics > 0):
        raise ValueError("Pass both statistics and n_statistics, the length of s, or neither.")
    if "initial_proposal" in parts and not model.observe_initial and model.dt is None:
        raise ValueError(
            "With observe_initial=False nothing guides the first states. Leave out "
            "initial_proposal."
        )
    for name in model.accumulators:
        if name not in model.states:
            raise ValueError(f"The accumulator {name!r} is not among the states {model.states}.")
    for text in (x for x in parts.values() if isinstance(x, str) and model.dt is not None):
        if macro := _CLOCK_MACRO.search(text):
            raise ValueError(f"A model with dt= is given `{macro[1]}`. Drop that macro.")
    kinds = {
        "parameter": model.parameters,
        "input": model.inputs,
        "state": model.named_states,
        "observation": model.observed,
    }
    seen: dict[str, str] = {}
    for what, shapes in kinds.items():
        for name, _ in shapes:
            _check_name(name, what)
            if model.dt is not None and name in dict(CLOCK):
                raise ValueError(f"A model with dt= is given `{name}`. Rename that {what}.")
            if model.units and name == TERMS:
                raise ValueError(f"A model with units gives its `{name}`. Rename that {what}.")
            if name in seen:
                raise ValueError(
                    f"The name {name!r} is given twice, as {seen[name]} and as {what}. Rename one."
                )
            seen[name] = what


def _check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f"A {what} is named {name!r}. Give it a name that C allows.")
    if any(each.fullmatch(name) for each in (_TAKEN, opencl.KEYWORDS, opencl.TYPE)):
        raise ValueError(
            f"The name {name!r} is taken, by the library or by OpenCL C. Rename that {what}."
        )
