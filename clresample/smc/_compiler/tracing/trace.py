"""Calls a model's function on traced arrays, and turns what it returns into a snippet."""

from __future__ import annotations

import difflib
import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..description import (
    MAY_DRAW,
    MOVING,
    PREVIOUS,
    STARTING,
    Description,
    Origin,
    Place,
    in_a_row,
    seen_by,
)
from ..faults import Position
from .array import Traced, node_of
from .generator import TracedGenerator
from .graph import (
    Given,
    Untraceable,
    as_real,
    is_the_users,
    known,
    origin_of,
    spread,
)
from .guards import guard
from .outside import OtherGenerators
from .writer import Result, TooLarge, Writer


class _Previous(Traced):
    """`previous`, which also has the states as attributes."""

    named: Mapping[str, Traced] = {}

    def __getattribute__(self, name: str) -> Any:
        named = object.__getattribute__(self, "named")
        return named[name] if name in named else object.__getattribute__(self, name)


def trace(
    function: Callable[..., object], part: str, model: Description
) -> tuple[str, tuple[Origin, ...]]:
    """Return the snippet, and where each of its lines comes from."""
    others = OtherGenerators(function)
    results = _results(function, part, model)
    text, origins = _written(results, part)
    if others.have_drawn() or (
        others.may_be_hidden(each.node for each in results)
        and _written(_results(function, part, model), part)[0] != text
    ):
        raise _refusal(
            _definition(function),
            part,
            "draws from a generator that is not its argument `rng`, or gives something else each "
            "time that it is called. Give it an argument `rng`, and draw from that.",
        )
    return text, origins


def _refusal(origin: Origin, part: str, complaint: str) -> Untraceable:
    return Untraceable(Position(*_labelled(origin, part), traced=True).says(complaint))


def _labelled(origin: Origin, part: str) -> Origin:
    return origin[0].replace("<lambda>", part), *origin[1:]


def _written(results: list[Result], part: str) -> tuple[str, tuple[Origin, ...]]:
    guard([each.node for each in results])
    try:
        lines = Writer(results).lines
    except TooLarge as error:
        raise _refusal(error.args[0].origin, part, error.args[1]) from None
    return "\n".join(text for text, _ in lines), tuple(_labelled(x, part) for _, x in lines)


def _given(name: str, place: Place) -> Given:
    return Given(place.shape, boolean=name == "missing", name=name, is_state=place.buffer == "x")


def _arguments(part: str, model: Description) -> dict[str, object]:
    places = {k: x for k, x in seen_by(model, part).items() if x.buffer not in ("drawn", "s")}
    found: dict[str, object] = {"rng": TracedGenerator()} if part in MAY_DRAW else {}
    for name, place in places.items():
        node, is_state = _given(name, place), place.buffer == "x"
        whole_number = place.buffer in ("t", "substep")
        node.name = f"(real){name}" if whole_number else name
        found[name] = Traced(
            known(np.zeros(place.shape)) if is_state and part in STARTING else node
        )
    if "previous" in places:
        previous = found["previous"] = _Previous(_given("previous", places["previous"]))
        previous.named = {
            name: Traced(_given(f"previous.{name}", places[PREVIOUS + name]))
            for name in model.states
        }
    return {name: each for name, each in found.items() if not name.startswith(PREVIOUS)}


def _matched(
    function: Callable[..., object], part: str, known: dict[str, object]
) -> tuple[list[object], dict[str, object]]:
    positional, named = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            named.update(known)
        elif name in known and parameter.kind == parameter.POSITIONAL_ONLY:
            positional.append(known.pop(name))
        elif name in known and parameter.kind != parameter.VAR_POSITIONAL:
            named[name] = known.pop(name)
        elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_POSITIONAL:
            near = difflib.get_close_matches(name, known, 1)
            advice = f"Write {near[0]}, or add" if near else "Add"
            advice += " it to the states, the parameters, the inputs or `observed`."
            if name in ("rng", "previous", "y"):
                advice = f"{part} is not given it."
            raise _refusal(
                _definition(function), part, f"takes `{name}`, which is unknown. {advice}"
            )
    return positional, named


