"""Matches the axes of pandas and xarray objects with each other, by their labels."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .dates import are_dates, parse_dates
from .reports import warn
from .tables import normalise_label

LabelOrder: TypeAlias = tuple[str, ...]  # the labels of an axis other than time, such as towns


def axis_labels(value: Any) -> list[Any]:
    """Return a pandas index for each axis, or None where it has none. A plain array gives []."""
    if hasattr(value, "iloc"):
        return list(value.axes)
    if hasattr(value, "isel") and hasattr(value, "dtype"):
        return [value.indexes.get(each) for each in value.dims]
    return []


def _take(value: Any, places: NDArray[np.intp], axis: int) -> Any:
    if hasattr(value, "iloc"):
        return value.take(places, axis)
    return value.isel({value.dims[axis]: places})


def _is_default_index(index: Any) -> bool:
    """Whether an index is just 0, 1, 2 and so on, which says nothing about the rows."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


class RowLabels(NamedTuple):
    """The labels of a series' time steps: its pandas index and its dates. Either may be None."""

    index: Any = None
    dates: Any = None  # the index if it has dates, and else the table's column of them


class Column(NamedTuple):
    """An observed or an input series, with time on the axis before those of one step's value."""

    value: Any
    axis: int
    rows: RowLabels

    @classmethod
    def of(cls, value: Any, shape: tuple[int, ...], dates: Any = None) -> Column:
        """Make a `Column` from a user's array or table, by finding its time axis and labels.

        `shape` is that of one step's value, and `dates` are the date column of its table.
        """
        labels = axis_labels(value)
        if not labels:
            return cls(value, 0, RowLabels())
        axis = max(len(labels) - len(shape) - 1, 0)
        names = getattr(value, "dims", [None] * len(labels))
        timed = [k for k, x in enumerate(labels) if are_dates(x) or names[k] == "time"]
        if len(timed) == 1 and axis not in timed:
            others = [each for k, each in enumerate(names) if k not in timed]
            moved = [*others[:axis], names[timed[0]], *others[axis:]]
            value = value.T if hasattr(value, "iloc") else value.transpose(*moved)
        index = axis_labels(value)[axis]
        return cls(value, axis, RowLabels(index, index if are_dates(index) else dates))


def most_informative(*rows: RowLabels) -> RowLabels:
    """Choose row labels from several tables, preferring any that are not just 0, 1, 2 and so on."""
    indexes = (each.index for each in rows if each.index is not None)
    dates = (each.dates for each in rows if each.dates is not None)
    return RowLabels(min(indexes, key=_is_default_index, default=None), next(dates, None))


def align_rows(column: Column, rows: RowLabels, what: str) -> Any:
    """Reorder a column's values to match the row labels in `rows`.

    Rows are matched by position if either side has a default index. They are also matched by
    position, with a warning, if a label is absent but the lengths agree.
    """
    dated = are_dates(column.rows.dates) and are_dates(rows.dates)
    index, wanted = (column.rows.dates, rows.dates) if dated else (column.rows.index, rows.index)
    if index is None or wanted is None:
        return column.value
    if index.dtype.kind == wanted.dtype.kind and index.equals(wanted):
        return column.value
    if _is_default_index(index) or _is_default_index(wanted):
        # Either order may be the one that is meant, after a table has been sorted.
        if len(index) == len(wanted) and set(index) == set(wanted) and not index.equals(wanted):
            warn(
                f"{what} and the observations number their rows in different orders. They are "
                "matched by position. Sort both alike, or pass .to_numpy()."
            )
        return column.value
    places, complaint = _match_labels(index, wanted, what)
    if not complaint:
        return _take(column.value, places, column.axis)
    if len(index) != len(wanted):
        raise ValueError(f"{complaint} Give it one row for each of the observations' labels.")
    warn(
        f"{complaint} The two have other labels, so they are matched by position. Give both one "
        "index, or pass .to_numpy()."
    )
    return column.value


