"""Works out a series' times on a model's axis, and the inputs that the model reads at them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compiler.compiled import compile_model
from .._compiler.description import CLOCK, MOVING, STARTING, Description, Header, lay_out
from .._compiler.step import MOST_SUBSTEPS
from .clock import Clock
from .data import cast_checked, is_read
from .reports import warn
from .substeps import Substeps, count_substeps
from .timed import Data, start_of, times_of
from .times import Times

_MOST_NUMBERS = 2**28  # in the inputs of all the substeps of a series


class Timeline(NamedTuple):
    """The times of some consecutive steps."""

    clock: Clock  # before the first of them
    t: int  # the number of the first
    times: NDArray[np.float64]  # on the model's axis
    counts: NDArray[np.int64] | None  # of each step's substeps, in a model with `dt`

    def clock_after(self, t: int) -> Clock:
        """Return the clock of a filter that has taken t steps in all."""
        return self.clock._replace(last=float(self.times[t - self.t - 1]))


def read_timeline(
    model: Description, data: Data, times: Times | None, steps: int, t: int, clock: Clock | None
) -> Timeline:
    """Put some steps from number t on the axis of a filter's `clock`, or of a new one.

    With no `times`, they are the numbers of the steps.
    """
    counts, is_new = times is None, clock is None
    if times is None:
        if clock and not clock.counts:
            raise ValueError(
                f"The filter has come to {clock.shown(clock.last)}, and needs the next times. Pass "
                "time= to step, or a Data with times."
            )
        times = Times(np.arange(t, t + steps, dtype=float))
    if len(times.values) != steps:
        raise ValueError(f"There are {len(times.values)} times for {steps} rows of observations.")
    t0 = start_of(data, times)
    clock = _continued(clock, data, times, t0) if clock else _started(model, data, times, t0, t)
    if counts and t and not t0:
        clock = clock._replace(last=t - 1.0)
    clock, on_axis = clock._replace(counts=counts), clock.on_axis(times)
    if t and on_axis[0] <= clock.last and (model.dt is not None or not is_new):
        raise ValueError(
            f"The times must increase: the states are those of {clock.shown(clock.last)}, and the "
            f"next time is {times.shown(0)}."
            + " Give the Data a t0: the time of `initial`."
            * is_new
        )
    if model.dt is None:
        return Timeline(clock, t, on_axis, None)
    edges = np.concatenate([[clock.last], on_axis])
    rounding = np.finfo(float if times.are_dates else times.values.dtype).eps
    substeps = count_substeps(edges, model.dt, float(rounding))
    for k in np.flatnonzero(substeps > MOST_SUBSTEPS)[:1]:
        raise ValueError(
            f"The gap from {clock.shown(edges[k])} to {clock.shown(edges[k + 1])} takes "
            f"{substeps[k]:,.0f} substeps of {model.dt:g}, and the limit is {MOST_SUBSTEPS:,}. "
            "Check dt and time_unit, or add rows of NaN within the gap."
        )
    return Timeline(clock, t, on_axis, substeps.astype(np.int64))


def _started(model: Description, data: Data, times: Times, t0: Times | None, t: int) -> Clock:
    """Return a new clock, for a series or a simulation whose first step has number t."""
    if model.dt is not None and times.are_dates and not data.time_unit:
        raise ValueError(
            "The times are dates, so the model needs to know what its dt counts. Pass a Data with "
            "time_unit='day', 'week' or 'year'."
        )
    if data.time_unit and _look_like_dates(times):
        warn(
            f"The times, such as {times.shown(0)}, are taken as plain numbers, so time_unit does "
            "not apply. If they stand for dates, convert them with pd.to_datetime and a format."
        )
    start = t0 or Times(times.values[:1], times.zone)
    if model.dt is None and model.observe_initial and start.values[0] < times.values[0] and not t:
        warn(
            "t0 is before the first time, but the model has no dt=, and observes its first states. "
            "For a step before the first observation, give it observe_initial=False."
        )
    is_relative = times.are_dates and data.time_unit != "year"
    if model.dt is not None and t and is_relative and _is_read_at_all(model, "time"):
        warn(
            "The model's `time` counts from this Data's t0, and not from that of the series before "
            "it. Give the times as numbers, or in years."
        )
    origin = start.values[0] if times.are_dates else None
    clock = Clock(times.kind, data.time_unit, origin, False, 0, {})
    return clock._replace(last=float(clock.on_axis(start)[0]))


def _look_like_dates(times: Times) -> bool:
    """Whether some times are whole numbers that begin with a year, such as 202401 or 20240131."""
    if times.are_dates or np.any(times.values % 1):
        return False
    years = (times.values // scale for scale in (100, 10_000))
    return any(np.all((each >= 1500) & (each < 2100)) for each in years)


def _continued(clock: Clock, data: Data, times: Times, t0: Times | None) -> Clock:
    """Check that further times fit a filter's clock, and return it."""
    if times.kind != clock.kind:
        raise ValueError(f"The filter's times are {clock.kind}, and these are {times.kind}.")
    if times.are_dates and clock.unit and data.time_unit not in (None, clock.unit):
        raise ValueError(f"time_unit is {data.time_unit!r}, and the filter's is {clock.unit!r}.")
    if t0 and clock.on_axis(t0)[0] > clock.last:
        raise ValueError(
            f"t0 is {t0.shown(0)}, and the filter goes on from {clock.shown(clock.last)}. Leave "
            "out t0."
        )
    return clock


