"""`Data`: a series with its times, inputs and covariates."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import ArrayInput, require_version
from .data import Inputs, Table
from .labels import is_default_index
from .tables import find_column, listed_labels
from .times import Times, in_zone, read_times, read_unit, require_increasing

Time: TypeAlias = float | str | datetime.date | np.datetime64

_PICKLE_VERSION = 1


class Data:
    """A series of observations in real time. It goes wherever observations go.

    On a model with `dt`, the gaps between the times decide the substeps. On any other, a row is a
    step: the times label the results, and covariates are read at them. It keeps copies of the
    tables that it is given.

    Args:
        y: The observations, as for `ParticleFilter.run`. For a simulation or a forecast it may be
            None.
        times: Increasing numbers or dates, or the name of a column of `y`. By default they are the
            index of `y`, or else 0, 1, 2 and so on.
        t0: The time of the model's `initial`; by default the first of `times`. A model with `dt`
            and accumulators needs an earlier one.
        time_unit: What the model counts time in, if the times are dates. "second", "minute",
            "hour", "day" and "week" count from t0. "year" is 1970 plus the days since 1970 over
            365.25.
        covariates: A table with times of its own, as its index or a column. Its columns give the
            model's `inputs`, interpolated linearly at each time that the model reads them.
        inputs: Values of the model's `inputs` with a row for each observation, as for `run`.

    Raises:
        ValueError: The times do not increase or cannot be read, or t0 is after the first of them.

    >>> growth = clr.smc.Model(lambda: 0, lambda x, dt: x + dt, lambda: 0, dt=0.5)
    >>> data = clr.smc.Data(None, ["2020-03-02", "2020-03-09"], t0="2020-03-01", time_unit="day")
    >>> growth.simulate(data)[0].ravel().tolist()
    [1.0, 8.0]
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        y: Table | None,
        times: ArrayInput | Sequence[Time] | str | None = None,
        *,
        t0: Time | None = None,
        time_unit: str | None = None,
        covariates: Inputs | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        if isinstance(y, Data):
            raise TypeError("y is a Data already. Pass its table.")
        if y is None and times is None:
            raise ValueError("A Data with no observations needs times.")
        self.y, self.covariates, self.inputs = copied(y), copied(covariates), copied(inputs)
        self.time_unit = read_unit(time_unit)
        self._column = times if isinstance(times, str) else None
        self._times = _find_times(y, times)
        self._t0 = None if t0 is None else read_times([t0], "t0")
        if self._times:
            start_of(self, self._times)

    def __repr__(self) -> str:
        if not (times := self._times):
            return "<Data with no times of its own>"
        return f"<Data of {len(times.values):,} times, from {times.shown(0)} to {times.shown(-1)}>"

    @property
    def times(self) -> NDArray[Any] | None:
        """The times as floats or `datetime64`, in UTC if they had a zone. None if it has none."""
        return self._times.values.copy() if self._times else None

    def __getstate__(self) -> dict[str, Any]:
        times = {k: x and tuple(x) for k, x in vars(self).items() if k in ("_times", "_t0")}
        return {**vars(self), **times, "version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state, "Data", _PICKLE_VERSION)
        vars(self).update((name, x) for name, x in state.items() if name != "version")
        self._times, self._t0 = (x and Times(*x) for x in (state["_times"], state["_t0"]))


Observations: TypeAlias = Table | Data


def copied(table: Any) -> Any:
    """Copy a table, unless it is on a device or of a kind that is not known to be cheap to copy."""
    if isinstance(table, dict):
        return {name: copied(column) for name, column in table.items()}
    is_known = isinstance(table, np.ndarray | list) or hasattr(table, "iloc")
    return copy.deepcopy(table) if is_known else table


def _find_times(y: Any, given: Any) -> Times | None:
    """Read the times that are given, named, or in a pandas index. Return None if there are none."""
    index, what = y.index if hasattr(y, "iloc") else None, "times"
    if isinstance(name := given, str):
        given = find_column(y, name)
        if given is None and index is not None and name in index.names:
            given = index.get_level_values(name)
        if given is None:
            raise ValueError(f"times is {name!r}, and y has the columns {listed_labels(y)}.")
    elif given is None:
        if index is None or is_default_index(index):
            return None
        given, what = index, "The index of y, which gives the times,"
    times = read_times(given, what)
    require_increasing(times, what)
    return times


# The rest of the package reaches the private members through these.


def times_of(data: Data) -> Times | None:
    """Return a series' own times, if it has any."""
    return data._times


def time_column_of(data: Data) -> str | None:
    """Return the name of the column that has a series' times, if one does."""
    return data._column


def start_of(data: Data, times: Times) -> Times | None:
    """Return a series' t0 if it has one, and check it against these times."""
    t0 = data._t0
    if t0 and t0.are_dates and times.zone and not t0.zone:
        t0 = in_zone(t0, times.zone)
    if t0 and t0.kind != times.kind:
        raise ValueError(f"The times are {times.kind}, so t0 must be one too, not {t0.shown(0)}.")
    if t0 and t0.values[0] > times.values[0] and not _rounds_to(t0, times):
        raise ValueError(
            f"t0 is {t0.shown(0)}, which is after the first time, {times.shown(0)}. Start earlier, "
            "or drop the rows before t0."
        )
    return Times(times.values[:1], times.zone) if t0 and _rounds_to(t0, times) else t0


def _rounds_to(t0: Times, times: Times) -> bool:
    """Whether t0 is the first of some float32 times, as nearly as those can say."""
    return times.values.dtype == np.float32 and np.float32(t0.values[0]) == times.values[0]
