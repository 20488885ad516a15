"""Matches the axes of pandas and xarray objects with each other, by their labels."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .dates import DateColumn, are_dates, date_column, parse_dates
from .reports import warn
from .tables import normalise_label

LabelOrder: TypeAlias = tuple[str, ...]  # the labels of an axis other than time, such as towns
_NO_DATES = DateColumn()


def axis_labels(value: Any) -> list[Any]:
    """Return a pandas index for each axis, or None where it has none. A plain array gives []."""
    if hasattr(value, "iloc"):
        return list(value.axes)
    if hasattr(value, "isel") and hasattr(value, "dtype"):
        return [value.indexes.get(each) for each in value.dims]
    return []


def labelled_axes(value: Any) -> int:
    """Count the axes of a pandas or xarray object, or of a list of them. Others have none."""
    if isinstance(value, list | tuple) and value and axis_labels(value[0]):
        return 1 + len(axis_labels(value[0]))
    return len(axis_labels(value))


def _take(value: Any, places: NDArray[np.intp], axis: int) -> Any:
    if hasattr(value, "isel"):
        return value.isel({value.dims[axis]: places})
    return value.take(places, axis) if hasattr(value, "take") else [value[k] for k in places]


def is_default_index(index: Any) -> bool:
    """Whether an index is just 0, 1, 2 and so on, which says nothing about the rows."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


class RowLabels(NamedTuple):
    """The labels of a series' time steps: its pandas index and its dates. Either may be None."""

    index: Any = None
    dates: Any = None  # the index if it has dates, and else the table's column of them
    # These three are as in `DateColumn`.
    is_guess: bool = False
    is_rough: bool = False
    others: tuple[Any, ...] = ()


class Column(NamedTuple):
    """An observed or an input series, with time on the axis before those of one step's value."""

    value: Any
    axis: int
    rows: RowLabels
    members: tuple[Column, ...] = ()  # if it is a batch, given as a list of labelled series

    @classmethod
    def of(cls, value: Any, shape: tuple[int, ...], dates: DateColumn = _NO_DATES) -> Column:
        """Make a `Column` from a user's array or table, by finding its time axis and labels.

        `shape` is that of one step's value, and `dates` are the date column of its table.
        """
        labels = axis_labels(value)
        if not labels and labelled_axes(value) > 1 + len(shape):
            members = tuple(cls.of(each, shape) for each in value)
            first = members[0].rows
            alike = first.index is not None and all(
                first.index.equals(x.rows.index) for x in members
            )
            return cls([x.value for x in members], 0, first if alike else RowLabels(), members)
        if not labels:
            is_dated = dates.dates is not None and np.shape(value) == (len(dates.dates), *shape)
            return cls(value, 0, RowLabels(None, *dates) if is_dated else RowLabels())
        axis = max(len(labels) - len(shape) - 1, 0)
        names = getattr(value, "dims", [None] * len(labels))
        timed = [k for k, x in enumerate(labels) if are_dates(x) or names[k] == "time"]
        if len(timed) == 1 and axis not in timed:
            others = [each for k, each in enumerate(names) if k not in timed]
            moved = [*others[:axis], names[timed[0]], *others[axis:]]
            value = value.T if hasattr(value, "iloc") else value.transpose(*moved)
        index = axis_labels(value)[axis]
        if are_dates(index):
            dates = DateColumn(index)
        elif hasattr(value, "isel") and dates.dates is None:
            along = {k: x.values for k, x in value.coords.items() if x.dims == (value.dims[axis],)}
            dates = date_column(along)
        elif dates.dates is not None and len(dates.dates) != value.shape[axis]:
            dates = _NO_DATES
        return cls(value, axis, RowLabels(index, *dates))


def most_informative(*rows: RowLabels) -> RowLabels:
    """Choose row labels from several tables, preferring any that are not just 0, 1, 2 and so on."""
    indexes = (each.index for each in rows if each.index is not None)
    dated = next((each for each in rows if each.dates is not None), RowLabels())
    return dated._replace(index=min(indexes, key=is_default_index, default=None))