def warn_of_unequal_origins(model: Description, units: Mapping[Hashable, object]) -> None:
    """Warn if a model reads `time`, and some units count it from their different first dates."""
    if model.dt is None or not _is_read_at_all(model, "time"):
        return
    firsts = {
        times.values[0]: unit
        for unit, data in units.items()
        if isinstance(data, Data) and (times := times_of(data)) and times.are_dates
        if data.time_unit != "year" and not start_of(data, times)
    }
    if len(firsts) > 1:
        one, other, *_ = firsts.values()
        warn(
            f"The model's `time` counts from each unit's own first date, and those of {one!r} and "
            f"{other!r} differ. For a common calendar give all the units one t0, or count in "
            "years. If that is meant, give each unit its own t0."
        )


def _is_read_at_all(model: Description, name: str) -> bool:
    return any(name in names for names in compile_model(model, "float").reads.values())


def with_times(
    model: Description, timeline: Timeline, inputs: NDArray[Any], missing: NDArray[np.bool_] | None
) -> tuple[NDArray[Any], Substeps | None]:
    """Complete each step's inputs with the clock's covariates, and work out those of its substeps.

    This overwrites `inputs`. A model with `dt` also gets a `Header`, `time` and `dt` in each step.
    """
    clock, t, times, counts = timeline
    numbers, moves = t + np.arange(len(times)), None if counts is None else counts > 0
    before = () if counts is None else STARTING + MOVING
    for name in clock.covariates:
        read = is_read(model, name, numbers, missing, moves, leaving_out=before)
        _fill(model, clock, name, inputs, times, read)
    if counts is None:
        return inputs, None
    edges = np.concatenate([[clock.last], times])
    lengths = np.diff(edges) / np.maximum(counts, 1)
    substeps = _substeps(model, timeline, inputs, edges, lengths, missing)
    front = np.zeros((len(times), len(Header) + len(CLOCK)))
    front[:, Header.COUNT], front[:, Header.LENGTH] = counts, lengths
    front[:, -2], front[:, -1] = times, np.diff(edges)
    return _joined(front, inputs), substeps


def _substeps(
    model: Description,
    timeline: Timeline,
    inputs: NDArray[Any],
    edges: NDArray[np.float64],
    lengths: NDArray[np.float64],
    missing: NDArray[np.bool_] | None,
) -> Substeps:
    """Return the time, length and inputs of each substep. `lengths` has one for each step."""
    clock, t, _, counts = timeline
    assert counts is not None
    starts = np.concatenate([[0], np.cumsum(counts)])
    if (size := int(starts[-1]) * len(inputs) * (len(CLOCK) + inputs.shape[2])) > _MOST_NUMBERS:
        raise ValueError(
            f"The times and inputs of these {starts[-1]:,} substeps are {size:,} numbers, and the "
            f"limit is {_MOST_NUMBERS:,}. Use a longer dt, or take the series in parts."
        )
    steps = np.repeat(np.arange(len(counts)), counts)  # that each substep is in
    times = edges[steps] + (np.arange(len(steps)) - starts[steps]) * lengths[steps]
    _warn_of_rounding(model, times, edges, inputs.dtype)
    front = np.column_stack([np.r_[edges[0], times], np.r_[0, lengths[steps]]])
    rows, reads = inputs[:, np.r_[0, steps]], compile_model(model, "float").reads
    for name in clock.covariates:
        numbers, others = t + np.arange(len(counts)), reads.keys() - MOVING
        moving = is_read(model, name, numbers, missing, counts > 0, leaving_out=others)
        starting = not t and any(name in reads.get(each, ()) for each in STARTING)
        _fill(model, clock, name, rows, front[:, 0], np.r_[starting, moving[steps]])
    return Substeps(_joined(front, rows), starts)


def _fill(
    model: Description,
    clock: Clock,
    name: str,
    rows: NDArray[Any],
    times: NDArray[np.float64],
    read: NDArray[np.bool_],
) -> None:
    """Write a covariate into rows of inputs, at the times where it is read. Elsewhere it is 0."""
    place, what = lay_out("inputs", model.inputs)[name], f"The covariate {name}"
    values = np.zeros((len(times), math.prod(place.shape)))
    values[read] = clock.covariates[name].at(times[read], name, clock.shown)
    if abs(values).max(initial=0) > np.finfo(rows.dtype).max:
        raise ValueError(f"{what} is too large for {rows.dtype}. Pass dtype=np.float64.")
    rows[:, :, place.offset : place.columns.stop] = cast_checked(values, rows.dtype, what)


def _joined(front: NDArray[np.float64], inputs: NDArray[Any]) -> NDArray[Any]:
    """Put the same columns in front of each filter's inputs."""
    shared = np.broadcast_to(front.astype(inputs.dtype), (len(inputs), *front.shape))
    return np.concatenate([shared, inputs], axis=2)


def _warn_of_rounding(
    model: Description,
    starts: NDArray[np.float64],
    edges: NDArray[np.float64],
    dtype: np.dtype[Any],
) -> None:
    """Warn if the precision cannot tell a time that some function sees from its next one."""
    reads = compile_model(model, "float").reads
    readers = {snippet for snippet, names in reads.items() if "time" in names} - {*STARTING}
    times = np.r_[starts, edges[-1]] if readers & {*MOVING} else edges
    rounded = times.astype(dtype)
    same = (rounded[1:] == rounded[:-1]) & (times[1:] > times[:-1])
    for k in np.flatnonzero(same)[: bool(readers)]:
        warn(
            f"The model reads `time`, and {dtype} cannot tell {times[k]} from the next, "
            f"{times[k + 1]}. Pass dtype=np.float64, or count time from a nearer origin."
        )
