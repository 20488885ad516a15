"""Reads tables by their labels: mappings, structured arrays, and the frames of other libraries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from .reports import warn


class Columns(Protocol):
    """A table whose columns have names, such as a pandas DataFrame."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Any: ...


def column_labels(table: Any) -> list[object] | None:
    """Return None for what is no table. A pandas Series counts as one row."""
    if hasattr(table, "keys"):
        return list(table.keys())
    names = getattr(getattr(table, "dtype", None), "names", None)
    labels = names or getattr(table, "column_names", None) or getattr(table, "columns", None)
    return list(labels) if isinstance(labels, Iterable) else None


def _tidied(label: object) -> str:
    return str(label).strip("\ufeff \t\xa0").casefold()


def find_column(table: Any, name: str) -> object:
    """Return None if there is none. Failing an exact label, spaces and case do not count."""
    labels = column_labels(table) or []
    exact = name in labels
    found = [x for x in labels if (x == name if exact else _tidied(x) == _tidied(name))]
    if len(found) > 1 and (exact or not isinstance(table, Mapping)):
        raise ValueError(f"There are {len(found)} columns named {name!r}. Keep one.")
    # In a mapping that the user has typed, `N` and `n` are two names.
    return table[found[0]] if exact or (found and not isinstance(table, Mapping)) else None


def listed_labels(table: Any) -> str:
    labels = column_labels(table) or []
    return ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "") or "none"


def as_mapping(table: Any, what: str) -> dict[str, object]:
    """Take a mapping, a Series with one value for each name, or a frame with a column for each."""
    if table is None:
        return {}
    labels = column_labels(table)
    if labels is None:
        try:
            return dict(table)
        except (TypeError, ValueError):
            raise TypeError(f"{what} must map names to values, not be {table!r}") from None
    if len(set(labels)) < len(labels):
        raise ValueError(f"{what} has a name twice, among {listed_labels(table)}.")
    return {label: table[label] for label in labels}  # type: ignore[misc]


def row_labels(table: Any) -> Any:
    """Return a pandas index, or None."""
    index = getattr(table, "index", None)
    return index if hasattr(index, "get_indexer") else None


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def best_labels(*indexes: Any) -> Any:
    """Return the first that does more than count the rows, or else the first, or None."""
    return min((x for x in indexes if x is not None), key=_only_counts, default=None)


def aligned(column: Any, rows: Any, what: str) -> object:
    """Put a column in the order of some row labels, if it has all of them."""
    own = row_labels(column)
    if own is None or rows is None or own.equals(rows):
        return column
    if _only_counts(own) or _only_counts(rows):
        # Either order may be the one that is meant, after a table has been sorted.
        if len(own) == len(rows) and set(own) == set(rows):
            warn(
                f"{what} and the observations number their rows in different orders. They are "
                "matched by position. Sort both alike, or pass .to_numpy()."
            )
        return column
    try:
        places = own.get_indexer(rows) if own.is_unique else np.array([-1])
    except (TypeError, ValueError):  # as for times with a zone and without
        places = np.array([-1])
    if np.all(places >= 0):
        return column.iloc[places]
    if len(own) == len(rows):
        k = next((k for k, (a, b) in enumerate(zip(own, rows, strict=True)) if a != b), 0)
        warn(
            f"{what} and the observations have other labels: row {k} is {own[k]} and {rows[k]}. "
            "They are matched by position. Give both one index, or pass .to_numpy()."
        )
    return column
