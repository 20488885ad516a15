"""Reads the dates of a table's rows, and warns if they are not one step apart.

pandas is imported only once the user has passed a table with dates.
"""

from __future__ import annotations

import datetime
import importlib.util
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .reports import warn
from .tables import column_labels, normalise_label

_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")  # in either order
_WITH_A_YEAR = re.compile(
    r"\b\d{4}(?:[-/.]\d\d?\b|Q\d)|[A-Za-z]{3}.*\b\d{4}\b|\d[- ][A-Za-z]{3}[- ]\d"
)
# Further forms of a date as text: a pattern, what completes it to a day, and its format.
_OTHER_FORMS = [
    (re.compile(r"(?:1[5-9]|20)\d\d[01]\d[0-3]\d"), "", "%Y%m%d"),
    (re.compile(r"\d\d?/\d{4}"), "", "%m/%Y"),
    (re.compile(r"[A-Z][a-z]{2}-\d\d"), "", "%b-%y"),
    (re.compile(r"[A-Z][a-z]{2}-\d\d"), "-2001", "%b-%d-%Y"),
    (re.compile(r"\d{4}-W\d\d"), "-1", "%G-W%V-%u"),
]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d\b.*")
_TWO_NUMBERS = re.compile(r"\d{4}[-/.]\d\d?")  # a month, or else a week or a season
_PLAINLY_DATES = "date", "datetime", "timestamp", "time", "ds"  # names of a column
_DATE_COLUMN = re.compile(r".*(?:date|time|day|week|month|quarter|period).*|ds|index|unnamed: 0")
_TIME_WORD = re.compile("date|time|second|minute|hour|day|week|month|year|^t$")
_COUNTS_TIME = "t", "time", "day", "year"  # names of a column of numbers
_WITHIN_A_DAY = "hour", "minute", "time"  # names of a column that completes the dates
_LONGEST_HOLIDAY = 6  # trading days, as in the Golden Weeks of Shanghai and Tokyo
_FIRST_YEAR = 1940  # that two digits can stand for
_DAY = 86_400  # seconds


class DateColumn(NamedTuple):
    """The column of a table that has the dates of its rows."""

    dates: Any = None  # a pandas index, or None if there is no such column
    is_guess: bool = False  # whether its name leaves open that it is the time of the rows
    is_rough: bool = False  # whether it shows only the order of the rows, and not their gaps
    others: tuple[Any, ...] = ()  # columns that are plainly times too, as a date beside a timestamp


def are_dates(index: Any) -> bool:
    """Whether a pandas index has dates or periods, or begins with text that looks like a date."""
    if index is None or not len(index):
        return False
    if index.dtype.kind == "M" or hasattr(index, "to_timestamp"):
        return True
    first = index[0]
    if isinstance(first, str):
        return bool(_DAY_AND_MONTH.match(first) or _WITH_A_YEAR.search(first) or _forms_of(index))
    if index.dtype.kind in "iu" and normalise_label(index.name) == "date":
        return bool(_forms_of(index))
    return isinstance(first, datetime.date)


def _forms_of(index: Any) -> list[tuple[str, str]]:
    """Return the suffixes and formats from `_OTHER_FORMS` that suit an index's first label."""
    return [x[1:] for x in _OTHER_FORMS if x[0].fullmatch(str(index[0]))]


def date_column(table: Any) -> DateColumn:
    """Find a table's column of dates, or else of numeric times."""
    columns = _candidates(table)
    dated = [(name, x) for name, x in columns if are_dates(x)]
    # A column such as the day of a download has few values, and so cannot tell the rows apart.
    named = [(name, x) for name, x in dated if name in _PLAINLY_DATES]
    distinct = [(name, x) for name, x in dated if 2 * x.nunique() > len(x)]
    chosen = named or distinct or [each for each in dated if _DATE_COLUMN.fullmatch(each[0])]
    if chosen:
        name, dates = min(
            chosen, key=lambda x: (not _DATE_COLUMN.fullmatch(x[0]), not x[1].is_unique)
        )
        labels = set(map(normalise_label, column_labels(table) or ())) - {name}
        is_partial = not dates.is_unique and not labels.isdisjoint(_WITHIN_A_DAY)
        is_unnamed = not _DATE_COLUMN.fullmatch(name)
        is_guess = is_unnamed or (not named and len(chosen) > 1)
        others = tuple(x for _, x in named if x is not dates)
        return DateColumn(dates, is_guess, is_partial or is_unnamed, others)
    # Numbers may repeat or start again, or be codes such as 200112.
    counting = (x for _, x in columns if _counts_time(x) and x.nunique() > 1)
    ordered = (x for x in counting if x.is_monotonic_decreasing or _strictly_increases(x))
    times = next(ordered, None)
    return DateColumn(times, is_rough=times is not None and normalise_label(times.name) != "year")


def is_time_name(name: object, known: str | None = None) -> bool:
    """Whether a column's name suggests times, or is the `known` name of another table's times."""
    label = normalise_label(name)
    return label == normalise_label(known or "t") or bool(_TIME_WORD.search(label))


