"""Turns a model's functions into snippets, by calling them on traced arrays."""

from __future__ import annotations

import traceback
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..description import PREVIOUS, STARTING, Description, Origin, may_draw
from ..faults import Position
from . import calls, linalg, lookup  # noqa: F401  (the last two register NumPy's functions)
from .array import Traced
from .calls import Function, definition
from .check import compare
from .context import TraceContext, Untraceable, is_user_frame, origin_of, recording
from .generator import TracedGenerator
from .graph import Argument, Constant, Draw, Node, constant, next_serial, topological_order
from .guards import guard_unused
from .other_generators import OtherGenerators
from .scipy_functions import tracing_scipy
from .writer import Result, TooLarge, Writer


class TracedSnippet(NamedTuple):
    """The C that a function was traced into, and the warnings from checking it."""

    text: str
    origins: tuple[Origin, ...]  # of each of its lines
    warnings: tuple[str, ...]


class _Trace(NamedTuple):
    """The results of one traced call, and what happened during it."""

    results: list[Result]
    context: TraceContext


class _Leak(Untraceable):
    """The error for a traced value that was kept from one call and used in another."""


class _Previous(calls.StateAttributes, Traced):
    """The traced array that a function gets as `previous`, with the named states as attributes."""


def trace(
    functions: Mapping[str, Function], model: Description, values: Mapping[str, NDArray[np.float64]]
) -> dict[str, TracedSnippet]:
    """Trace a model's Python functions into C, and check each against calls on plain numbers.

    `values` are the parameters' values for that check. All are traced twice before any plain call,
    which would overwrite a value that a function has kept.
    """
    first = {part: _trace(function, part, model) for part, function in functions.items()}
    for part, function in functions.items():
        _require_repeatable(function, part, model, first[part].results)
    snippets = {}
    for part, function in functions.items():
        warnings = _check(function, part, model, values, first[part])
        snippets[part] = TracedSnippet(*_write_snippet(first[part].results, part), warnings)
    return snippets


def trace_unchecked(function: Function, part: str, model: Description) -> str:
    """Trace one of the library's own functions into C, without the check against plain calls."""
    return _write_snippet(_trace(function, part, model).results, part)[0]


def _message(origin: Origin, part: str, complaint: str) -> str:
    """Word a complaint about a line of the user's function, with the line's position and text."""
    return Position(*_labelled(origin, part), traced=True).message(complaint)


def _labelled(origin: Origin, part: str) -> Origin:
    """Replace the name of a lambda in a source position by its role, such as "transition"."""
    return origin[0].replace("<lambda>", part), *origin[1:]


def _arguments(part: str, model: Description) -> dict[str, object]:
    """Make the traced values of all the arguments that a part of the model may take."""
    arguments: dict[str, object] = {"rng": TracedGenerator()} if may_draw(part) else {}
    for name, place in calls.arguments_of(part, model).items():
        unset = place.buffer == "x" and part in STARTING
        kind = _Previous if name == "previous" else Traced
        node = constant(np.zeros(place.shape)) if unset else calls.argument_node(name, place)
        arguments[name] = kind(node)
    if isinstance(previous := arguments.get("previous"), _Previous):
        previous.named = {name: arguments[PREVIOUS + name] for name in model.states}
    return arguments


def _trace(function: Function, part: str, model: Description, mimics_types: bool = True) -> _Trace:
    """Call a function on traced arrays.

    If it tests a type and then fails, as in a branch meant for plain numbers, it is called again
    with traced values that do not pose as NumPy's types.
    """
    first_serial, context = next_serial(), TraceContext(mimics_types)
    try:
        call = calls.bind(function, part, _arguments(part, model))
    except Untraceable as error:
        raise Untraceable(_message(definition(function), part, str(error))) from None
    try:
        with recording(context), tracing_scipy():
            returned = call()
    except Exception as error:
        if context.type_tested:
            return _trace(function, part, model, mimics_types=False)
        origin = _users_line(error) or definition(function)
        raise Untraceable(_message(origin, part, _complaint(error))) from error
    try:
        results = calls.read_results(returned, part, model)
    except (TypeError, ValueError, OverflowError) as error:
        raise Untraceable(_message(definition(function), part, _complaint(error))) from None
    _refuse_leaks(results, first_serial, function, part, model)
    return _Trace(results, context)


def _users_line(error: BaseException) -> Origin | None:
    """Return the user's innermost line that an error has passed through."""
    frames = [x for x in traceback.walk_tb(error.__traceback__) if is_user_frame(x[0])]
    return origin_of(frames[-1][0].f_code, frames[-1][1]) if frames else None