def _match_labels(index: Any, wanted: Any, what: str) -> tuple[NDArray[np.intp], str]:
    """Return where each wanted label is in an index, and a complaint if one cannot be matched."""
    readings = itertools.product(parse_dates(index), parse_dates(wanted))
    pairs = [_comparable(a, b, index, wanted) for a, b in readings]
    if not pairs or (isinstance(index[0], str) and isinstance(wanted[0], str)):
        pairs.insert(0, (index, wanted))
    attempts = [_places(*each) for each in pairs]
    complete = [each for each in attempts if each.min(initial=0) >= 0]
    if complete:
        literal = complete[0] is attempts[0] and pairs[0][0] is index and isinstance(index[0], str)
        if not literal and any(np.any(each != complete[0]) for each in complete):
            k = int(np.argmax(np.ptp(complete, axis=0) > 0))
            text = wanted[k] if isinstance(wanted[k], str) else index[complete[0][k]]
            warn(
                f"{what} is matched with the observations by dates that are text, and {text!r} may "
                "have its day or its month first. It is read month first. Convert the labels with "
                "pd.to_datetime and a format."
            )
        return complete[0], ""
    best = min(range(len(pairs)), key=lambda k: int(np.sum(attempts[k] < 0)))
    (theirs, ours), k = pairs[best], int(np.argmax(attempts[best] < 0))
    if (getattr(theirs, "tz", None) is None) != (getattr(ours, "tz", None) is None):
        cause = "has no row for {}, since only one of it and the observations has a time zone"
    elif attempts[best][k] == -2:
        cause = "has the label {} twice"
    else:
        cause = "has no row for the observations' label {}"
    return attempts[best], f"{what} {cause.format(wanted[k])}."


def _comparable(index: Any, wanted: Any, *originals: Any) -> tuple[Any, Any]:
    """Convert two date indexes to pandas periods, if any of the `originals` is a PeriodIndex.

    A date then matches the period that contains it.
    """
    periods = [each.freq for each in originals if hasattr(each, "to_timestamp")]
    if not periods:
        return index, wanted
    index, wanted = (dates.tz_localize(None).to_period(periods[0]) for dates in (index, wanted))
    return index, wanted


def _places(index: Any, wanted: Any) -> NDArray[np.intp]:
    """Return the position of each wanted label in an index: -1 if absent, and -2 if repeated."""
    first = np.flatnonzero(~index.duplicated())
    marked = np.r_[np.where(index.duplicated(keep=False)[first], -2, first), -1]
    try:
        return np.asarray(marked[index[first].get_indexer(wanted)])
    except (TypeError, ValueError):  # as for times with a zone and without
        return np.full(len(wanted), -1)


class LabelOrders:
    """Reorders labelled axes, such as towns, so that all arrays have their labels in one order.

    That order is the one in which the labels were first seen.
    """

    def __init__(self, known: Iterable[LabelOrder] = ()) -> None:
        self.known = list(known)
        self._dimensions: dict[frozenset[str], tuple[str, ...]] = {}  # of xarray's

    def reorder(self, value: Any, shape: tuple[int, ...], what: str) -> Any:
        """Reorder a value's labelled last axes to the order in which their labels were first seen.

        Those axes should have this `shape`.
        """
        first = len(axis_labels(value)) - len(shape)
        if first < 0 or not shape:
            return value
        if not hasattr(value, "iloc"):
            dims = value.dims[first:]
            usual = self._dimensions.setdefault(frozenset(dims), dims)
            if value.shape[first:] != shape or len(set(shape)) == 1:
                value = value.transpose(..., *usual)
        for axis, length in enumerate(shape, first):
            index = axis_labels(value)[axis]
            if index is not None and not _is_default_index(index):
                places = self._permutation(tuple(map(str, index)), length, what)
                value = value if places is None else _take(value, places, axis)
        return value

    def _permutation(self, labels: LabelOrder, length: int, what: str) -> NDArray[np.intp] | None:
        """Return the permutation that puts labels in the order first seen, or None.

        None leaves them as they are. Labels that are all new define an order for later arrays.
        """
        for order in (each for each in self.known if len(each) == length):
            if order == labels:
                return None
            # Case and outer spaces do not count, unless they tell two labels apart.
            key = normalise_label if len(set(map(normalise_label, labels))) == len(labels) else str
            place_of = {key(label): k for k, label in enumerate(labels)}
            absent = [label for label in order if key(label) not in place_of]
            if not absent and len(place_of) == len(labels):
                return np.array([place_of[key(label)] for label in order])
            if len(absent) < length:
                fault = f"lacks the label {absent[0]!r}" if absent else "has a label twice"
                complaint = f"{what} {fault}, and has others of the columns {_listed(order)}."
                if len(labels) != length:
                    raise ValueError(complaint)
                warn(f"{complaint} They are matched by position. Rename it, or pass .to_numpy().")
                return None
        self.known += [labels] * (len(labels) == length)
        return None


def _listed(order: LabelOrder) -> str:
    return ", ".join(order[:6]) + ", ..." * (len(order) > 6)
