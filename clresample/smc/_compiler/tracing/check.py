"""Checks a trace against its function: both are evaluated on plain numbers, at a few points."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..description import PREVIOUS, STARTING, TERMS, Description, column_names, lay_out, may_draw
from .calls import Function, StateAttributes, argument_node, arguments_of, bind, read_results
from .evaluation import Array, evaluate
from .generator import DeterministicGenerator
from .graph import topological_order
from .writer import Result


class _Range(NamedTuple):
    """The interval for an argument's test values, and whether they are integers."""

    low: float
    high: float
    whole: bool = False


_COUNTS, _FRACTIONS, _SIGNED = _Range(1, 10, True), _Range(0.05, 0.95), _Range(-3, 3)
# The time, and the ranges of the states, the observation and the inputs.
_POINTS = [
    (1, _COUNTS, _COUNTS, _COUNTS),
    (2, _FRACTIONS, _Range(0, 2, True), _FRACTIONS),
    (53, _Range(100, 1000, True), _Range(10, 100, True), _Range(10, 100)),
    (0, _Range(0, 0), _FRACTIONS, _FRACTIONS),
    (7, _SIGNED, _SIGNED, _SIGNED),  # here the parameters are moved too
]
_MOST_ENTRIES = 2**25  # that all the points may take together
_TOLERANCE = 1e-6  # relative
_ROUNDINGS, _SAFETY = 4, 30  # evaluations with random errors, and a factor on their spread
_MOST_SHOWN = 8  # arguments


class Comparison(NamedTuple):
    """The outcome of comparing a function with its trace."""

    points: int  # at which the function could be called
    difference: str = ""  # a sentence on the first mismatch that rounding cannot explain
    repeats: bool = True  # whether the function gives the same when called there again


class _Previous(StateAttributes, np.ndarray):  # type: ignore[type-arg,unused-ignore]
    """The plain array that a test call gets as `previous`, with the named states as attributes."""


class _Casts:
    """A log handler for `np.errstate` that raises if NumPy reports an invalid cast."""

    def write(self, report: str) -> None:
        if "cast" in report:
            raise FloatingPointError(report)


