"""The record of a step: made on the device, and read on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._primitives.rows import Rows
from .._resampling.survey import as_soft
from .._runtime.call import Call, View
from ._population import data

_HEADER = 48  # the bytes of kernels/smc/record.cl.mako
BYTE = np.dtype(np.uint8)


class Summary(NamedTuple):
    stages: int
    fault: int
    top: float
    total: int  # the largest weight counts as 2^52 here,
    squares: int  # and as 2^51 here
    mean: NDArray[np.float64]
    var: NDArray[np.float64]

    @classmethod
    def read(cls, record: NDArray[np.uint8], dtype: np.dtype[Any]) -> Summary:
        stages, fault = record[:8].view(np.uint32).tolist()
        top = float(record[8:16].view(dtype)[0])
        total, squares = (int.from_bytes(record[k : k + 16].tobytes(), "little") for k in (16, 32))
        mean, var = record[_HEADER:].view(dtype).astype(np.float64).reshape(-1, 2).T
        return cls(stages, fault, top, total, squares, mean, var)

    @property
    def ess(self) -> float:
        return self.total**2 / (self.squares << 53)

    def log_mean(self, n: int) -> float:
        """Of the weights over the largest."""
        return math.log(self.total / (n << 52))


def summarise(
    call: Call,
    planes: Array,
    log_weights: Array,
    least_ess: float,
    agree: Callable[[Rows], None] | None = None,
) -> tuple[Array, Array]:
    """The record, and the linear weights. `agree` may raise the top once it has been found."""
    (columns, pitch), n, dtype = planes.shape, log_weights.shape[0], planes.dtype
    rows = Rows(call, View(data(log_weights), 0), 1, n, dtype, "log")
    program = rows.program("smc/summary")
    rows.plan(program, columns * n)
    record = call.new_array((_HEADER + 2 * columns * dtype.itemsize,), BYTE)
    linear = call.new_array((n,), dtype, spare=pitch - n)
    sums = call.scratch(32 * rows.parts), call.scratch(3 * dtype.itemsize * columns * rows.parts)
    need = as_soft(min(least_ess, 2.0 * n))
    arguments = data(linear), data(planes), pitch, columns, *sums, need, data(record)
    if agree:
        rows.run(program, ("find_tops",), *arguments)
        agree(rows)
        rows.run(program, ("weigh", "record_row"), *arguments)
    else:
        rows.run(program, ("find_tops", "weigh", "record_row"), *arguments)
    return record, linear
