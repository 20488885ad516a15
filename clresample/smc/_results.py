"""What a filter returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class FilterStep:
    """The filtering distribution at time `t`: after weighting, and before resampling."""

    __module__ = "clresample.smc"

    t: int
    log_likelihood: float  # of all the observations so far
    mean: NDArray[Any]
    var: NDArray[Any]
    ess: float
    stages: int  # of the resampling that followed; 0 if none did
    statistics: NDArray[Any]  # the weighted means of the path statistics


@dataclass(frozen=True, eq=False)
class FilterResult:
    """The fields of `FilterStep` with a first axis of time, and the last particles."""

    __module__ = "clresample.smc"

    log_likelihood: float
    log_likelihoods: NDArray[Any]  # (T,), up to each time
    mean: NDArray[Any]
    var: NDArray[Any]
    ess: NDArray[Any]
    stages: NDArray[Any]
    statistics: NDArray[Any]
    particles: NDArray[Any]  # (N, n_states)
    log_weights: NDArray[Any]  # (N,), normalised
    genealogy: NDArray[Any] | None  # (T, N): each particle's parent at the time before
    history: NDArray[Any] | None  # (T, N, n_states): the particles at each time
