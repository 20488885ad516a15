"""What `if2` returns. docs/inference.md gives its stored form."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._output import frames, plots
from .._output.stored import Stored, extras_of
from .constraints import Array, Constraint

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Search(NamedTuple):
    """What `if2` needs to go on from a `Fit`, whose pickle holds these fields by name."""

    seed: int
    constraints: dict[str, Constraint]
    initial: tuple[str, ...]
    cooling: float
    cooled_from: tuple[int, float]  # the iteration from which it applies, and the share of sd there
    # By parameter, each particle's unconstrained values: (searches, entries, particles).
    swarm: dict[str, NDArray[Any]]
    # These two came with version 3.
    specific: tuple[str, ...] = ()  # of a panel, or of an iterated block filter
    units: tuple[Hashable, ...] = ()  # the labels of a panel


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """What `if2` returns. Pass it as `start` to go on. With one search, the axis B is left out.

    Attributes:
        parameters: Each parameter's estimate, ``(B, ...)``, with those in `start` that stayed
            fixed.
        trace: The same at the start and after each iteration, ``(B, iterations + 1, ...)``.
        log_likelihoods: ``(B, iterations)``, of the model with its parameters perturbed. To compare
            estimates, pass the fit to `evaluate`.
        failures: ``(B, iterations)``, at how many times all the weights vanished. The search goes
            on from there, and that iteration's log-likelihood is -inf.
        interrupted: Whether Ctrl-C or an error ended it. It then has the finished iterations.
    """

    __module__ = "clresample.smc"
    _VERSION = 3

    parameters: dict[str, Array]
    trace: dict[str, Array]
    log_likelihoods: Array
    failures: NDArray[np.int64]
    interrupted: bool = False

    def _totals(self) -> Array:
        """Return the log-likelihoods, with a NaN in front for the start."""
        start = np.full((*self.log_likelihoods.shape[:-1], 1), np.nan)
        return np.concatenate([start, self.log_likelihoods], axis=-1)

    def to_frame(self) -> DataFrame:
        """Make a pandas table of the traces, with a row for each search and iteration.

        Returns:
            A column for each entry of each parameter, and `log_likelihood` and `failures`.
            Iteration 0 is the start.
        """
        totals = self._totals()
        failures = np.insert(self.failures, 0, 0, axis=-1)
        fixed = {"log_likelihood": totals, "failures": failures}
        axes = zip(("search", "iteration")[-totals.ndim :], totals.shape, strict=True)
        return frames.frame(
            frames.joined(frames.by_entry(self.trace, totals.ndim), fixed), dict(axes)
        )

    def plot(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw each search's log-likelihood and parameters against the iteration.

        Args:
            names: The parameters to show; by default the first 12 that have moved.

        Returns:
            The matplotlib figure.
        """
        totals = self._totals()
        traces = {k: np.atleast_2d(x) for k, x in frames.by_entry(self.trace, totals.ndim).items()}
        moved = [name for name, x in traces.items() if names is not None or np.ptp(x, axis=1).any()]
        shown = {name: traces[name] for name in plots.chosen(moved, names)}
        return plots.trace_figure(shown, np.atleast_2d(totals), "iteration")


def search_of(fit: Fit) -> Search | None:
    """Return what a fit holds to go on from, if it holds that."""
    return Search(**extras) if (extras := extras_of(fit)) else None
