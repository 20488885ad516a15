"""Reads times, which are numbers or dates, and puts dates on a model's axis of time."""

from __future__ import annotations

import datetime
import importlib.util
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .dates import are_dates, parse_dates

_DAYS = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
_DAYS["year"] = 365.25
_DATES = np.dtype("M8[us]")
_EPOCH = np.datetime64(0, "us")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")  # with no zone


class Times(NamedTuple):
    """Some times, as floats or as `datetime64`. Dates that have a time zone are in UTC."""

    values: NDArray[Any]
    zone: datetime.tzinfo | None = None

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def kind(self) -> str:
        """What they are, for a message. Times of different kinds cannot be compared."""
        zoned = "dates with a time zone" if self.zone else "dates"
        return zoned if self.are_dates else "numbers"

    def shown(self, k: int) -> str:
        """Write one of them for a message."""
        value = self.values[k]
        return str(np.datetime_as_string(value, "auto")) if self.are_dates else f"{value:.10g}"


def read_times(given: Any, what: str) -> Times:
    """Read a sequence of numbers, dates, periods, durations, or dates as text."""
    if np.ndim(given) != 1 or not len(given):
        raise ValueError(
            f"{what} must be a sequence of at least one time, and has shape {np.shape(given)}."
        )
    has_zone = getattr(getattr(given, "dtype", None), "tz", None) is not None
    array = np.asarray(given)
    # Whole numbers in a column named "date" may be such as 20200131.
    may_be_coded = array.dtype.kind in "iu" and getattr(given, "name", None) is not None
    if array.dtype.kind in "iuf" and not may_be_coded:
        times = Times(array if array.dtype == np.float32 else array.astype(float))
    elif array.dtype.kind == "m" or isinstance(array[0], datetime.timedelta):
        times = Times(_EPOCH + array.astype("m8[us]"))
    elif not has_zone and (array.dtype.kind == "M" or all(map(_is_plain_date, array))):
        try:
            times = Times(array.astype(_DATES))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} has something that is no date: {error}") from None
    else:
        times = _read_with_pandas(given, what)
    for k in np.flatnonzero(~np.isfinite(times.values))[:1]:
        raise ValueError(f"{what} has {array[k]!s} in row {k}, which is no time. Drop that row.")
    return times


def _is_plain_date(value: object) -> bool:
    """Whether NumPy can read a date by itself."""
    if isinstance(value, str):
        return bool(_ISO.fullmatch(value))
    is_date = isinstance(value, datetime.date | np.datetime64)
    return is_date and getattr(value, "tzinfo", None) is None


def _read_with_pandas(given: Any, what: str) -> Times:
    if not importlib.util.find_spec("pandas"):
        raise ValueError(f"{what} must be numbers, or dates such as '2020-01-31'.")
    import pandas as pd

    index = pd.Index(given if hasattr(given, "name") else list(given))
    if index.nlevels > 1 or not are_dates(index):
        try:
            return Times(np.asarray(index.to_numpy(na_value=np.nan), float).reshape(len(index)))
        except (TypeError, ValueError):
            raise ValueError(
                f"{what} must be numbers or dates, and begins with {index[0]!r}."
            ) from None
    readings = parse_dates(index.str.strip() if isinstance(index[0], str) else index)
    if not readings:
        raise ValueError(f"{what} cannot be read as dates. Convert them with pd.to_datetime.")
    # The wrong order of day and month seldom leaves dates in order.
    ordered = [x for x in readings if x.is_monotonic_increasing or x.is_monotonic_decreasing]
    dates, *others = ordered or readings
    for other in (each for each in others if not each.equals(dates)):
        raise ValueError(
            f"{what} has {index[int(np.argmax(dates != other))]!r}, which may have its day or its "
            "month first. Convert the dates with pd.to_datetime and a format."
        )
    naive = dates if dates.tz is None else dates.tz_convert(None)
    return Times(naive.to_numpy().astype(_DATES), dates.tz)


def in_zone(times: Times, zone: datetime.tzinfo) -> Times:
    """Take dates that have no time zone to be in this one."""
    import pandas as pd

    return read_times(pd.DatetimeIndex(times.values).tz_localize(zone), "t0")


def require_increasing(times: Times, what: str) -> None:
    """Refuse times that go back or repeat."""
    for k in np.flatnonzero(times.values[1:] <= times.values[:-1])[:1]:
        repeats = times.values[k + 1] == times.values[k]
        advice = "Put the observations of one time in one row." if repeats else "Sort the table."
        raise ValueError(
            f"{what} must increase, and {times.shown(k + 1)} in row {k + 1} follows "
            f"{times.shown(k)}. {advice}"
        )


def read_unit(unit: object) -> str | None:
    """Check a `time_unit`, and return it in the singular."""
    if unit is None:
        return None
    name = unit.lower().removesuffix("s") if isinstance(unit, str) else ""
    if name not in _DAYS:
        raise ValueError(f"time_unit is {unit!r}, and must be one of {', '.join(_DAYS)}.")
    return name


def as_numbers(times: Times, unit: str | None, t0: np.datetime64 | None) -> NDArray[np.float64]:
    """Convert times to a model's `time`. Years count from the calendar, and other units from t0."""
    if not times.are_dates:
        return times.values.astype(float)
    origin, start = (_EPOCH, 1970) if unit == "year" or t0 is None else (t0, 0)
    microseconds = (times.values - origin).astype(np.int64)
    return np.asarray(start + microseconds / round(_DAYS[unit or "day"] * 86_400e6))
