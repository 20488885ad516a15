"""What a filter returns, and what it raises."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypeVar

from ..._resampling.classical import Multinomial
from ..._resampling.resample import resample
from ..._runtime.arguments import Floats, as_count
from ..._runtime.arrays import INT32
from ..._runtime.call import Call
from ..._runtime.declarations import C_NAMES
from ..._runtime.plans import Grid, pipeline
from ...random._generator import Seed, default_rng
from .._compiler.description import Description, lay_out
from .._models.reports import ONLY_FILTER, Member
from .._models.times import read_times
from .._output import frames, plots
from .._output.stored import Stored, extras_of, with_extras

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_Total = TypeVar("_Total", default=float)
_UPLOAD_BYTES = 2**27  # of a history, that go to the device at a time


class WeightsVanished(ValueError):
    """No particle can explain an observation.

    Attributes:
        t: The time step.
        member: The filter's number in a batch, or None.
    """

    __module__ = "clresample.smc"

    member: int | None = None

    def __init__(self, t: int, cause: str = "", where: str = "") -> None:
        super().__init__(t)
        self.t, self._cause, self._where = t, cause, where

    def __str__(self) -> str:
        return (
            f"All the weights vanished at time step {self.t}{self._where}: no particle can "
            "explain the observation. Check it and the log-likelihood, or use more particles or a "
            "proposal." + (f" A likely cause:\n{self._cause}" if self._cause else "")
        )


def invalid_weight(t: int, member: Member = ONLY_FILTER, unmasked: bool = False) -> ValueError:
    """Return the error for a weight that became NaN or +inf.

    `unmasked` says that the model was given an observation that is NaN in part.
    """
    advice = (
        "That observation has a NaN, which with partial=True the model has to leave out itself, as "
        "in np.where(np.isnan(y), 0, term)."
        if unmasked
        else "Check the model for a log or a root of a negative number, a division by zero, or a "
        "path that returns no value."
    )
    message = f"A weight became NaN or +inf at time step {t}{member.phrase}. {advice}"
    return member.error(ValueError, message, t)


@dataclass(frozen=True, eq=False)
class FilterStep:
    """The filtering distribution at one time: after weighting, and before resampling.

    Attributes:
        t: The time.
        log_likelihood: That of all the observations so far.
        mean: ``(n_states,)``, weighted.
        var: ``(n_states,)``, weighted.
        ess: The effective sample size.
        stages: Those of the resampling that followed, or 0 if none did.
        statistics: The weighted means of the path statistics.
        quantiles: ``(Q, n_states)``, if the filter was asked for them.
        block_ess: ``(blocks,)``, in a filter with blocks. `ess` is then the least of them.
        block_conditional_log_likelihoods: ``(blocks,)``, each one's share of this step's term.
    """

    __module__ = "clresample.smc"

    t: int
    log_likelihood: float
    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: float
    stages: int
    statistics: NDArray[np.float64]
    quantiles: NDArray[np.float64] | None = None
    block_ess: NDArray[np.float64] | None = None
    block_conditional_log_likelihoods: NDArray[np.float64] | None = None


@dataclass(frozen=True, eq=False)
class FilterResult(Stored, Generic[_Total]):
    """What a filter found at each of T times. From `run_batch`, each field has a leading axis.

    Attributes:
        log_likelihood: That of the whole series. Its exponential is unbiased, without blocks.
        log_likelihoods: ``(T,)``. Cumulative: entry t covers the observations up to time t.
        mean: ``(T, n_states)``, after weighting and before resampling.
        var: ``(T, n_states)``, likewise.
        ess: ``(T,)``, the effective sample sizes.
        stages: ``(T,)``, those of the resampling that followed, or 0 if none did.
        statistics: ``(T, n_statistics)``, the weighted means of the path statistics.
        particles: ``(N, n_states)``, the last ones. A block filter's are resampled.
        log_weights: ``(N,)``, theirs, normalised.
        genealogy: ``(T, N)``, each particle's parent at the time before, if that is kept.
        history: ``(T, N, n_states)``, the particles at each time, with the genealogy.
        history_log_weights: ``(T, N)``, their normalised log-weights, with the genealogy.
        quantiles: ``(T, Q, n_states)``, weighted, if the filter was asked for them.
        block_ess: ``(T, blocks)``, in a filter with blocks. `ess` is then the least of them.
        block_conditional_log_likelihoods: ``(T, blocks)``, each one's share of each step's term.
    """

    __module__ = "clresample.smc"
    _VERSION = 3

    log_likelihood: _Total
    log_likelihoods: NDArray[np.float64]
    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: NDArray[np.float64]
    stages: NDArray[np.int64]
    statistics: NDArray[np.float64]
    particles: Floats
    log_weights: NDArray[np.float64]
    genealogy: NDArray[np.int32] | None
    history: Floats | None
    history_log_weights: NDArray[np.float64] | None = None
    quantiles: NDArray[np.float64] | None = None
    block_ess: NDArray[np.float64] | None = None
    block_conditional_log_likelihoods: NDArray[np.float64] | None = None

    def _plain_extras(self) -> dict[str, Any]:
        return {
            k: frames.plain_labels(x) if k == "index" else x for k, x in extras_of(self).items()
        }

    def _by_state(self, array: NDArray[np.float64]) -> frames.Columns:
        """Split a last axis of states into a column for each entry, by their names."""
        shapes = extras_of(self).get("states") or (("x", array.shape[-1:] * (array.shape[-1] > 1)),)
        parts = {
            name: array[..., x.offset : x.columns.stop].reshape(array.shape[:-1] + x.shape)
            for name, x in lay_out("x", shapes).items()
        }
        return frames.by_entry(parts, array.ndim - 1)

    def _terms(self) -> NDArray[np.float64]:
        """Return each observation's log-likelihood, given the earlier ones."""
        with np.errstate(invalid="ignore"):  # once the weights have vanished
            return np.diff(self.log_likelihoods, prepend=0)

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each time, indexed as the observations were.

        Returns:
            The mean of each state under its name, any quantiles under such as "I 95%", and the
            columns `conditional_log_likelihood` and `ess`. A batch has a first level `member`.
        """
        extras, columns = extras_of(self), self._by_state(self.mean)
        for k, level in enumerate(extras.get("levels") or ()):
            assert self.quantiles is not None
            quantiles = self._by_state(self.quantiles[..., k, :])
            columns |= {f"{name} {100 * level:g}%": x for name, x in quantiles.items()}
        fixed = {"conditional_log_likelihood": self._terms(), "ess": self.ess}
        index, (*batch, steps) = frames.from_plain(extras.get("index")), self.ess.shape
        axes: dict[str | None, object] = {"member": batch[0]} if batch else {}
        axes.update({"t": steps} if index is None else {"time": index})
        return frames.frame(frames.joined(columns, fixed), axes)

    def plot(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw the states over time, above the ESS and the conditional log-likelihood.

        A state's band is between the filter's outermost `quantiles` if it has two, and otherwise
        two standard deviations to either side of the mean. A batch has a line for each filter.

        Args:
            names: The states to show; by default the first 12.

        Returns:
            The matplotlib figure.
        """
        extras, spread = extras_of(self), 2 * np.sqrt(self.var)
        low, high, title = self.mean - spread, self.mean + spread, "Mean ± 2 standard deviations"
        if self.quantiles is not None and len(levels := extras.get("levels") or ()) > 1:
            low, high = (self.quantiles[..., k, :] for k in np.argsort(levels)[[0, -1]])
            title = f"Mean, and the quantiles {min(levels):g} to {max(levels):g}"
        parts = [self._by_state(x.reshape(-1, *x.shape[-2:])) for x in (self.mean, low, high)]
        bands = {k: plots.Band(*(x[k] for x in parts)) for k in plots.chosen(parts[0], names)}
        times, label = _axis(frames.from_plain(extras.get("index")), self.ess.shape[-1])
        ess, terms = np.atleast_2d(self.ess, self._terms())
        return plots.filter_figure(times, label, bands, title, ess, terms)

    def sample_paths(self, size: int, rng: Seed = None) -> Floats:
        """Draw from the smoothing distribution, by following last particles back to time 0.

        Far back, the paths share few ancestors.

        Args:
            size: The number of paths.
            rng: As in `resample`.

        Returns:
            ``(size, T, n_states)``. In a batch, a filter whose weights vanished gives NaN.

        Raises:
            ValueError: The filter did not keep its genealogy.
        """
        if self.genealogy is None or self.history is None:
            raise ValueError("Paths need the genealogy. Make the filter with genealogy=True.")
        size, generator, batch = as_count(size, "size"), default_rng(rng), self.history.shape[:-3]
        steps, _, states = self.history.shape[-3:]
        paths = np.full((*batch, size, steps, states), np.nan, self.history.dtype)
        scheme, queue = Multinomial(False), generator.bit_generator.queue
        for k in np.ndindex(batch):
            if size and np.isfinite(self.log_likelihoods[k][-1]):
                last = resample(self.log_weights[k], scheme, size, log=True, rng=generator)
                _trace_ancestors(self.history[k], self.genealogy[k], last, paths[k], queue)
        return paths


