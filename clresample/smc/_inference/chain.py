"""What `pmmh` returns. docs/inference.md gives its stored form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._runtime.arguments import Floats, require_version
from .._output import frames, plots
from .constraints import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

VERSION = 2  # a chain of version 1 has no `_state`


@dataclass(frozen=True, eq=False)
class Chain:
    """What `pmmh` returns: the draws after the warm-up. Pass it as `start` to draw more.

    Attributes:
        samples: Each parameter's draws, ``(chains, draws, ...)``, as ArviZ takes a posterior.
        log_likelihood: ``(chains, draws)``, the estimate that each draw was accepted with.
        acceptance: ``(chains,)``, the share of proposals that were accepted.
        interrupted: Whether Ctrl-C or an error ended it. It then has the draws that were finished.
        paths: ``(chains, draws, T, n_states)``, a path of the states for each draw, if asked for.
    """

    __module__ = "clresample.smc"

    samples: dict[str, Array]
    log_likelihood: Array
    acceptance: Array
    interrupted: bool = False
    paths: Floats | None = None
    _state: dict[str, Any] | None = field(default=None, repr=False)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        require_version(fields.get("_state") or {"version": 1}, "chain", VERSION)
        vars(self).update(fields)

    @property
    def rhat(self) -> dict[str, Any]:
        """Each parameter's split R-hat: near 1 if the chains have mixed, and NaN below 4 draws."""
        return {name: _split_rhat(draws) for name, draws in self.samples.items()}

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each chain and draw.

        Returns:
            A column for each entry of each parameter, and `log_likelihood`.
        """
        totals = {"log_likelihood": self.log_likelihood}
        chains, draws = self.log_likelihood.shape
        columns = frames.joined(frames.by_entry(self.samples, 2), totals)
        return frames.frame(columns, {"chain": chains, "draw": draws})

    def plot(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw each chain's log-likelihood and parameters against the draw.

        Args:
            names: The parameters to show; by default the first 12.

        Returns:
            The matplotlib figure.
        """
        traces = frames.by_entry(self.samples, 2)
        shown = {name: traces[name] for name in plots.chosen(traces, names)}
        return plots.trace_figure(shown, self.log_likelihood, "draw")


def _split_rhat(draws: Array) -> Array | float:
    """Return the split R-hat of (chains, draws, ...), which treats each half as a chain."""
    half = draws.shape[1] // 2
    rhat = np.full(draws.shape[2:], np.nan)
    if half > 1:
        halves = np.concatenate([draws[:, :half], draws[:, -half:]]) - draws[0, 0]
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        between = halves.mean(axis=1).var(axis=0, ddof=1)
        ratio = np.divide(between, within, out=np.full_like(rhat, np.inf), where=within > 0)
        rhat = np.sqrt(1 - 1 / half + ratio)
    return rhat if rhat.ndim else float(rhat)
