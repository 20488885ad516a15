"""Takes in observations, inputs and parameters, from whatever form a user has them in."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from ..._runtime.arguments import ArrayInput, as_numbers, first_true
from ..._runtime.arrays import download
from .._compiler.compiled import compile_model
from .._compiler.description import MOVING, STARTING, Description, units_of_entries
from .dates import date_column, warn_unless_regular
from .labels import (
    Column,
    LabelOrders,
    RowLabels,
    align_rows,
    axis_labels,
    labelled_axes,
    most_informative,
)
from .reports import warn
from .tables import Columns, as_mapping, column_labels, find_column, listed_labels
from .units import require_unit_labels

Inputs: TypeAlias = Mapping[str, ArrayInput] | Columns
Parameters: TypeAlias = Inputs
Table: TypeAlias = ArrayInput | Mapping[str, ArrayInput] | Columns  # with a row for each time
Values: TypeAlias = Mapping[str, NDArray[np.float64]]  # of parameters

LAST_WHOLE = 2**24  # up to which float32 holds every whole number
_LEAST_TIME = 1000  # a series that starts below this counts from no distant origin
# What a snippet or a trace has if it looks for a NaN. `np.maximum` only passes one on.
_NAN_TEST = re.compile(r"\bis(?:nan|finite)\b|(?<!\| \()\b([\w\[\]]+) *[!=]= *\1(?![\w\[])")


def as_host_array(value: object, name: str, gaps: bool = False) -> NDArray[np.float64]:
    """Copy numbers to a float64 array on the host. With `gaps`, missing entries become NaN."""
    array = as_numbers(value, name, gaps)
    return np.array(download(array) if isinstance(array, Array) else array, np.float64)


def as_host_column(column: Any, name: str, gaps: bool = True) -> NDArray[np.float64]:
    """Copy numbers to a float64 array on the host, also from a column with an array in each row."""
    return as_host_array(list(column) if holds_arrays(column) else column, name, gaps)


def holds_arrays(column: Any) -> bool:
    """Whether a table's column has an array in each row, and not a number."""
    objects = getattr(column, "dtype", None) == np.dtype(object) and np.ndim(column) == 1
    return bool(objects and len(column) and np.ndim(next(iter(column))))


def cast_checked(values: NDArray[np.float64], dtype: np.dtype[Any], what: str) -> NDArray[Any]:
    """Cast the values, with a warning if that changes a whole number."""
    cast = values.astype(dtype)
    if dtype.itemsize < 8 and values.size and np.fmax.reduce(abs(values), None) > LAST_WHOLE:
        lost = (cast != values) & (values == np.rint(values)) & (abs(values) < 2**53)
        if lost.any():
            index = first_true(lost)
            warn(
                f"{what} has {values[index]:.0f}, which float32 rounds to {cast[index]:.0f}. "
                "Pass dtype=np.float64, or take an origin off the values.",
            )
    return cast


def _warn_of_rounded_times(values: NDArray[np.float64], dtype: np.dtype[Any], what: str) -> None:
    """Warn if float32 distorts the gaps of an increasing series, such as Julian days."""
    if dtype.itemsize == 8 or len(values) < 2:
        return
    if not _LEAST_TIME < values[0] < values[-1] <= LAST_WHOLE:
        return
    steps, errors = np.diff(values), abs(values.astype(dtype) - values)
    if steps.min() > 0 and errors.max() > 0.05 * np.median(steps):
        k = errors.argmax()
        warn(
            f"{what} has {values[k]}, which float32 rounds to {float(dtype.type(values[k]))}. That "
            "is much of a step from one row to the next. Pass dtype=np.float64, or take an origin "
            "off the values."
        )


def labelled_series(
    model: Description, observations: Any, orders: LabelOrders
) -> tuple[object, RowLabels]:
    """Return the observations as one array, with time first, and the labels of its rows."""
    if type(observations) is np.ndarray and not observations.dtype.names:
        return observations, RowLabels()
    observations = split_by_label(observations, [name for name, _ in model.observed])
    if not has_names(model, observations, row=False):
        column = Column.of(observations, (model.n_observed,), date_column(observations))
        width = (model.n_observed,) * (labelled_axes(column.value) > 1)
        if width and (axes := axis_labels(column.value)):
            require_unit_labels(model, axes[-1], "The table of observations")
        return orders.reorder(column.value, width, "The observations"), column.rows
    dates, by_name = date_column(observations), observed_columns(model, observations)
    columns = {name: Column.of(by_name[name], shape, dates) for name, shape in model.observed}
    rows = most_informative(*(each.rows for each in columns.values()))
    in_order = {k: align_rows(x, rows, f"The observed {k}") for k, x in columns.items()}
    return join_observed(model, in_order, orders, steps=True), rows