def compare(
    function: Function,
    part: str,
    model: Description,
    values: Mapping[str, Array],
    results: list[Result],
) -> Comparison:
    """Evaluate a function and its trace at a few points, and report the first difference.

    A point at which the function raises an error is skipped. `values` are the parameters'.
    """
    entries, compared = sum(each.size for each in topological_order(x.node for x in results)), 0
    for seed in range(min(len(_POINTS), _MOST_ENTRIES // max(entries, 1))):
        point = _point(part, model, values, seed)
        if (plain := _call(function, part, model, point, seed)) is None:
            continue
        compared += 1
        traced = _outputs(results, model, point, seed)
        differs = ~np.isclose(plain, traced, _TOLERANCE, 0, equal_nan=True)
        for k in range(_ROUNDINGS * bool(differs.any())):
            rounded = _outputs(results, model, point, seed, np.random.default_rng(k))
            with np.errstate(invalid="ignore"):
                differs &= ~(abs(plain - traced) <= _SAFETY * abs(rounded - traced))
            differs &= np.isfinite(rounded) == np.isfinite(traced)
        if differs.any():
            k, again = int(differs.argmax()), _call(function, part, model, point, seed)
            where, what = _format_arguments(function, point), _output_name(part, model, k)
            difference = f"At {where}, the function gives {what} {plain[k]:.8g}, "
            difference += f"and the trace gives {traced[k]:.8g}."
            repeats = again is None or np.array_equal(again, plain, True)
            return Comparison(compared, difference, repeats)
    return Comparison(compared)


def _point(
    part: str, model: Description, values: Mapping[str, Array], seed: int
) -> dict[str, Array]:
    """Choose test values for all the arguments of a model's function.

    The named states are views of `x`, and so on.
    """
    (t, states, observed, inputs), noise = _POINTS[seed], np.random.default_rng(seed)

    def drawn(within: _Range, length: int) -> Array:
        entries = noise.uniform(within.low, within.high, length)
        return np.floor(entries) if within.whole else entries

    buffers = {
        "x": drawn(states, model.n_states) * (part not in STARTING),
        "previous": drawn(states, model.n_states),
        "y": drawn(observed, model.n_observed),
        "inputs": drawn(inputs, model.input_size),
    }
    if model.partial and model.n_observed > 1 and seed == 1:
        buffers["y"][0] = np.nan
    point: dict[str, Array] = {"t": np.array(t), "substep": np.array(seed % model.substeps)}
    point["missing"], places = np.array(False), arguments_of(part, model)
    for name, place in places.items():
        if name in values:
            moved = values[name] + drawn(_FRACTIONS, values[name].size).reshape(place.shape) / 8
            point[name] = np.asarray(moved if seed + 1 == len(_POINTS) else values[name])
        elif place.buffer in buffers:
            entries = buffers[place.buffer][place.offset : place.columns.stop]
            point[name] = entries.reshape(place.shape)
    return point | {argument_node(name, places[name]).name: x for name, x in point.items()}


def _call(
    function: Function, part: str, model: Description, point: Mapping[str, Array], seed: int
) -> Array | None:
    """Call a user's function on copies of some test values.

    Return its outputs, or None on an error.
    """
    arguments: dict[str, object] = {k: point[k].copy()[()] for k in arguments_of(part, model)}
    if "type" in getattr(getattr(function, "__code__", None), "co_names", ()):
        # `type(a) is float` tells Python's numbers from NumPy's, and users pass Python's.
        arguments |= {k: float(x) for k, x in arguments.items() if isinstance(x, np.float64)}
    if "previous" in arguments:
        previous = arguments["previous"] = point["previous"].copy().view(_Previous)
        previous.named = {name: arguments[PREVIOUS + name] for name in model.states}
    if may_draw(part):
        arguments["rng"] = DeterministicGenerator(seed)
    try:
        with np.errstate(all="log", call=_Casts()):
            returned = bind(function, part, arguments)()
        return _outputs(read_results(returned, part, model), model, point, seed)
    except Exception:  # whatever it is, the trace was not asked to give it
        return None


def _outputs(
    results: list[Result],
    model: Description,
    point: Mapping[str, Array],
    seed: int,
    rounding: np.random.Generator | None = None,
) -> Array:
    """Evaluate a trace at some test values, and flatten all its outputs into one array.

    The array has the states, the observation, the path statistics and the returned log density.
    """
    places = lay_out("x", model.named_states) | lay_out("y", model.observed)
    arrays = {"x": point["x"].copy(), "y": np.zeros(model.n_observed)}
    arrays |= {"s": np.zeros(model.n_statistics), TERMS: np.zeros(model.units), "": np.zeros(1)}
    values = evaluate([each.node for each in results], point, seed, rounding)
    for (target, _, _), value in zip(results, values, strict=True):
        name = target.name if target else ""
        buffer, offset = places[name][:2] if name in places else (name, 0)
        arrays[buffer][offset : offset + value.size] = value.ravel()
    return np.concatenate(list(arrays.values()))


def _output_name(part: str, model: Description, k: int) -> str:
    """Return the name of entry k of a function's flattened outputs, for a message."""
    if k < model.n_states:
        return f"{column_names(model)[k]} ="
    if k < model.n_states + model.n_observed:
        return f"y[{k - model.n_states}] ="
    term = k - model.n_states - model.n_observed
    if part == "log_likelihood" and model.units:
        return f"unit {term - model.n_statistics} the term"
    return f"term {term} as" if part == "statistics" else "the number"


def _format_arguments(function: Function, point: Mapping[str, Array]) -> str:
    """Format the values of the arguments that a function names, for a message."""
    names = [name for name in inspect.signature(function).parameters if name in point]
    with np.printoptions(precision=6, threshold=6, edgeitems=2, linewidth=10**4):
        shown = [f"{name} = {' '.join(str(point[name]).split())}" for name in names[:_MOST_SHOWN]]
    return ", ".join(shown) + " and so on" * (len(names) > _MOST_SHOWN) or "a point of its own"
