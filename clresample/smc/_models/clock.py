"""A model's axis of time: how dates fall on it, how far a filter has come, and its covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .covariates import Covariate
from .times import Times, as_numbers


class Clock(NamedTuple):
    """What a filter needs to go on in real time. A checkpoint holds these fields by name."""

    kind: str  # of the times, as `Times.kind` has it
    unit: str | None
    t0: np.datetime64 | None  # if the times are dates
    counts: bool  # whether the times are 0, 1, 2 and so on, for want of any others
    last: float  # the time of the latest states
    covariates: Mapping[str, Covariate]

    def on_axis(self, times: Times) -> NDArray[np.float64]:
        """Convert times to those that the model sees."""
        return as_numbers(times, self.unit, self.t0)

    def of_covariate(self, times: Times, what: str, may_be_rows: bool) -> NDArray[np.float64]:
        """Convert a covariate's times. Beside dates with a unit, numbers are the model's times.

        Integers that may be mere row numbers count so only as years, which no row number reaches.
        """
        is_doubtful = not self.unit or (may_be_rows and self.unit != "year")
        if times.kind != self.kind and (times.are_dates or is_doubtful):
            raise ValueError(
                f"{what} has {times.kind} for its times, and the observations have {self.kind}. "
                "Give both the same kind, as an index or in a column of the same name."
            )
        return self.on_axis(times)

    def shown(self, time: float) -> str:
        """Write one of the model's times for a message, as a date if the user gave dates."""
        if self.t0 is None:
            return f"time {time:.10g}"
        days = Times(self.t0 + np.array([0, 1], "m8[D]"))
        start, next_day = self.on_axis(days)
        seconds = round((time - start) / (next_day - start) * 86_400)
        return Times(days.values + np.timedelta64(seconds, "s")).shown(0)

    def saved(self) -> dict[str, Any]:
        """Return the clock in plain types, for a checkpoint."""
        covariates = {name: each._asdict() for name, each in self.covariates.items()}
        return {**self._asdict(), "covariates": covariates}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any]) -> Clock:
        """Rebuild the clock that `saved` returned."""
        covariates = {name: Covariate(**each) for name, each in saved["covariates"].items()}
        return cls(**{**saved, "covariates": covariates})