def split_by_label(array: Any, names: list[str]) -> Any:
    """Split an xarray into a dict, along the axis that has `names` as labels.

    Return others as is.
    """
    for axis, index in enumerate(axis_labels(array) if hasattr(array, "isel") else ()):
        if names and index is not None and set(names) <= set(index):
            return {name: array.sel({array.dims[axis]: name}) for name in names}
    return array


def has_names(model: Description, table: Any, row: bool) -> bool:
    """Whether a table's observations are to be picked by column name, and not by position.

    The names are those in `model.observed`. `row` says that the table is one step's. A Series is
    read by name only then, and if it has words for labels. Otherwise it is a column.
    """
    if isinstance(table, Mapping) and not model.observed:
        raise ValueError("The observations have names. Tell the model, as in observed=('cases',).")
    labels = column_labels(table) if model.observed else None
    if labels is not None and getattr(table, "ndim", 2) == 1 and hasattr(table, "iloc"):
        return row and any(isinstance(each, str) for each in labels)
    return labels is not None


def observed_columns(model: Description, table: object) -> dict[str, object]:
    columns = {name: find_column(table, name) for name, _ in model.observed}
    for name, column in columns.items():
        if column is None and not (isinstance(table, Mapping) and name in table):
            hint = f" Pass a table with a column for each unit as {{{name!r}: table}}."
            raise ValueError(
                f"The observations have no column {name!r}. They have {listed_labels(table)}."
                + hint * bool(model.units)
            )
    return columns


def join_observed(
    model: Description, columns: Mapping[str, object], orders: LabelOrders, steps: bool
) -> NDArray[np.float64]:
    """Concatenate the named observations into one array. With `steps`, each has an axis of time."""
    parts, leading = [], {}
    for name, shape in model.observed:
        column, what = columns[name], f"The observed {name}"
        if labelled_axes(column) >= steps + len(shape):
            if shape and (axes := axis_labels(column)):
                require_unit_labels(model, axes[-len(shape)], what)
            column = orders.reorder(column, shape, what)
        values = as_host_column(column, what)
        if not values.ndim and np.isnan(values):
            values = np.full(shape, np.nan)
        parts.append(_flatten_trailing(values, shape, what))
        leading[name] = parts[-1].shape[:-1]
    if len(set(leading.values())) > 1:
        raise ValueError(f"The observed columns must have the same rows, and they have {leading}.")
    return np.concatenate(parts, axis=-1)


def _flatten_trailing(values: NDArray[Any], shape: tuple[int, ...], what: str) -> NDArray[Any]:
    """Flatten an array's last axes, which must have this shape, into one."""
    leading = values.shape[: values.ndim - len(shape)]
    if leading + shape != values.shape:
        raise ValueError(f"{what} has shape {values.shape}, which must end in {shape}.")
    return values.reshape(*leading, math.prod(shape))


def read_observations(
    model: Description, observations: object, dtype: np.dtype[Any], first: int, batch: bool = False
) -> NDArray[Any]:
    """Return a series from time `first` on as (T, n_observed), or a batch with a leading axis."""
    series, width = as_host_array(observations, "observations", gaps=True), model.n_observed
    if series.ndim == 1 and width == 1:
        series = series[:, None]
    if series.ndim not in (2, 2 + batch) or series.shape[-1] != width or not series.shape[-2]:
        raise ValueError(
            f"The model observes {width} number{'s' * (width > 1)} a step, so observations must "
            f"have shape (T, {width}){f' or (B, T, {width})' * batch} with T at least 1, not "
            f"{series.shape}."
        )
    largest = np.fmax.reduce(abs(series), None, initial=0.0)
    if largest > LAST_WHOLE and (huge := abs(series) > np.finfo(dtype).max).any():
        index = first_true(huge)
        raise ValueError(
            f"The observation at time step {first + index[-2]} is {series[index]}, and must be "
            f"finite in {dtype}. Pass NaN for a missing one."
        )
    if not model.partial and width > 1:
        _drop_partial_rows(model, series, first)
    if largest > LAST_WHOLE:
        return cast_checked(series, dtype, "An observation")
    return series.astype(dtype)


