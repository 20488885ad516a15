"""Reads a whole series for a model: its observations, inputs and times."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count
from .._compiler.description import Description
from .clock import Clock
from .covariates import read_covariates
from .data import Inputs, labelled_series, read_inputs, read_observations
from .dates import is_time_name, likely_times, warn_unless_regular
from .labels import LabelOrders, RowLabels, axis_labels, is_default_index
from .panel import Panel
from .reports import warn
from .substeps import Substeps
from .tables import column_labels, find_column, listed_labels, normalise_label
from .timed import Data, time_column_of, times_of
from .timeline import Timeline, read_timeline, with_times
from .times import Times, read_times, require_increasing

_NO_LABELS = RowLabels()


class SeriesData(NamedTuple):
    """The observations and inputs of a series. A leading axis has a row for each filter, or one."""

    y: NDArray[Any]  # (filters or 1, steps, n_observed)
    inputs: NDArray[Any]  # (filters or 1, steps, their size)
    lengths: dict[str, int]  # of the batch, by whatever has such an axis
    substeps: Substeps | None = None
    timeline: Timeline | None = None  # if the series is a `Data`, or the model has `dt`
    rows: RowLabels = _NO_LABELS
    labels: object = None  # of the results: a pandas index, or an array of times


class Origin(NamedTuple):
    """Where a series starts: the number of its first step, and the clock of a filter so far."""

    t: int = 0
    clock: Clock | None = None


_START = Origin()


def read_series(
    model: Description,
    observations: object,
    inputs: Inputs | None,
    dtype: np.dtype[Any],
    batch: bool,
    origin: Origin = _START,
) -> SeriesData:
    """Read a whole series. Rows and columns that have labels are matched by those."""
    _refuse_panel(observations)
    data = observations if isinstance(observations, Data) else None
    if data is None and model.dt is not None:
        data = Data(observations)  # type: ignore[arg-type]
    if data and data.y is None:
        raise ValueError(
            "This Data has no observations, so it serves only to simulate or forecast."
        )
    orders = LabelOrders(model.label_orders)
    table, rows = labelled_series(model, _observed(model, data) if data else observations, orders)
    y = read_observations(model, table, dtype, origin.t, batch)
    lengths = {"the observations": len(y)} if y.ndim == 3 else {}
    y = y if y.ndim == 3 else y[None]
    missing = np.isnan(y).all(axis=(0, 2)) if model.inputs or data else None
    series = SeriesData(y, y, lengths, rows=rows, labels=_own_labels(rows))
    if data:
        series = _with_data(model, series, data, inputs, origin, batch, missing, orders)
    else:
        values, more = read_inputs(
            model, inputs, y.shape[1], dtype, 0, batch, rows, missing, orders
        )
        series = SeriesData(y, values, lengths | more, None, None, rows, series.labels)
    if len(series.inputs) and model.dt is None:
        rows = series.rows
        dates = rows.index if rows.dates is None else rows.dates
        warn_unless_regular(dates, series.inputs[0], is_rough=rows.is_rough)
    return series


def read_future(
    model: Description,
    steps: int | Data,
    inputs: Inputs | None,
    dtype: np.dtype[Any],
    batch: bool,
    origin: Origin,
) -> SeriesData:
    """Read the times and inputs of a simulation or a forecast. Its observations have no columns."""
    _refuse_panel(steps)
    orders, rows, clock = LabelOrders(model.label_orders), _NO_LABELS, origin.clock
    if not isinstance(steps, Data):
        count = as_count(steps, "steps")
        data = Data(np.zeros(count)) if count and needs_times(model, inputs, clock) else None
    elif times := times_of(data := steps):
        count, table = len(times.values), data.y
        rows = RowLabels(next(iter(axis_labels(table)), None) if hasattr(table, "iloc") else None)
    else:
        y, rows = labelled_series(model, data.y, orders)
        count = read_observations(model, y, np.dtype(float), origin.t, batch=True).shape[-2]
    as_count(origin.t + count, "The last time")
    series = SeriesData(np.empty((1, count, 0), dtype), np.empty(0), {}, rows=rows)
    if data:
        return _with_data(model, series, data, inputs, origin, batch, None, orders)
    values, lengths = read_inputs(model, inputs, count, dtype, origin.t, batch)
    return series._replace(inputs=values, lengths=lengths)


def _refuse_panel(series: object) -> None:
    if isinstance(series, Panel):
        raise TypeError(
            f"This takes one series, such as panel[{series.units[0]!r}], and not a Panel. "
            "`log_likelihood`, `run_batch` and `simulate` take all the units."
        )


def needs_times(model: Description, inputs: object, clock: Clock | None) -> bool:
    """Whether further steps need times: for their substeps, or for the filter's covariates."""
    covariates = clock.covariates if clock else ()
    return model.dt is not None or any(find_column(inputs, name) is None for name in covariates)


def _observed(model: Description, data: Data) -> object:
    """Return a series' table, without its column of times if all the others are observations."""
    table: Any = data.y
    name = time_column_of(data)
    if name is None or model.observed:
        return table
    labels = [x for x in column_labels(table) or () if normalise_label(x) != normalise_label(name)]
    if isinstance(table, Mapping) and len(labels) == 1:
        return table[labels[0]]
    return table if isinstance(table, Mapping) or np.ndim(table) == 1 else table[labels]


def _own_labels(rows: RowLabels) -> object:
    """Choose the labels of a table's results: its index, or its dates if that only counts rows."""
    only_counts = rows.index is None or is_default_index(rows.index)
    return (
        rows.dates if only_counts and rows.dates is not None and not rows.is_rough else rows.index
    )


