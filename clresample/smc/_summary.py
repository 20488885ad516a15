"""The record of a step: made on the device, and read on the host."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._primitives.ordinals import to_log_weight
from .._primitives.rows import Rows
from .._primitives.sums import ONE, SUMS, to_int
from .._resampling.ess_test import as_soft_double
from .._runtime.arrays import View
from .._runtime.commands import Commands
from .._runtime.plans import Grid, Scratch
from ._propagator import Particles


@functools.cache
def record_dtype(columns: int, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type of a record: the sums, and then the mean and the variance of each column."""
    fields = np.dtype([*SUMS.descr, ("moments", dtype, (columns, 2))])
    return np.dtype([*fields.descr, ("padding", np.uint8, -fields.itemsize % 16 + 16)])


class Summary(NamedTuple):
    stages: int
    status: int
    maximum: float  # the largest log-weight
    total: int  # of the integer weights,
    squares: int  # and of their squares
    mean: NDArray[np.float64]
    var: NDArray[np.float64]

    @classmethod
    def read(cls, record: np.void) -> Summary:
        moments = record["moments"]
        return cls(
            int(record["stages"]),
            int(record["status"]),
            to_log_weight(int(record["maximum"]), moments.dtype) if not record["status"] else 0.0,
            to_int(record["total"]),
            to_int(record["squares"]),
            *moments.astype(np.float64).T,
        )

    def log_mean(self, n: int) -> float:
        """Return the log of the mean weight over the largest."""
        return math.log(self.total / (n * ONE))


def summarise(
    call: Commands,
    particles: Particles,
    log_weights: Rows,
    least_ess: float,
    record: View,
    agree: Callable[[Scratch], None] | None = None,
) -> View:
    """Write the record, and return the linear weights.

    `agree` may raise the largest log-weight, once the kernels have found their own.
    """
    n, columns = log_weights.n, particles.columns
    linear = call.empty(particles.pitch, particles.values.dtype)
    kernels, scratch = log_weights.pipeline("smc/summary"), None
    grid = Grid(1, n, work=(1 + columns) * n, size=columns)
    if agree:
        scratch = call.launch(kernels.only("find_maximum"), grid, log_weights=log_weights)
        agree(scratch)
        kernels = kernels.only("weigh", "write_record")
    call.launch(
        kernels,
        grid,
        scratch,
        log_weights=log_weights,
        linear=linear,
        particles=particles.values,
        pitch=particles.pitch,
        columns=columns,
        least_ess=as_soft_double(min(least_ess, 2.0 * n)),
        record=record,
    )
    return linear
