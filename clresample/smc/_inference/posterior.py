"""What `tempering` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._output import frames, plots
from .._output.stored import Stored
from .constraints import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Posterior(Stored):
    """What `tempering` returns.

    Attributes:
        samples: Each parameter's draws, ``(B, ...)``, equally weighted.
        log_evidence: The log of the likelihood's mean under the prior.
        log_likelihood: ``(B,)``, the estimate that each draw has.
        exponents: Those of the likelihood, from 0 to 1.
        interrupted: Whether Ctrl-C or an error ended it. All else is then for the last exponent.
    """

    __module__ = "clresample.smc"
    _VERSION = 2

    samples: dict[str, Array]
    log_evidence: float
    log_likelihood: Array
    exponents: Array
    interrupted: bool = False

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each draw.

        Returns:
            A column for each entry of each parameter, and `log_likelihood`.
        """
        totals = {"log_likelihood": self.log_likelihood}
        columns = frames.joined(frames.by_entry(self.samples, 1), totals)
        return frames.frame(columns, {"draw": len(self.log_likelihood)})

    def plot(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw a histogram of each parameter.

        Args:
            names: The parameters to show; by default the first 12.

        Returns:
            The matplotlib figure.
        """
        draws = frames.by_entry(self.samples, 1)
        return plots.histogram_figure({name: draws[name] for name in plots.chosen(draws, names)})