def _with_data(
    model: Description,
    series: SeriesData,
    data: Data,
    inputs: Inputs | None,
    origin: Origin,
    batch: bool,
    missing: NDArray[np.bool_] | None,
    orders: LabelOrders,
) -> SeriesData:
    """Complete a series, whose observations have been read, by the times and tables of a `Data`."""
    if inputs is not None and data.inputs is not None:
        raise ValueError("inputs are given twice, in the Data and beside it. Pass them once.")
    inputs, rows = data.inputs if inputs is None else inputs, series.rows
    steps, dtype, labels = series.y.shape[1], series.y.dtype, series.labels
    times = times_of(data) or _default_times(rows)
    _warn_of_unused_times(model, data, times)
    timeline = read_timeline(model, data, times, steps, *origin)
    if times and (rows.index is None or not _are_the_same(rows.index, times)):
        labels = _as_index(times, time_column_of(data))
        rows = _dated(rows, labels)
    if timeline.counts is not None and not timeline.counts[0] and model.accumulators:
        _require_first_missing(model, timeline, data, missing)
    remembered = timeline.clock.covariates
    timeline = _with_covariates(model, timeline, data, inputs, orders)
    names, moves = (
        timeline.clock.covariates,
        None if timeline.counts is None else timeline.counts > 0,
    )
    values, more = read_inputs(
        model, inputs, steps, dtype, origin.t, batch, rows, missing, orders, names, moves
    )
    values, substeps = with_times(model, timeline, values, missing)
    clock = timeline.clock._replace(covariates={**remembered, **names})  # for the later steps
    timeline = timeline._replace(clock=clock)
    return SeriesData(series.y, values, series.lengths | more, substeps, timeline, rows, labels)


def _require_first_missing(
    model: Description, timeline: Timeline, data: Data, missing: NDArray[np.bool_] | None
) -> None:
    """Refuse a first observation at t0, when the accumulators have had no time to count."""
    if missing is None and data.y is not None:  # a simulation of a series' own design
        with contextlib.suppress(ValueError):
            table = labelled_series(model, _observed(model, data), LabelOrders())[0]
            missing = np.isnan(read_observations(model, table, np.dtype(float), 0)).all(axis=1)
    if missing is None or not missing[0]:
        raise ValueError(
            f"The model starts at the first time, {timeline.clock.shown(timeline.times[0])}, where "
            f"the accumulator {model.accumulators[0]} is still 0. Pass a Data with an earlier t0: "
            "the time from which the first row counts."
        )


def _default_times(rows: RowLabels) -> Times | None:
    """Return the labels of the observations as times, or None if they only count the rows."""
    if rows.index is None or is_default_index(rows.index):
        return None
    times = read_times(rows.index, "The index of y")
    require_increasing(times, "The index of y, which gives the times,")
    return times


def _warn_of_unused_times(model: Description, data: Data, times: Times | None) -> None:
    """Warn if row numbers serve as the times of a table that has a column of times."""
    table: Any = data.y
    index = table.index if hasattr(table, "iloc") else None
    is_numbered = index is not None and index.dtype.kind in "iu" and not is_time_name(index.name)
    if times and not (is_numbered and _are_the_same(index, times)):
        return
    column = likely_times(table, [name for name, _ in model.observed])
    if column is None or time_column_of(data) or (model.dt is None and data.covariates is None):
        return
    if not (times and _are_the_same(table[column], times)):
        warn(
            f"The observations' times are taken to be the numbers of their rows, but they have a "
            f"column {column!r}. To use it, pass Data(y, times={column!r})."
        )


def _are_the_same(index: Any, times: Times) -> bool:
    """Whether a pandas index has these times."""
    try:
        own = read_times(index, "")
    except ValueError:
        return False
    return own.kind == times.kind and np.array_equal(own.values, times.values)


def _as_index(times: Times, name: str | None) -> object:
    """Return times as labels: a pandas index if pandas is in use, and else an array."""
    values = times.values
    if not times.are_dates and np.all((values % 1 == 0) & (abs(values) < 2**53)):
        values = values.astype(np.int64)
    if not (pandas := sys.modules.get("pandas")):
        return values
    index = pandas.Index(values, name=name)
    return index.tz_localize("UTC").tz_convert(times.zone) if times.zone else index


def _dated(rows: RowLabels, times: Any) -> RowLabels:
    """Give rows their times as labels, by which the inputs are matched with them."""
    if isinstance(times, np.ndarray):
        return rows
    only_counts = rows.index is None or is_default_index(rows.index)
    return RowLabels(times if only_counts else rows.index, times)


def _with_covariates(
    model: Description, timeline: Timeline, data: Data, inputs: Inputs | None, orders: LabelOrders
) -> Timeline:
    """Give a timeline's clock the series' covariates. It keeps its own for what nothing gives."""
    clock = timeline.clock
    new = read_covariates(model, data.covariates, time_column_of(data), orders, clock.of_covariate)
    given = {name for name, _ in model.inputs if find_column(inputs, name) is not None}
    for name in sorted(given & new.keys()):
        raise ValueError(f"{name} is among both the inputs and the covariates. Keep one.")
    kept = {name: x for name, x in clock.covariates.items() if name not in given} | new
    for name in (x for x, _ in model.inputs if x not in given and x not in kept):
        if data.covariates is not None:
            raise ValueError(
                f"The model needs the input {name!r}, and the covariates have "
                f"{listed_labels(data.covariates)}. Add it to those, or to `inputs`."
            )
    return timeline._replace(clock=clock._replace(covariates=kept))
