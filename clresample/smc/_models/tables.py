"""Reads tables by their labels: mappings, structured arrays, and the frames of other libraries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol


class Columns(Protocol):
    """A table whose columns have names, such as a pandas DataFrame."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Any: ...


def column_labels(table: Any) -> list[object] | None:
    """Return the labels of a table's columns, or None if it is no table. A Series is one row."""
    if hasattr(table, "keys"):
        return list(table.keys())
    names = getattr(getattr(table, "dtype", None), "names", None)
    labels = names or getattr(table, "column_names", None) or getattr(table, "columns", None)
    return list(labels) if isinstance(labels, Iterable) else None


def normalise_label(label: object) -> str:
    """Return a label without its case and outer spaces, as a file's header may have them."""
    return str(label).strip("\ufeff \t\xa0").casefold()


def find_column(table: Any, name: str) -> object:
    """Return a table's column of this name, or None.

    Failing an exact label, case and outer spaces do not count, except in a mapping.
    """
    labels = column_labels(table) or []
    exact = name in labels
    key = name if exact else normalise_label(name)
    matches = [x for x in labels if (x if exact else normalise_label(x)) == key]
    if len(matches) > 1 and (exact or not isinstance(table, Mapping)):
        raise ValueError(f"There are {len(matches)} columns named {name!r}. Keep one.")
    # In a mapping that the user has typed, `N` and `n` are two names.
    return table[matches[0]] if exact or (matches and not isinstance(table, Mapping)) else None


def listed_labels(table: Any) -> str:
    """List a table's first column labels, for a message."""
    labels = column_labels(table) or []
    return ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "") or "none"


def as_mapping(table: Any, what: str) -> dict[str, object]:
    """Make a dict of a mapping, a Series with a value for each name, or a frame's columns."""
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