def _definition(function: Callable[..., object]) -> Origin:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return type(function).__name__, 1, ""
    return origin_of(code, code.co_firstlineno)


def _results(function: Callable[..., object], part: str, model: Description) -> list[Result]:
    positional, named = _matched(function, part, _arguments(part, model))
    try:
        returned = function(*positional, **named)
    except Exception as error:
        frames = [x for x in traceback.walk_tb(error.__traceback__) if is_the_users(x[0])]
        origin = origin_of(frames[-1][0].f_code, frames[-1][1]) if frames else _definition(function)
        raise _refusal(origin, part, _complaint(error)) from error
    try:
        return _read(returned, part, model)
    except (TypeError, ValueError) as error:
        raise _refusal(_definition(function), part, _complaint(error)) from None


def _complaint(error: BaseException) -> str:
    modules = [str(x.f_globals.get("__name__")) for x, _ in traceback.walk_tb(error.__traceback__)]
    if any(each.startswith("scipy.") for each in modules):
        return (
            "calls SciPy, of which only a few ufuncs can be traced. Take densities from "
            "clresample.smc.functions, and write anything else in NumPy."
        )
    cause = error.__cause__ or error.__context__  # NumPy wraps what a conversion raises
    if isinstance(error, Untraceable) or isinstance(cause, Untraceable):
        return str(error if isinstance(error, Untraceable) else cause)
    advice = ""
    if isinstance(error, NameError):
        advice = " A state, a parameter or an input has to be among the function's arguments."
    elif "only integers, slices" in str(error):
        advice = " To take an entry of a plain array by a traced index, make the array a parameter."
    elif "ufunc" in str(error):
        advice = " Build arrays with np.stack, and take densities from clresample.smc.functions."
    return f"raises {type(error).__name__}: {str(error).rstrip('.')}.{advice}"


def _read(returned: object, part: str, model: Description) -> list[Result]:
    if part.endswith("proposal"):
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise Untraceable("has to return the states and the log ratio, as a pair.")
        states, ratio = returned
        number = _number(ratio)
        return [*_assigned(states, "x", model.n_states, in_a_row("x", model.named_states)), number]
    if part in STARTING + MOVING:
        return _assigned(returned, "x", model.n_states, in_a_row("x", model.named_states))
    if part == "observe":
        places = in_a_row("drawn", model.observed)
        for name in places.keys() - returned.keys() if isinstance(returned, Mapping) else ():
            raise Untraceable(f"does not return {name!r}, which is observed.")
        return _assigned(returned, "y", model.n_observed, places)
    if part == "statistics":
        return [
            x._replace(assignment="+=") for x in _assigned(returned, "s", model.n_statistics, {})
        ]
    return [_number(returned)]


def _number(returned: object) -> Result:
    if returned is None:
        raise Untraceable("returns nothing. It has to return a log density.")
    node = as_real(node_of(returned))
    if node.size != 1:
        raise Untraceable(
            f"returns shape {node.shape} for a log density. Add the terms up with np.sum."
        )
    return Result(None, Traced(node).reshape(()).node)


def _assigned(
    returned: object, whole: str, length: int, places: Mapping[str, Place]
) -> list[Result]:
    if returned is None:
        raise Untraceable(
            "returns nothing. It has to return its results, as a mapping or an array."
        )
    if not isinstance(returned, Mapping):
        node = as_real(node_of(returned))
        if node.shape != (length,) and (node.shape or length > 1):
            raise Untraceable(f"returns shape {node.shape}, and {whole} has shape ({length},).")
        return [Result(_given(whole, Place(whole, 0, (length,))), spread(node, (length,)))]
    results = []
    for name, value in returned.items():
        if name not in places:
            raise Untraceable(
                f"returns {name!r}. The names of {whole} are: {', '.join(places) or 'none'}."
            )
        node, shape = as_real(node_of(value)), places[name].shape
        lengths = zip(node.shape[::-1], shape[::-1], strict=False)
        if len(node.shape) > len(shape) or any(a not in (1, b) for a, b in lengths):
            raise Untraceable(f"returns shape {node.shape} for {name}, which has shape {shape}.")
        results.append(Result(_given(name, places[name]), spread(node, shape)))
    return results
