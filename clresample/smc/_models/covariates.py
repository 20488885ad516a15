"""Reads tables of covariates, and interpolates them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compiler.description import Description
from .data import as_host_column
from .dates import are_dates, is_time_name, likely_times
from .labels import LabelOrders, axis_labels, labelled_axes
from .tables import column_labels, find_column
from .times import Times, read_times

_TIME_COLUMNS = "time", "times", "date"
_NEAR = 1e-9  # of the gap between two rows, within which a time counts as a row's own


class Covariate(NamedTuple):
    """One input's values at times of its own."""

    times: NDArray[np.float64]  # increasing, on the model's axis
    values: NDArray[np.float64]  # (times, the input's size)
    span: str  # its first and last times as the user gave them, for messages

    def at(
        self, times: NDArray[np.float64], name: str, shown: Callable[[float], str]
    ) -> NDArray[np.float64]:
        """Interpolate linearly. Refuse a time outside the table, or a value that is not finite."""
        knots, last = self.times, len(self.times) - 1
        left = np.clip(np.searchsorted(knots, times) - 1, 0, max(last - 1, 0))
        right = np.minimum(left + 1, last)
        gaps = knots[right] - knots[left]
        slack = _NEAR * gaps + 4 * np.spacing(abs(times))
        # A time that is a row's own reads no other row, which may be NaN or absent.
        left = np.where(abs(times - knots[right]) <= slack, right, left)
        right = np.where(abs(times - knots[left]) <= slack, left, right)
        for k in np.flatnonzero((times < knots[0] - slack) | (times > knots[-1] + slack))[:1]:
            raise ValueError(
                f"The covariate {name} runs {self.span}, and the model reads it at "
                f"{shown(times[k])}. Extend the table: it is not extrapolated."
            )
        share = (times - knots[left]) / np.where(left == right, np.inf, gaps)
        with np.errstate(invalid="ignore"):
            values = self.values[left] + share[:, None] * (self.values[right] - self.values[left])
        for k in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
            bad = left[k] if not np.isfinite(self.values[left[k]]).all() else right[k]
            raise ValueError(
                f"The covariate {name} has a NaN or an infinity at {shown(knots[bad])}, which the "
                f"model needs for {shown(times[k])}. Fill it in, or drop that row."
            )
        return np.asarray(values)


def read_covariates(
    model: Description,
    table: Any,
    time_column: str | None,
    orders: LabelOrders,
    on_axis: Callable[[Times, str, bool], NDArray[np.float64]],
) -> dict[str, Covariate]:
    """Read the columns of a table that are among the model's inputs.

    `time_column` names that of the observations' times. `on_axis` converts the table's times.
    """
    if hasattr(table, "iloc") and table.ndim == 1:
        table = {str(table.name): table}
    if table is not None and column_labels(table) is None:
        raise TypeError(
            f"covariates must be a DataFrame, or map names to values, not {type(table).__name__}"
        )
    found, inputs = {}, [name for name, _ in model.inputs]
    for name, shape in model.inputs:
        if (column := find_column(table, name)) is None:
            continue
        what = f"The covariate {name}"
        labels, may_be_rows = _time_labels(table, column, time_column, inputs, what)
        times = read_times(labels, f"The covariate {name}'s time")
        if labelled_axes(column) > len(shape):
            column = orders.reorder(column, shape, what)
        values, expected = as_host_column(column, what), (len(times.values), *shape)
        if values.shape != expected:
            raise ValueError(f"{what} has shape {values.shape}, and must have {expected}.")
        order = np.argsort(times.values, kind="stable")
        times = times._replace(values=times.values[order])
        for k in np.flatnonzero(times.values[1:] == times.values[:-1])[:1]:
            raise ValueError(f"{what} has the time {times.shown(k)} twice. Keep one row.")
        rows, span = values[order].reshape(len(order), math.prod(shape)), times.shown
        found[name] = Covariate(
            on_axis(times, what, may_be_rows), rows, f"from {span(0)} to {span(-1)}"
        )
    return found


def _time_labels(
    table: Any, column: object, time_column: str | None, inputs: list[str], what: str
) -> tuple[object, bool]:
    """Find a covariate's times, and say whether they may be mere row numbers.

    An index of dates comes first, then a column that is named as times are, and then any index.
    """
    index = next(iter(axis_labels(column)), None)
    if index is not None and (are_dates(index) or is_time_name(index.name, time_column)):
        return index, False
    for label in filter(None, (time_column, *_TIME_COLUMNS)):
        if (times := find_column(table, label)) is not None:
            return times, False
    if (index is None or index.dtype.kind != "f") and (found := likely_times(table, inputs)):
        return table[found], False
    if index is None:
        raise ValueError(
            f"{what} has no times. Give the table a column named 'time' or 'date', or pass a value "
            "for each observation as `inputs`."
        )
    return index, index.dtype.kind in "iu"