def _drop_partial_rows(model: Description, series: NDArray[np.float64], first: int) -> None:
    """Treat an observation with any NaN as wholly missing, or with units that of each unit.

    Warn if the model seems to expect NaN.
    """
    if not (unknown := np.isnan(series)).any():
        return
    owners = np.array(units_of_entries(model.units or 1, model.observed, model.n_observed))
    by_unit = unknown[..., np.argsort(owners)].reshape(*series.shape[:-1], model.units or 1, -1)
    partial = np.take(by_unit.any(axis=-1), owners, axis=-1) & ~unknown
    if partial.any():
        if _NAN_TEST.search(dict(model.snippets)["log_likelihood"]):
            warn(
                f"The observation at time step {first + first_true(partial)[-2]} is NaN in part, "
                "so all of it counts as missing. log_likelihood looks for NaN itself: to let it "
                "see such observations, pass partial=True to the model."
            )
        series[partial] = np.nan


def read_inputs(
    model: Description,
    inputs: Inputs | None,
    steps: int | None,
    dtype: np.dtype[Any],
    first: int,
    batch: bool = False,
    labels: RowLabels | None = None,
    missing: NDArray[np.bool_] | None = None,
    orders: LabelOrders | None = None,
    covariates: Collection[str] = (),
    moves: NDArray[np.bool_] | None = None,
) -> tuple[NDArray[Any], dict[str, int]]:
    """Read and check the inputs from time `first` on.

    Return an array (filters or 1, steps, their size), and the batch length of each input that has a
    batch axis. With `steps` None, the inputs are those of one step. `labels` are those of the
    observations' rows, and `missing` says which rows are missing. A simulation has neither.
    The inputs that `covariates` names are left as 0. `moves` is as in `is_read`.
    """
    rows = 1 if steps is None else steps
    if not model.inputs:
        if inputs is not None and len(inputs):  # type: ignore[arg-type]
            raise ValueError(
                "The model has no inputs. Declare them, as in Model(inputs={'dt': ()})."
            )
        return np.empty((1, rows, 0), dtype), {}
    if inputs is not None and column_labels(inputs) is None:
        raise TypeError(
            f"inputs must map names to values, or be a DataFrame, not {type(inputs).__name__}"
        )
    columns, lengths, orders = [], {}, orders or LabelOrders(model.label_orders)
    dates, labels = date_column(None if steps is None else inputs), labels or RowLabels()
    for name, shape in model.inputs:
        if name in covariates:
            columns.append(np.zeros((1, rows, math.prod(shape)), dtype))
            continue
        column, what = find_column(inputs, name), f"The input {name}"
        if column is None and name not in (column_labels(inputs) or ()):
            others = "" if inputs is None else f" Those given are {listed_labels(inputs)}."
            raise ValueError(
                f"The model needs the input {name!r}. Pass inputs={{{name!r}: ...}}.{others}"
            )
        if steps is not None:
            series = Column.of(column, shape, dates)
            # In a simulation, the inputs are matched with each other.
            labels = most_informative(labels, series.rows) if missing is None else labels
            column = align_rows(series, labels, what)
        if labelled_axes(column) >= (steps is not None) + len(shape):
            column = orders.reorder(column, shape, what)
        values, expected = as_host_column(column, what), shape if steps is None else (rows, *shape)
        if batch and values.ndim and values.shape[1:] == expected:
            lengths[f"the input {name}"] = len(values)
        elif values.shape != expected and (values.ndim or shape):
            raise ValueError(f"{what} has shape {values.shape}, and must have {expected}.")
        else:
            values = np.broadcast_to(values, (1, rows, *shape))
        values = values.reshape(len(values), rows, math.prod(shape))
        bad = ~(abs(values) <= np.finfo(dtype).max)
        if bad.any():
            read = bad & is_read(model, name, first + np.arange(rows), missing, moves)[:, None]
            if read.any():
                index = first_true(read)
                raise ValueError(
                    f"{what} is {values[index]} at time step {first + index[1]}. Inputs must be "
                    f"finite in {dtype} where the model reads them: only an observation can be "
                    f"missing."
                )
            values = np.where(bad, 0, values)
        if values.size:
            _warn_of_rounded_times(values[0, :, 0], dtype, what)
        columns.append(cast_checked(values, dtype, what))
    require_one_length(lengths)
    filters = next(iter(lengths.values()), 1)
    joined = np.concatenate([np.broadcast_to(x, (filters, *x.shape[1:])) for x in columns], 2)
    if (
        missing is None and filters and model.dt is None
    ):  # in a filter, the observations' dates count
        warn_unless_regular(labels.dates, joined[0], "inputs'", labels.is_rough)
    return joined, lengths


