"""Times the butterfly's radices. They change the draws, so the result is only advice."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyopencl as cl

from .._resampling.butterfly import Butterfly
from .._resampling.resample import resample
from .search import seconds
from .workloads import bell_shaped

_N = 2**20
_RADICES = [(1024, 1024), (32,) * 4, (128, 128, 64), (2048, 512), (16,) * 5, (4,) * 10]


def sweep(queue: cl.CommandQueue, quick: bool) -> Iterator[dict[str, Any]]:
    """Time the butterfly with several radices, and yield a row of measurements for each.

    A row's error is the mean squared error of the offspring, which is 1 for multinomial draws.
    """
    weights = bell_shaped(queue, (_N,), "float32")
    host = weights.get().astype(np.float64)
    for radices in _RADICES[: 3 if quick else None]:
        run = partial(resample, weights, Butterfly(radices), rng=1)
        row = {"radices": "x".join(map(str, radices))}
        try:
            offspring = np.bincount(run().get(), minlength=_N)
        except ValueError:
            yield {**row, "outcome": "skipped: the device cannot run it"}
            continue
        error = float(np.mean((offspring - _N * host / host.sum()) ** 2))
        time = statistics.median(seconds(queue, run) for _ in range(5))
        yield {**row, "outcome": "advice", "seconds": time, "error": error}