def _labels_to_match(ours: RowLabels, theirs: RowLabels) -> tuple[Any, Any]:
    """Choose between two tables' indexes and their dates, as the labels by which rows match."""
    indexes, dates = (ours.index, theirs.index), (ours.dates, theirs.dates)
    if dates[0] is None or dates[1] is None:
        return indexes
    same_name = normalise_label(dates[0].name) == normalise_label(dates[1].name)
    if not same_name and _share_an_index(*indexes):
        return indexes
    if are_dates(dates[0]) and are_dates(dates[1]):
        pairs = list(itertools.product([dates[0], *ours.others], [dates[1], *theirs.others]))
        return (
            next((x for x in pairs if x[0].is_unique and x[1].isin(x[0]).all()), dates)
            if pairs[1:]
            else dates
        )
    if not same_name or not dates[0].is_unique or not dates[1].is_unique:
        return indexes
    if "f" in (dates[0].dtype.kind, dates[1].dtype.kind):  # as 0.3 and 3 * 0.1 are one time
        rounded = dates[0].astype(np.float32), dates[1].astype(np.float32)
        return rounded if rounded[0].is_unique and rounded[1].is_unique else dates
    return dates


def _share_an_index(index: Any, wanted: Any) -> bool:
    """Whether an index is meant to identify the rows, and has each of the wanted labels."""
    both = index, wanted
    if any(x is None or x.nlevels > 1 or not x.is_unique or is_default_index(x) for x in both):
        return False
    # Unnamed numbers may be left over from filtering a table.
    return index.name is not None and index.name == wanted.name and bool(wanted.isin(index).all())


def align_rows(column: Column, rows: RowLabels, what: str) -> Any:
    """Reorder a column's values to match the row labels in `rows`.

    Rows are matched by position if either side has a default index. They are also matched by
    position, with a warning, if a label is absent but the lengths agree.
    """
    if column.members:
        return [align_rows(each, rows, what) for each in column.members]
    index, wanted = _labels_to_match(column.rows, rows)
    if index is None or wanted is None:
        return column.value
    if index.dtype.kind == wanted.dtype.kind and index.equals(wanted):
        return column.value
    if is_default_index(index) or is_default_index(wanted):
        # Either order may be the one that is meant, after a table has been sorted.
        if len(index) == len(wanted) and set(index) == set(wanted) and not index.equals(wanted):
            warn(
                f"{what} and the observations number their rows in different orders. They are "
                "matched by position. Sort both alike, or pass .to_numpy()."
            )
        return column.value
    places, complaint = _match_labels(index, wanted, what)
    guesses = [x for x in (column.rows, rows) if x.is_guess and index is column.rows.dates]
    if not complaint:
        for guess in guesses:
            warn(
                f"{what} is matched with the observations by the column {guess.dates.name!r}, "
                "which may not be the time of its rows. Make the right dates that table's index."
            )
        return _take(column.value, places, column.axis)
    if len(index) != len(wanted):
        raise ValueError(f"{complaint} Give it one row for each of the observations' labels.")
    if any(each.is_rough for each in guesses):
        return column.value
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
        self._numbered: dict[int, bool] = {}  # by length, whether the first such axis was 0, 1, 2

    def reorder(self, value: Any, shape: tuple[int, ...], what: str) -> Any:
        """Reorder a value's labelled last axes to the order in which their labels were first seen.

        Those axes should have this `shape`.
        """
        if isinstance(value, list | tuple) and labelled_axes(value) > len(shape) > 0:
            return [self.reorder(each, shape, what) for each in value]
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
            if index is not None and len(index) == length:
                self._warn_if_renumbered(index, what)
            if index is not None and not is_default_index(index):
                places = self._permutation(as_text(index), length, what)
                value = value if places is None else _take(value, places, axis)
        return value

    def _warn_if_renumbered(self, index: Any, what: str) -> None:
        """Warn if one axis is numbered 0, 1, 2, and another has those numbers in another order."""
        if index.dtype.kind in "iu" and is_default_index(index.sort_values()):
            is_default = is_default_index(index)
            if self._numbered.setdefault(len(index), is_default) != is_default:
                warn(
                    f"{what} and another table number their columns in different orders. They are "
                    "matched by position. Sort both alike, or pass .to_numpy()."
                )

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


def as_text(index: Any) -> LabelOrder:
    """Return an axis's labels as text, with no level that is constant, and 1.0 written as 1."""
    if index.nlevels > 1 and len(index) > 1:
        constant = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() == 1]
        index = index.droplevel(constant[: index.nlevels - 1])
    return tuple(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in index)


def _listed(order: LabelOrder) -> str:
    return ", ".join(order[:6]) + ", ..." * (len(order) > 6)