def is_read(
    model: Description,
    name: str,
    times: NDArray[np.int64],
    missing: NDArray[np.bool_] | None,
    moves: NDArray[np.bool_] | None = None,
    leaving_out: Collection[str] = (),
) -> NDArray[np.bool_]:
    """Return a mask of the time steps at which the model may read the input `name`.

    In a model with `dt`, `moves` marks the steps that have substeps. The snippets in `leaving_out`
    do not count.
    """
    read, observed = np.zeros(len(times), bool), False if missing is None else ~missing
    moves = times >= model.observe_initial if moves is None else moves
    for snippet, names in compile_model(model, "float").reads.items():
        runs = np.full(len(times), name in names and snippet not in leaving_out)
        if snippet in STARTING:
            runs &= times == 0
        elif snippet in (*MOVING, "log_transition"):
            runs &= moves
        if snippet == "log_likelihood" or snippet.endswith("proposal"):
            runs &= observed
        read |= runs & (snippet != "observe" or missing is None)
    return read


def require_one_length(lengths: Mapping[str, int]) -> None:
    """Refuse a batch whose parts disagree on the number of filters."""
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{length} for {name}" for name, length in lengths.items())
        raise ValueError(f"A batch has one number of filters, and this has {listed}.")


def flatten_batch(
    parameters: Mapping[str, object], shapes: Mapping[str, tuple[int, ...]]
) -> tuple[dict[str, object], dict[str, tuple[int, ...]]]:
    """Flatten several leading axes of each parameter, such as chains and draws, into one.

    Return the parameters, and the former leading shape of each that was flattened.
    """
    flat, axes = dict(parameters), {}
    for name in parameters.keys() & shapes.keys():
        value, shape = as_host_column(parameters[name], name, gaps=False), shapes[name]
        if math.prod(shape) == 1 and value.shape[-1:] != (1,):
            shape = ()  # as `LinearGaussian` takes a matrix of one entry
        leading = value.shape[: value.ndim - len(shape)]
        if len(leading) > 1 and leading + shape == value.shape:
            flat[name], axes[name] = value.reshape(math.prod(leading), *shape), leading
    return flat, axes


def read_states(model: Description, given: object, what: str = "initial") -> NDArray[np.float64]:
    """Read states as (..., n_states), from an array or a table by name. A state left out is 0."""
    given, orders = split_by_label(given, list(model.states)), LabelOrders(model.label_orders)
    if model.states and any(isinstance(each, str) for each in column_labels(given) or ()):
        named, parts = as_mapping(given, what), []
        for name in named.keys() - set(model.states):
            raise ValueError(f"{what} has {name!r}, and the states are {', '.join(model.states)}.")
        for name, shape in model.named_states:
            part = f"{what}'s {name}"
            value = named.get(name, 0)
            value = value if holds_arrays(value) else orders.reorder(value, shape, part)
            value = as_host_column(value, part, gaps=False)
            value = value if value.ndim else np.full(shape, value)
            parts.append(_flatten_trailing(value, shape, part))
        try:
            batch = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
        except ValueError:
            raise ValueError(f"The states in {what} have batches of different shapes.") from None
        given = np.concatenate([np.broadcast_to(x, batch + x.shape[-1:]) for x in parts], axis=-1)
    states = np.atleast_1d(as_host_array(given, what))
    if states.shape[-1] != model.n_states:
        raise ValueError(f"{what} has shape {states.shape}, which must end in {model.n_states}.")
    if np.isnan(states).any():
        raise ValueError(f"{what} has a NaN. Give it numbers.")
    return states


def read_path(model: Description, path: Any, rows: RowLabels) -> NDArray[np.float64]:
    """Return a path of the states, or a batch of them. A table is matched with the `rows`."""
    rows = rows if labelled_axes(path) else RowLabels()
    path = align_rows(Column.of(path, (model.n_states,), date_column(path)), rows, "The path")
    path = split_by_label(path, list(model.states))
    columns = {name: find_column(path, name) for name in model.states}
    if all(column is None for column in columns.values()):
        return as_host_array(path, "path")
    for name in (name for name, column in columns.items() if column is None):
        raise ValueError(f"path has no column {name!r}. It has {listed_labels(path)}.")
    return read_states(model, columns, "path")
