"""Makes pandas tables of results. pandas is imported only when one is asked for."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame

Columns: TypeAlias = dict[str, NDArray[Any]]


def optional_module(name: str, method: str) -> ModuleType:
    """Import a library that only `method` needs, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(f"{method} needs {package}. Run `pip install {package}`.") from error


def by_entry(named: Mapping[str, Any], leading: int) -> Columns:
    """Split arrays that have so many leading axes into one for each entry, such as "Q[0, 1]"."""
    columns = {}
    for name, given in named.items():
        array = np.asarray(given)
        for index in np.ndindex(array.shape[leading:]):
            columns[name + str(list(index)) * bool(index)] = array[(..., *index)]
    return columns


def joined(columns: Columns, fixed: Columns) -> Columns:
    """Append the columns that every such table has. An earlier one of the same name gets a "_"."""
    return {name + "_" * (name in fixed): x for name, x in columns.items()} | fixed


def frame(columns: Columns, axes: Mapping[str | None, object]) -> DataFrame:
    """Make a table with a row for each combination of the labels of the columns' axes.

    An axis has a name, and its labels or its length. A pandas index keeps its own name.
    """
    pandas = optional_module("pandas", "to_frame")
    levels = []
    for name, labels in axes.items():
        values = range(labels) if isinstance(labels, int) else labels
        levels.append(
            values if isinstance(values, pandas.Index) else pandas.Index(values, name=name)
        )
    index = levels[0]
    if len(levels) > 1:
        index = pandas.MultiIndex.from_product([each.to_flat_index() for each in levels])
    return pandas.DataFrame({name: x.ravel() for name, x in columns.items()}, index)


def plain_labels(index: Any) -> object:
    """Convert a pandas index to a list with a dict for each level. Leave anything else as it is."""
    if not hasattr(index, "nlevels"):
        return index
    plain = []
    for level in map(index.get_level_values, range(index.nlevels)):
        zone, has_periods = getattr(level, "tz", None), hasattr(level, "to_timestamp")
        values = level.tz_convert(None) if zone else level.to_timestamp() if has_periods else level
        period = level.freqstr if has_periods else None
        plain.append(
            {"name": level.name, "values": values.to_numpy(), "zone": zone, "period": period}
        )
    return plain


def from_plain(labels: object) -> object:
    """Rebuild the pandas index that `plain_labels` has converted."""
    if not isinstance(labels, Sequence):
        return labels
    pandas, levels = optional_module("pandas", "This result's index"), []
    for each in labels:
        level = pandas.Index(each["values"], name=each["name"])
        if each["zone"]:
            level = level.tz_localize("UTC").tz_convert(each["zone"])
        levels.append(level.to_period(each["period"]) if each["period"] else level)
    return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