def likely_times(table: Any, besides: Collection[str]) -> Any:
    """Return the label of a table's column that seems to have its times, or None.

    It has dates, or else numbers in order under a name that suggests times.
    """
    others = {normalise_label(each) for each in besides}
    dates = date_column(table).dates
    if dates is not None and normalise_label(dates.name) not in others:
        return dates.name
    for label in column_labels(table) or () if getattr(table, "ndim", 2) == 2 else ():
        if is_time_name(label) and normalise_label(label) not in others:
            values = np.asarray(table[label])
            if values.ndim == 1 and values.dtype.kind in "iuf" and np.all(np.diff(values) > 0):
                return label
    return None


def _candidates(table: Any) -> list[tuple[str, Any]]:
    """Return the columns of a table that may hold its times, as indexes with normalised names."""
    if hasattr(table, "iloc"):
        columns = list(table.items()) if table.ndim == 2 else []
    else:
        names = [x for x in column_labels(table) or () if normalise_label(x) in _PLAINLY_DATES]
        columns = [(name, np.asarray(table[name])) for name in names if _may_be_dates(table[name])]
    if not columns or not importlib.util.find_spec("pandas"):
        return []
    import pandas as pd

    found = []
    for label, column in columns:
        name, first = normalise_label(label), next(iter(column), None)
        is_text = isinstance(first, str) and (_ISO_DATE.match(first) or _DAY_AND_MONTH.match(first))
        if (
            column.dtype.kind == "M"
            or is_text
            or _DATE_COLUMN.fullmatch(name)
            or name in _COUNTS_TIME
        ):
            found.append((name, pd.Index(column, name=label)))
    return found


def _may_be_dates(column: Any) -> bool:
    """Whether a value is a sequence of dates or of text, and not of numbers."""
    if isinstance(column, list | tuple):
        return bool(column) and isinstance(column[0], str | datetime.date | np.datetime64)
    kind = getattr(getattr(column, "dtype", None), "kind", None)
    return kind in ("M", "O", "U") and np.ndim(column) == 1


def _strictly_increases(index: Any) -> bool:
    return bool(index.is_monotonic_increasing and index.is_unique)


def _counts_time(index: Any) -> bool:
    """Whether an index has durations, or numbers under a name that stands for time."""
    if index.dtype.kind not in "iuf":
        return bool(index.dtype.kind == "m")
    name = normalise_label(index.name)
    if name == "week":  # which may start again each year
        return bool(index.is_monotonic_decreasing)
    return name in _COUNTS_TIME


def parse_dates(index: Any) -> list[Any]:
    """Parse labels as dates, and return every plausible reading, with month-first leading."""
    import pandas as pd

    if not are_dates(index):
        return []
    if hasattr(index, "to_timestamp"):
        return [index.to_timestamp()]
    if index.dtype.kind != "M" and (forms := _forms_of(index)):
        text = index.astype(str)
        found = [pd.to_datetime(text + end, errors="coerce", format=form) for end, form in forms]
        if "%y" in forms[0][1]:  # which pandas reads as up to 2068
            found[0] = found[0].where(
                found[0].year < _FIRST_YEAR + 100, found[0] - pd.DateOffset(years=100)
            )
        return [each for each in found if not each.hasnans]
    texts = [index]
    if isinstance(index[0], str) and _DAY_AND_MONTH.match(index[0]):
        parts = [_DAY_AND_MONTH.match(str(each)) for each in index]
        texts = [[x and _as_iso_date(x, *order) for x in parts] for order in ((1, 3), (3, 1))]
    # Text with offsets may have several, as on either side of summer time.
    zoned = isinstance(index[0], str) and bool(re.search(r":\d\d(?:Z|[-+][\d:]+)$", index[0]))
    try:
        readings = [pd.to_datetime(x, errors="coerce", format="mixed", utc=zoned) for x in texts]
    except (TypeError, ValueError):
        return []
    fewest = min(each.isna().sum() for each in readings)
    return [each for each in readings if each.isna().sum() == fewest < len(index)]


def _as_iso_date(parts: re.Match[str], month: int, day: int) -> str | None:
    """Rewrite a match of `_DAY_AND_MONTH` year first. `month` and `day` are group numbers."""
    year = int(parts[4])
    year = year if year >= 100 else _FIRST_YEAR + (year - _FIRST_YEAR) % 100
    text = f"{year}-{parts[month]:0>2}-{parts[day]:0>2}{parts[5]}"
    return text if int(parts[month]) <= 12 else None


