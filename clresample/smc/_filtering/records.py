"""The record of a step: made on the device, and read on the host."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._primitives.ordinals import to_log_weights
from ..._primitives.rows import Rows
from ..._primitives.sums import ONE, SUMS, ess_from_sums, to_floats
from ..._resampling.ess_test import as_soft_double
from ..._runtime.arrays import View
from ..._runtime.commands import Commands
from ..._runtime.plans import Grid, Scratch
from .._models.propagator import Particles

VANISHED, INVALID = 1, 2  # the statuses of a step that has failed


@functools.cache
def record_dtype(
    dtype: np.dtype[Any], columns: int, quantiles: tuple[int, int] = (0, 0)
) -> np.dtype[Any]:
    """Return the type of a record: the sums, each column's mean and variance, and the quantiles."""
    fields = np.dtype(
        [*SUMS.descr, ("moments", dtype, (columns, 2)), ("quantiles", dtype, quantiles)]
    )
    return np.dtype([*fields.descr, ("padding", np.uint8, (-fields.itemsize % 16,))])


def soft_least_ess(least_ess: float, n: int) -> int:
    """Return the threshold as kernels take it, which is finite."""
    return as_soft_double(min(least_ess, 2.0 * n))


def summarise(
    call: Commands,
    particles: Particles,
    log_weights: View,
    n: int,
    least_ess: float,
    record: View,
    agree: Callable[[Scratch], None] | None = None,
) -> Rows:
    """Write the record but for its quantiles, and return the linear weights.

    `agree` may raise the largest log-weight, once the kernels have found their own.
    """
    weights = Rows(call.empty(n, log_weights.dtype), 1, n, "linear")
    kernels, scratch = weights.pipeline("filtering/summary", space="global"), None
    grid = Grid(1, n, work=(1 + particles.columns) * n, size=particles.columns)
    if agree:
        scratch = call.launch(
            kernels.only("find_maximum"), grid, weights=weights, log_weights=log_weights
        )
        agree(scratch)
        kernels = kernels.only("weigh", "write_record")
    call.launch(
        kernels,
        grid,
        scratch,
        weights=weights,
        log_weights=log_weights,
        particles=particles.values,
        pitch=particles.pitch,
        columns=particles.columns,
        least_ess=soft_least_ess(least_ess, n),
        record=record,
    )
    return weights


class RunningLikelihood(NamedTuple):
    """Each array has an axis for the filters, and then one of time."""

    log_likelihood: NDArray[np.float64]  # -inf once the weights have vanished
    log_start: NDArray[np.float64]  # of the mean weight that the next step starts from
    log_total: NDArray[np.float64]  # of the weights

    @classmethod
    def at_the_start(cls, filters: int = 1) -> RunningLikelihood:
        return cls(*np.zeros((3, filters, 1)))

    def latest(self) -> RunningLikelihood:
        return RunningLikelihood(*(each[:, -1:].copy() for each in self))

    def after(self, records: NDArray[np.void], n: int, complete: bool) -> RunningLikelihood:
        """Go on from the last time, through the records of some more steps."""
        valid = records["status"] == 0
        log_mean = np.log(np.where(valid, to_floats(records["total"]) / float(n * ONE), 1))
        maximum = np.where(
            valid, to_log_weights(records["maximum"], records["moments"].dtype), -np.inf
        )
        starts = np.where(records["stages"] > 0, 0, log_mean) if complete else log_mean
        log_mean = log_mean + maximum
        increments = log_mean - np.concatenate([self.log_start[:, -1:], starts[:, :-1]], 1)
        increments[:, 0] += self.log_likelihood[:, -1]
        return RunningLikelihood(increments.cumsum(axis=1), starts, log_mean + math.log(n))


def effective_sizes(records: NDArray[np.void], n: int) -> NDArray[np.float64]:
    return ess_from_sums(
        to_floats(records["total"]), np.maximum(to_floats(records["squares"]), 1), n
    )