def labelled(
    result: FilterResult[_Total],
    model: Description,
    levels: tuple[float, ...] | None,
    index: object,
) -> FilterResult[_Total]:
    """Give a new result the names of its states, the levels of its quantiles, and its times."""
    return with_extras(result, {"states": model.named_states, "levels": levels, "index": index})


def _axis(index: object, steps: int) -> tuple[NDArray[Any], str]:
    """Return the positions and the name of a plot's axis: the times, if the labels are times."""
    if index is not None:
        with contextlib.suppress(ValueError):
            times = read_times(index.tz_localize(None) if getattr(index, "tz", None) else index, "")  # type: ignore[attr-defined]
            return times.values, str(getattr(index, "name", None) or "time")
    return np.arange(steps), "time step"


def _trace_ancestors(
    history: Floats,
    genealogy: NDArray[np.int32],
    lines: NDArray[np.int32],
    paths: Floats,
    queue: Any,
) -> None:
    """Fill `paths` by following the last particles with indices `lines` back to time 0.

    This overwrites `lines`. The history goes to the device in pieces of bounded size.
    """
    steps, n, columns = history.shape
    most_steps = max(_UPLOAD_BYTES // (max(n, len(lines)) * columns * history.itemsize), 1)
    for end in range(steps, 0, -most_steps):
        part = slice(max(end - most_steps, 0), end)
        shape = paths[:, part].shape
        with Call(queue=queue) as call:
            call.launch(
                pipeline("filtering/paths", real=C_NAMES[history.dtype]),
                Grid(1, len(lines), work=8 * math.prod(shape)),
                history=call.read(history[part], history.dtype, "the history"),
                genealogy=call.read(genealogy[part], INT32, "the genealogy"),
                steps=shape[1],
                n=n,
                columns=columns,
                size=len(lines),
                lines=call.update(lines),
                paths=call.result(shape, history.dtype, paths[:, part])[1],
            )
