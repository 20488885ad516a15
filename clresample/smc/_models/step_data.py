"""Takes in the observation and the inputs of one step, at little cost if they are plain numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import new
from .._compiler.description import Description, Shapes
from .data import (
    LAST_WHOLE,
    as_host_array,
    has_names,
    join_observed,
    observed_columns,
    read_inputs,
    read_observations,
    split_by_label,
)
from .labels import LabelOrders, axis_labels
from .series import Origin, SeriesData, needs_times, read_series
from .tables import column_labels, find_column
from .timed import Data, Time
from .units import require_unit_labels

_NUMBERS = frozenset([float, int, np.float64, np.float32, np.int64, np.int32])
_MOST_PLAIN = 256  # entries of an array, beyond which NumPy's checks are the quicker
_NOTHING_ELSE = tuple(SeriesData(np.empty(0), np.empty(0), {}))[2:]


def read_timed_step(
    model: Description,
    observation: Any,
    inputs: Any,
    time: Time | None,
    dtype: np.dtype[Any],
    origin: Origin,
) -> SeriesData:
    """Read one step that may need a time, or that comes as a `Data`, as a series of length 1."""
    if isinstance(observation, Data):
        if time is not None:
            raise ValueError("The time is given twice, in the Data and beside it. Pass it once.")
        data, inputs = observation, _as_rows(model, inputs)
    elif time is None and not needs_times(model, _as_rows(model, inputs), origin.clock):
        return read_step(model, observation, inputs, dtype, origin.t)
    else:
        y = _read_observation(model, observation, dtype, origin.t, LabelOrders(model.label_orders))
        data, inputs = Data(y, None if time is None else [time]), _as_rows(model, inputs)
    series = read_series(model, data, inputs, dtype, False, origin)
    if series.y.shape[1] != 1:
        raise ValueError(f"step takes one observation, and this Data has {series.y.shape[1]}.")
    return series


def _as_rows(model: Description, inputs: Any) -> Any:
    """Turn the inputs of one step into a table of one row. Leave what is no table as it is."""
    inputs = inputs._asdict() if hasattr(inputs, "_asdict") else inputs
    if not model.inputs or column_labels(inputs) is None:
        return inputs
    orders, rows = LabelOrders(model.label_orders), {}
    for name, shape in model.inputs:
        if (value := find_column(inputs, name)) is not None:
            what = f"The input {name}"
            rows[name] = as_host_array(orders.reorder(value, shape, what), what, gaps=True)[None]
    return rows


def read_step(
    model: Description, observation: Any, inputs: Any, dtype: np.dtype[Any], t: int
) -> SeriesData:
    """Read one step's observation and inputs, at time t, as a series of length 1."""
    if type(observation) is dict and model.observed:
        y = _plain_by_name(observation, model.observed)
    else:
        is_scalar = model.n_observed == 1 and type(observation) in _NUMBERS
        y = _plain(observation, () if is_scalar else (model.n_observed,))
    row = _plain_by_name(inputs, model.inputs) if model.inputs else [] if inputs is None else None
    # A NaN, or a number that float32 may round or overflow, fails this comparison.
    if y is None or row is None or not all(-LAST_WHOLE <= x <= LAST_WHOLE for x in y + row):
        return read_any_step(model, observation, inputs, dtype, t)
    arrays = np.array(y, dtype, ndmin=3), np.array(row, dtype, ndmin=3)
    return new(SeriesData, arrays + _NOTHING_ELSE)


def _plain(value: Any, shape: tuple[int, ...]) -> list[float] | None:
    """Flatten a number, a list or a small array that has this shape. Return None for all else."""
    kind = type(value)
    if kind in _NUMBERS:
        return None if shape else [value]
    if kind is np.ndarray:
        fits = value.shape == shape and value.dtype.type in _NUMBERS and value.size <= _MOST_PLAIN
        return value.ravel().tolist() if fits else None
    if kind in (list, tuple) and (len(value),) == shape and _NUMBERS.issuperset(map(type, value)):
        return list(value)
    return None


def _plain_by_name(table: Any, shapes: Shapes) -> list[float] | None:
    """Join a dict's values in the order of `shapes`. Return None unless all of them are plain."""
    if type(table) is not dict:
        return None
    row: list[float] = []
    for name, shape in shapes:
        part = _plain(table.get(name), shape)
        if part is None:
            return None
        row += part
    return row


def read_any_step(
    model: Description, observation: Any, inputs: Any, dtype: np.dtype[Any], t: int
) -> SeriesData:
    """Read one step's data in any form, with labels, gaps, and the checks of a whole series."""
    inputs = inputs._asdict() if hasattr(inputs, "_asdict") else inputs  # as from `itertuples`
    orders = LabelOrders(model.label_orders)
    series = _read_observation(model, observation, dtype, t, orders)
    missing = np.isnan(series).all(axis=1) if model.inputs else None
    values, _ = read_inputs(model, inputs, None, dtype, t, missing=missing, orders=orders)
    return SeriesData(series[None], values, {})


def _read_observation(
    model: Description, observation: Any, dtype: np.dtype[Any], t: int, orders: LabelOrders
) -> NDArray[Any]:
    """Read one observation in any form, as (1, n_observed)."""
    names = [name for name, _ in model.observed]
    if names and set(names) <= set(getattr(observation, "_fields", ())):
        observation = observation._asdict()
    observation = split_by_label(observation, names)
    if has_names(model, observation, row=True):
        columns = observed_columns(model, observation)
        observation = join_observed(model, columns, orders, steps=False)
    elif model.n_observed > 1:
        require_unit_labels(model, next(iter(axis_labels(observation)), None), "The observation")
        observation = orders.reorder(observation, (model.n_observed,), "The observation")
    y = np.atleast_1d(as_host_array(observation, "observation", gaps=True))
    if y.size == 1 and y.item() != y.item():
        y = np.full(model.n_observed, np.nan)
    return read_observations(model, y[None], dtype, t)