def warn_unless_regular(
    index: Any, inputs: NDArray[Any], whose: str = "observations'", is_rough: bool = False
) -> None:
    """Warn of rows that go back in time, repeat or have holes. `inputs` are (steps, their size).

    If the times are rough, only a table that runs wholly backward gets a warning.
    """
    if index is None or len(index) < 2:
        return
    levels = map(index.get_level_values, range(index.nlevels))
    index = next((x for x in levels if are_dates(x) and x.is_unique), index)
    readings = [index] if _counts_time(index) else parse_dates(index)
    if isinstance(index[0], str) and re.fullmatch(r"\d\d-\d\d-\d\d", index[0]):
        readings = parse_dates("20" + index.astype(str)) + readings  # the year may be first
    faults = [_irregularity(index, times, inputs) for times in readings]
    if faults and all(x and (x.startswith("descend") or not is_rough) for x in faults):
        warn(f"The {whose} dates {faults[-1]} Each row is one step, in the order of the rows.")


def _irregularity(labels: Any, times: Any, inputs: NDArray[Any]) -> str | None:
    """Describe the first way in which times are not one step apart, or return None."""
    if times.hasnans:
        k = int(times.isna().argmax())
        if _TWO_NUMBERS.fullmatch(str(labels[k])):
            return None
        return f"have {labels[k]!r} in row {k}, which is no date. Drop that row."
    is_dated = times.dtype.kind == "M"
    times = times.astype(float) if times.dtype.kind == "u" else times
    offsets = times - times[0]
    elapsed = np.asarray(offsets.total_seconds() if times.dtype.kind in "Mm" else offsets, float)
    gaps = np.diff(elapsed)
    if np.any(gaps < 0):
        k = int(np.argmax(gaps < 0))
        how = "descend" if np.all(gaps <= 0) else "are out of order"
        return f"{how}: {labels[k + 1]} follows {labels[k]}. Sort the table."
    if _follows_the_clock(inputs, elapsed):
        return None
    if np.any(gaps == 0):
        return f"repeat: {labels[np.argmax(gaps == 0)]} is there twice."
    holes = _holes(times.tz_localize(None), gaps) if is_dated else gaps > 1.5 * _one_step(gaps)
    if holes.any():
        k = int(holes.argmax())
        return (
            f"have a hole: {labels[k + 1]} follows {labels[k]}. Add rows "
            "of NaN for the missing dates, or if the gaps do not matter, pass .to_numpy()."
        )
    return None


def _one_step(gaps: NDArray[np.float64]) -> float:
    """Return the gap of one step, which is usually the lower median.

    It is the shortest gap if that is common, is at least a day, and divides the others.
    """
    multiples = gaps / gaps.min()
    if gaps.min() >= _DAY and np.mean(multiples == 1) >= 0.2 and np.all(multiples % 1 == 0):
        return float(gaps.min())
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def _follows_the_clock(inputs: NDArray[Any], elapsed: NDArray[np.float64]) -> bool:
    """Whether some input holds the time or the time step, so that the model handles uneven gaps."""
    gaps, values = np.diff(elapsed), inputs.T.astype(float)
    if not inputs.size or not elapsed[-1]:
        return False
    steps = np.concatenate([values[:, 1:], values[:, :-1], np.diff(values)])
    units = steps.sum(axis=1, keepdims=True) / elapsed[-1]
    matches = abs(steps - units * gaps) < 0.05 * units * elapsed[-1] / len(gaps)
    return bool(matches.all(axis=1).any())


def _holes(times: Any, gaps: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Find the gaps that are too long, other than a market's nights, weekends and holidays."""
    holes: NDArray[np.bool_] = gaps > 1.5 * _one_step(gaps)
    days: NDArray[np.datetime64] = times.to_numpy().astype("M8[D]")
    if not holes.any() or _one_step(gaps) > 1.5 * _DAY:
        return holes
    if _one_step(gaps) < 0.9 * _DAY:
        holes &= ~_recurring(times, gaps, _DAY) & ~_recurring(times, gaps, 7 * _DAY)
    overnight, trades = days[1:] > days[:-1], np.isin(np.arange(7), times.day_of_week)
    # A market closes on one or two days of each week, which for most are Saturday and Sunday.
    weekends = not trades[5:].any() or ((~trades).sum() in (1, 2) and len(set(days)) > 15)
    trades = trades | (np.arange(7) < 5) if not trades[5:].any() else trades
    has_weekend = np.busday_count(days[0], days[-1], trades) < (days[-1] - days[0]).astype(int)
    nights = gaps[overnight] > 1.5 * _one_step(gaps)
    closes = _one_step(gaps) > 0.9 * _DAY or (nights.all() and len(nights) > 1)
    if not closes:
        return holes
    if weekends and has_weekend:
        closed = np.busday_count(days[:-1], days[1:], trades) <= 1 + _LONGEST_HOLIDAY
    else:
        closed = np.diff(days).astype(int) == 1
    return np.asarray(holes & ~(overnight & closed))


def _recurring(times: Any, gaps: NDArray[np.float64], period: int) -> NDArray[np.bool_]:
    """Mark the gaps that come back at the same point of most periods, as a lunch break does."""
    seconds = times[:-1].to_numpy().astype("M8[s]").astype(np.int64)
    keys = np.column_stack([seconds % period, gaps])
    _, kinds, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(counts[kinds.ravel()] >= max(len(np.unique(seconds // period)) / 2, 2))
