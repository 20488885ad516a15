"""Calls a model's function with the arguments that it names, and reads what it returns."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, TypeAlias

from .. import description
from ..description import MOVING, PREVIOUS, STARTING, VARIANT, Description, Origin, Place, lay_out
from .array import Traced, node_of
from .context import Untraceable, is_user_frame, origin_of
from .graph import Argument, as_real, broadcast_to
from .writer import Result

Function: TypeAlias = Callable[..., object]


class StateAttributes:
    """A mixin that exposes each named state as an attribute of the argument `previous`.

    In the user's code, such a name hides an attribute of the array.
    """

    named: Mapping[str, object] = {}

    def __getattribute__(self, name: str) -> Any:
        named = object.__getattribute__(self, "named")
        if name in named and is_user_frame(sys._getframe(1)):
            return named[name]
        return super().__getattribute__(name)


def arguments_of(part: str, model: Description) -> dict[str, Place]:
    """Return the argument names that one of a model's functions may take, and their storage.

    They leave out `rng`, and include the named parts of `previous`.
    """
    places = description.visible_names(model, part)
    return {name: place for name, place in places.items() if place.buffer not in ("drawn", "s")}


def argument_node(name: str, place: Place) -> Argument:
    """Make the graph node for a traced function's argument, under its name in the C."""
    spelling = f"(real){name}" if place.buffer in ("t", "substep") else name
    spelling = spelling.replace(PREVIOUS, "previous.")
    is_state = place.buffer == "x"
    return Argument(place.shape, boolean=name == "missing", name=spelling, is_state=is_state)


def bound_keywords(function: Function) -> set[str]:
    """Return the names to which `functools.partial` has given values."""
    inner = inspect.unwrap(function, stop=lambda x: isinstance(x, functools.partial))
    if isinstance(inner, functools.partial):
        return {*inner.keywords, *bound_keywords(inner.func)}
    return set()


def bind(
    function: Function, part: str, available: Mapping[str, object]
) -> functools.partial[object]:
    """Bind a function to the available values that its signature names. Refuse an unknown name."""
    bound, positional, named = bound_keywords(function), [], dict[str, object]()
    unused = {k: x for k, x in available.items() if k not in bound and not k.startswith(PREVIOUS)}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            named.update(unused)
        elif name in unused and parameter.kind == parameter.POSITIONAL_ONLY:
            positional.append(unused.pop(name))
        elif name in unused and parameter.kind != parameter.VAR_POSITIONAL:
            named[name] = unused.pop(name)
        elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_POSITIONAL:
            near = difflib.get_close_matches(name, unused, 1)
            advice = f"Write {near[0]}, or add" if near else "Add"
            advice += " it to the states, the parameters, the inputs or `observed`."
            if name in ("rng", "previous", "y"):
                advice = f"{part} is not given it."
            elif name in ("time", "dt"):
                advice = "Give the model dt=, or add it to the parameters or the inputs."
            raise Untraceable(f"takes `{name}`, which is unknown. {advice}")
    return functools.partial(lambda *a, **k: function(*a, **k), *positional, **named)


def definition(function: Function) -> Origin:
    """Return the line at which a function is defined."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return type(function).__name__, 1, ""
    return origin_of(code, code.co_firstlineno)


def read_results(returned: object, part: str, model: Description) -> list[Result]:
    """Turn what a user's function returned into the assignments and result of its snippet."""
    if part.endswith("proposal"):
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise Untraceable("has to return the states and the log ratio, as a pair.")
        states, ratio = returned
        density, places = _log_density(ratio), lay_out("x", model.named_states)
        return [*_assignments(states, "x", model.n_states, places), density]
    if part in STARTING + MOVING:
        return _assignments(returned, "x", model.n_states, lay_out("x", model.named_states))
    if part.startswith(VARIANT):
        return _assignments(returned, "x", model.n_states, lay_out("x", model.particle_parameters))
    if part == "observe":
        places = lay_out("drawn", model.observed)
        returned = _by_name(returned, places)
        for name in places.keys() - returned.keys() if isinstance(returned, Mapping) else ():
            raise Untraceable(f"does not return {name!r}, which is observed.")
        return _assignments(returned, "y", model.n_observed, places)
    if part == "statistics":
        terms = _assignments(returned, "s", model.n_statistics, {})
        return [term._replace(assignment="+=") for term in terms]
    if part == "log_likelihood" and model.units:
        return [_unit_terms(returned, model.units)]
    return [_log_density(returned)]


def _unit_terms(returned: object, units: int) -> Result:
    """Check that there is a log density for each unit, and assign them to the snippet's array."""
    node = None if returned is None else as_real(node_of(returned))
    if node is None or (node.shape != (units,) and not node.size == units == 1):
        shown = "nothing" if node is None else f"shape {node.shape}"
        raise Untraceable(
            f"returns {shown}. With units={units} it has to return a log density for each unit, "
            f"in shape ({units},). Sum only within a unit."
        )
    target = argument_node(description.TERMS, Place("s", 0, (units,)))
    return Result(target, Traced(node).reshape(units).node)


def _log_density(returned: object) -> Result:
    """Check that a returned log density is one number, and make it the snippet's result."""
    if returned is None:
        raise Untraceable("returns nothing. It has to return a log density.")
    node = as_real(node_of(returned))
    if node.size != 1:
        raise Untraceable(
            f"returns shape {node.shape} for a log density. Add the terms up with np.sum."
        )
    return Result(None, Traced(node).reshape(()).node)


def _by_name(returned: Any, places: Mapping[str, Place]) -> object:
    """Convert a returned named tuple or Series to a mapping, and leave anything else as it is.

    It is converted only if reading it by name and by position could differ.
    """
    if isinstance(returned, SimpleNamespace):
        return vars(returned)
    if dataclasses.is_dataclass(returned):
        return {each.name: getattr(returned, each.name) for each in dataclasses.fields(returned)}
    is_series = hasattr(returned, "iloc") and returned.ndim == 1
    names = list(returned.index if is_series else getattr(type(returned), "_fields", ()))
    in_place = [name for name, expected in zip(names, places, strict=False) if name == expected]
    scalars = len(names) == len(places) and not any(each.shape for each in places.values())
    if sum(name in places for name in names) > len(in_place) * scalars:
        return dict(zip(names, returned, strict=True))
    return returned


def _assignments(
    returned: object, buffer: str, length: int, places: Mapping[str, Place]
) -> list[Result]:
    """Turn a returned array or mapping into assignments to a buffer, or to its named `places`."""
    if returned is None:
        raise Untraceable(
            "returns nothing. It has to return its results, as a mapping or an array."
        )
    returned = _by_name(returned, places)
    if not isinstance(returned, Mapping):
        node = as_real(node_of(returned))
        if node.shape != (length,) and (node.shape or length > 1):
            raise Untraceable(f"returns shape {node.shape}, and {buffer} has shape ({length},).")
        target = argument_node(buffer, Place(buffer, 0, (length,)))
        return [Result(target, broadcast_to(node, (length,)))]
    results = []
    for name, value in returned.items():
        if name not in places:
            raise Untraceable(
                f"returns {name!r}. The names of {buffer} are: {', '.join(places) or 'none'}."
            )
        node, shape = as_real(node_of(value)), places[name].shape
        lengths = zip(node.shape[::-1], shape[::-1], strict=False)
        if len(node.shape) > len(shape) or any(a not in (1, b) for a, b in lengths):
            raise Untraceable(f"returns shape {node.shape} for {name}, which has shape {shape}.")
        results.append(Result(argument_node(name, places[name]), broadcast_to(node, shape)))
    return results