def _complaint(error: BaseException) -> str:
    """Explain an error that tracing raised, with advice if the cause is a common one."""
    modules = [str(x.f_globals.get("__name__")) for x, _ in traceback.walk_tb(error.__traceback__)]
    if any(x.startswith("scipy.") for x in modules) and not modules[-1].startswith(
        __package__ + ".scipy"
    ):
        return (
            "calls SciPy, of which only a few functions can be traced. Take densities from "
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


def _refuse_leaks(
    results: list[Result], first_serial: int, function: Function, part: str, model: Description
) -> None:
    """Raise if a trace uses a state, an input or a draw that was saved from an earlier call."""
    order, parameters = topological_order(each.node for each in results), dict(model.parameters)
    stale = set[Node]()
    for node in (each for each in order if each.serial < first_serial):
        passing = isinstance(node, Argument) and parameters.get(node.name) != node.shape
        if passing or isinstance(node, Draw) or not stale.isdisjoint(node.operands):
            stale.add(node)
    if stale:
        readers = [x for x in order if x not in stale and not stale.isdisjoint(x.operands)]
        complaint = (
            "uses a value that was kept from another call of the model's functions. No call sees "
            "what another has stored. Return the value as a state, and take it as an argument."
        )
        origin = readers[0].origin if readers else definition(function)
        raise _Leak(_message(origin, part, complaint))


def _require_repeatable(
    function: Function, part: str, model: Description, results: list[Result]
) -> None:
    """Trace a function again, and raise if its constants differ or it used another generator."""
    others = OtherGenerators(function)
    try:
        again = _trace(function, part, model).results
    except _Leak:
        raise
    except Untraceable:  # it can be called only once
        return
    if others.have_drawn() or _constants(again) != _constants(results):
        raise _irreproducible(function, part)


def _constants(results: list[Result]) -> set[bytes]:
    order = topological_order(each.node for each in results)
    return {each.values.tobytes() for each in order if isinstance(each, Constant)}


def _irreproducible(function: Function, part: str) -> Untraceable:
    complaint = (
        "draws from a generator that is not its argument `rng`, or gives something else each time "
        "that it is called. Give it an argument `rng`, and draw from that."
    )
    return Untraceable(_message(definition(function), part, complaint))


def _check(
    function: Function,
    part: str,
    model: Description,
    values: Mapping[str, NDArray[np.float64]],
    traced: _Trace,
) -> tuple[str, ...]:
    """Compare a trace with its function, and return warnings. Raise for a known cause of error."""
    comparison, warnings = compare(function, part, model, values, traced.results), []
    caught = [(x, line) for x in traced.context.refusals if (line := _users_line(x))]
    for refusal, origin in caught[:1]:
        complaint = f"{refusal} The function catches that refusal, so its fallback"
        if comparison.difference or not comparison.points:
            raise Untraceable(_message(origin, part, f"{complaint} would be the model."))
        warnings.append(_message(origin, part, f"{complaint} is the model."))
    if comparison.difference and not comparison.repeats:
        raise _irreproducible(function, part)
    if comparison.difference and traced.context.object_arrays:
        complaint = (
            "puts traced values into a plain array, which then holds objects. Some of NumPy acts "
            f"differently on those, and the function and its trace differ. {comparison.difference} "
            "Build the array with np.stack."
        )
        raise Untraceable(_message(traced.context.object_arrays[0], part, complaint))
    if comparison.difference:
        complaint = (
            f"and its trace differ. {comparison.difference} Filters run the trace. Look for a test "
            "of a type, a caught error, a view or an array of a subclass."
        )
        warnings.append(_message(definition(function), part, complaint))
    declared = {name for name, _ in (*model.parameters, *model.all_inputs, *model.named_states)}
    for name in sorted(calls.bound_keywords(function) & declared):
        complaint = f"has {name} bound by functools.partial, so it does not see the model's {name}."
        warnings.append(_message(definition(function), part, complaint))
    return tuple(warnings)


def _write_snippet(results: list[Result], part: str) -> tuple[str, tuple[Origin, ...]]:
    """Write traced results as C. Return the text, and the origin of each of its lines."""
    guard_unused([each.node for each in results])
    try:
        lines = Writer(results).lines
    except TooLarge as error:
        raise Untraceable(_message(error.args[0].origin, part, error.args[1])) from None
    return "\n".join(text for text, _ in lines), tuple(_labelled(x, part) for _, x in lines)
