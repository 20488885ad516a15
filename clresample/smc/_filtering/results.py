"""What a filter returns, and what it raises."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Generic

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
from .._models.reports import ONLY_FILTER, Member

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


@dataclass(frozen=True, eq=False)
class FilterResult(Generic[_Total]):
    """What a filter found at each of T times. From `run_batch`, each field has a leading axis.

    Attributes:
        log_likelihood: That of the whole series. Its exponential is an unbiased estimate.
        log_likelihoods: ``(T,)``. Cumulative: entry t covers the observations up to time t.
        mean: ``(T, n_states)``, after weighting and before resampling.
        var: ``(T, n_states)``, likewise.
        ess: ``(T,)``, the effective sample sizes.
        stages: ``(T,)``, those of the resampling that followed, or 0 if none did.
        statistics: ``(T, n_statistics)``, the weighted means of the path statistics.
        particles: ``(N, n_states)``, the last ones.
        log_weights: ``(N,)``, theirs, normalised.
        genealogy: ``(T, N)``, each particle's parent at the time before, if that is kept.
        history: ``(T, N, n_states)``, the particles at each time, with the genealogy.
        history_log_weights: ``(T, N)``, their normalised log-weights, with the genealogy.
        quantiles: ``(T, Q, n_states)``, weighted, if the filter was asked for them.
    """

    __module__ = "clresample.smc"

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
