"""Reads the dates of a table's rows, and warns if they are not one step apart.

pandas is imported only once the user has passed one of its objects.
"""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .reports import warn
from .tables import normalise_label

_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")  # in either order
_WITH_A_YEAR = re.compile(
    r"\b\d{4}(?:[-/.]\d\d?\b|Q\d)|[A-Za-z]{3}.*\b\d{4}\b|\d[- ][A-Za-z]{3}[- ]\d"
)
_DATE_COLUMN = re.compile(r".*(?:date|time|timestamp)|day|week|month|quarter|period")
_COUNTS_TIME = "t", "time", "day", "year"  # names of a column of numbers
_LONGEST_HOLIDAY = 4  # trading days
_DAY = 86_400  # seconds


def are_dates(index: Any) -> bool:
    """Whether a pandas index has dates or periods, or begins with text that looks like a date."""
    if index is None or not len(index):
        return False
    if index.dtype.kind == "M" or hasattr(index, "to_timestamp"):
        return True
    first = index[0]
    if isinstance(first, str):
        return bool(_DAY_AND_MONTH.match(first) or _WITH_A_YEAR.search(first))
    return isinstance(first, datetime.date)


def date_column(table: Any) -> Any:
    """Return a DataFrame's column of dates, or else of numeric times, as an index, or None."""
    if not (hasattr(table, "iloc") and table.ndim == 2):
        return None
    import pandas as pd

    columns = [
        (normalise_label(name), pd.Index(table.iloc[:, k]))
        for k, (name, dtype) in enumerate(table.dtypes.items())
        if dtype.kind == "M"
        or _DATE_COLUMN.fullmatch(normalise_label(name))
        or normalise_label(name) in _COUNTS_TIME
    ]
    dated = [index for _, index in columns if are_dates(index)]
    counting = [x for name, x in columns if name in _COUNTS_TIME and x.dtype.kind in "iuf"]
    # Numbers such as a year may repeat, so they tell only of a table that runs backward.
    backward = [x for x in counting if x.is_monotonic_decreasing and x.nunique() > 1]
    return next(iter(dated + backward), None)


def parse_dates(index: Any) -> list[Any]:
    """Parse labels as dates, and return every plausible reading, with month-first leading."""
    import pandas as pd

    if not are_dates(index):
        return []
    if hasattr(index, "to_timestamp"):
        return [index.to_timestamp()]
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
    year += (2000 if year < 69 else 1900) * (year < 100)
    text = f"{year}-{parts[month]:0>2}-{parts[day]:0>2}{parts[5]}"
    return text if int(parts[month]) <= 12 else None


def warn_unless_regular(index: Any, inputs: NDArray[Any], whose: str = "observations'") -> None:
    """Warn of rows that go back in time, repeat or have holes. `inputs` are (steps, their size)."""
    if index is None or len(index) < 2:
        return
    counts_time = index.dtype.kind in "iuf" and normalise_label(index.name) in _COUNTS_TIME
    readings = [index] if counts_time else parse_dates(index)
    faults = [_irregularity(index, times, inputs) for times in readings]
    if faults and all(faults):
        warn(f"The {whose} dates {faults[-1]} Each row is one step, in the order of the rows.")


def _irregularity(labels: Any, times: Any, inputs: NDArray[Any]) -> str | None:
    """Describe the first way in which times are not one step apart, or return None."""
    if times.hasnans:
        k = int(times.isna().argmax())
        return f"have {labels[k]!r} in row {k}, which is no date. Drop that row."
    is_dated = times.dtype.kind == "M"
    offsets = times - times[0]
    elapsed = np.asarray(offsets.total_seconds() if is_dated else offsets, float)
    gaps = np.diff(elapsed)
    if np.any(gaps < 0):
        k = int(np.argmax(gaps < 0))
        how = "descend" if np.all(gaps <= 0) else "are out of order"
        return f"{how}: {labels[k + 1]} follows {labels[k]}. Sort the table."
    if _follows_the_clock(inputs, elapsed):
        return None
    if np.any(gaps == 0):
        return f"repeat: {labels[np.argmax(gaps == 0)]} is there twice."
    holes = _holes(times.tz_localize(None), gaps) if is_dated else gaps > 1.5 * _median(gaps)
    if holes.any():
        k = int(holes.argmax())
        return (
            f"have a hole: {labels[k + 1]} follows {labels[k]}. Add rows "
            "of NaN for the missing dates, or if the gaps do not matter, pass .to_numpy()."
        )
    return None


def _median(gaps: NDArray[np.float64]) -> float:
    """Return the lower median, which is one of the gaps."""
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
    holes: NDArray[np.bool_] = gaps > 1.5 * _median(gaps)
    days: NDArray[np.datetime64] = times.to_numpy().astype("M8[D]")
    if not holes.any() or _median(gaps) > 1.5 * _DAY:
        return holes
    overnight, trades = days[1:] > days[:-1], np.isin(np.arange(7), times.day_of_week)
    # A market closes on two days of each week, which most call Saturday and Sunday.
    weekends = not trades[5:].any() or ((~trades).sum() == 2 and len(set(days)) > 15)
    trades = trades | (np.arange(7) < 5) if not trades[5:].any() else trades
    has_weekend = np.busday_count(days[0], days[-1], trades) < (days[-1] - days[0]).astype(int)
    closes = _median(gaps) > 0.9 * _DAY or (holes[overnight].all() and overnight.sum() > 1)
    if not closes:
        return holes
    if weekends and has_weekend:
        closed = np.busday_count(days[:-1], days[1:], trades) <= 1 + _LONGEST_HOLIDAY
    else:
        closed = np.diff(days).astype(int) == 1
    return np.asarray(holes & ~(overnight & closed))
