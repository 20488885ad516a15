"""Splits a table in the long form, with a row for each unit and time, by its units."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .tables import as_mapping, column_labels, find_column, listed_labels, normalise_label
from .times import read_times


def plain_label(label: Hashable) -> Hashable:
    """Return a NumPy string or number as Python's, which reads better in messages."""
    return label.item() if isinstance(label, np.str_ | np.number | np.bool_) else label


def column_or_level(table: Any, name: str) -> Any:
    """Return a table's column of this name, or a level of its index, or None."""
    column = find_column(table, name)
    if column is None and hasattr(table, "iloc") and name in table.index.names:
        return table.index.get_level_values(name)
    return column


def required_column(table: Any, name: str, argument: str, what: str) -> Any:
    """Return a column or a level, and raise if it is absent. `argument` is what names it."""
    if (column := column_or_level(table, name)) is None:
        raise ValueError(
            f"{argument} names {name!r}. {what} has the columns {listed_labels(table)}."
        )
    return column


def without_columns(table: Any, names: Sequence[str]) -> Any:
    """Return a DataFrame or a dict of columns without some of them."""
    unwanted = set(map(normalise_label, names))
    kept = [x for x in column_labels(table) or () if normalise_label(x) not in unwanted]
    return table[kept] if hasattr(table, "iloc") else {name: table[name] for name in kept}


def split_by_unit(
    table: Any, unit: str, times: str | None, what: str, needs_times: bool = True
) -> dict[Hashable, Any]:
    """Split a table in the long form into each unit's rows, by time and without the labels."""
    if hasattr(table, "iloc") and table.ndim == 1:
        table = table.to_frame()
    if column_labels(table) is None:
        raise TypeError(f"{what} must have named columns, and is a {type(table).__name__}.")
    if hasattr(table, "iloc") and unit in table.index.names:
        table = table.reset_index(unit, drop=unit in table.columns)
    labels = np.asarray(required_column(table, unit, "unit", what), object).tolist()
    rows: dict[Hashable, list[int]] = {}
    for k, label in enumerate(labels):
        if label is None or str(label) in ("nan", "<NA>", "NaT", ""):
            raise ValueError(f"{what} has no unit in row {k}. Label that row, or drop it.")
        rows.setdefault(plain_label(label), []).append(k)
    order = np.arange(len(labels))
    if times is not None and (needs_times or column_or_level(table, times) is not None):
        order = read_times(required_column(table, times, "times", what), f"{what}'s {times}").values
    if not hasattr(table, "iloc"):
        table = {name: np.asarray(x) for name, x in as_mapping(table, what).items()}
    table, parts = without_columns(table, [unit]), {}
    for label, own in rows.items():
        chosen = np.array(own)[np.argsort(order[own], kind="stable")]
        if not hasattr(table, "iloc"):
            parts[label] = {name: x[chosen] for name, x in table.items()}
        else:  # an index of plain numbers has only counted the rows of all the units
            counts = table.index.dtype.kind in "iu" and table.index.name is None
            parts[label] = (
                table.take(chosen).reset_index(drop=True) if counts else table.take(chosen)
            )
    return parts
