"""The running log-likelihood of filters, which the host computes from their steps' records."""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._primitives.ordinals import to_log_weight, to_log_weights
from ..._primitives.sums import ONE, to_floats, unpack_sums
from ..._runtime.arrays import new

# A GPU writes the records of small filters faster than one thread reads them. So a large batch is
# read in parts that fit a core's cache, by several threads.
_RECORDS_IN_A_PART, _LEAST_PARTS, _MOST_THREADS = 2**17, 2, 8


class RunningLikelihood(NamedTuple):
    """The cumulative log-likelihood of some filters, and the sums needed to continue it.

    Arrays are (filters, times).
    """

    log_likelihood: NDArray[np.float64]  # -inf once the weights have vanished
    log_start: NDArray[np.float64]  # of the mean weight that the next step starts from
    log_total: NDArray[np.float64]  # of the weights

    @classmethod
    def initial(cls, filters: int = 1) -> RunningLikelihood:
        return cls(*np.zeros((3, filters, 1)))

    def latest(self) -> RunningLikelihood:
        """Return a copy with the last time's likelihood only, so that the rest can be freed."""
        if self.log_total.shape[1] == 1:
            return self
        total, start, weights = self
        return RunningLikelihood(total[:, -1:].copy(), start[:, -1:].copy(), weights[:, -1:].copy())

    def after(
        self, records: NDArray[np.void], n: int, complete: bool, every_step: bool
    ) -> RunningLikelihood:
        """Return the running likelihood at each step of `records`, which follow the last time.

        Unless `every_step` is wanted, it may have the last alone.
        """
        if "blocks" in (records.dtype.names or ()):
            return self._after_blocks(records, n)
        if records.size == 1:  # Python's arithmetic on one number is several times as quick
            total, _, ordinal, stages, failed = unpack_sums(records)
            if not failed:
                start = float(np.log(total / float(n * ONE)))
                mean_now = start + to_log_weight(ordinal, records.dtype["moments"].base)
                so_far = mean_now - self.log_start.item(-1) + self.log_likelihood.item(-1)
                sums = so_far, 0 if complete and stages else start, mean_now + math.log(n)
                each = np.array(sums).reshape(3, 1, 1)
                return new(RunningLikelihood, (each[0], each[1], each[2]))
        count = min(records.size // _RECORDS_IN_A_PART, len(records))
        if count < _LEAST_PARTS:
            return self._after_plain(records, n, complete)

        def read_part(k: int) -> RunningLikelihood:
            rows = slice(len(records) * k // count, len(records) * (k + 1) // count)
            part = self.of_filters(rows)._after_plain(records[rows], n, complete)
            return part if every_step else part.latest()

        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
            try:
                reading = threads.map(read_part, range(count))
            except RuntimeError:  # there are no new threads once the main one has finished
                reading = map(read_part, range(count))
            parts = list(reading)
        return RunningLikelihood(*map(np.concatenate, zip(*parts, strict=True)))

    def _after_blocks(self, records: NDArray[np.void], n: int) -> RunningLikelihood:
        # Unlike `sum`, this adds in the same order whatever the array's shape.
        sums = block_terms(records, n).cumsum(axis=2)[..., -1]
        sums[:, 0] += self.log_likelihood[:, -1]
        starts = np.zeros(sums.shape)
        return RunningLikelihood(sums.cumsum(axis=1), starts, starts + math.log(n))

    def of_filters(self, rows: slice) -> RunningLikelihood:
        """Return the part for some of the filters."""
        return RunningLikelihood(*(each[rows] for each in self))

    def _after_plain(self, records: NDArray[np.void], n: int, complete: bool) -> RunningLikelihood:
        status, ordinals, totals = records["status"], records["maximum"], records["total"]
        starts = to_floats(totals) if totals.dtype.names else totals.astype(np.float64)
        starts /= float(n * ONE)
        if np.count_nonzero(status):
            starts[status > 0], ordinals = 1, np.where(status > 0, 0, ordinals)
        np.log(starts, out=starts)
        log_means = to_log_weights(ordinals, records.dtype["moments"].base)
        log_means += starts
        if complete:
            starts *= records["stages"] == 0
        sums = np.empty_like(starts)
        np.subtract(log_means[:, 1:], starts[:, :-1], out=sums[:, 1:])
        sums[:, 0] = log_means[:, 0] - self.log_start[:, -1] + self.log_likelihood[:, -1]
        log_means += math.log(n)
        return new(RunningLikelihood, (sums.cumsum(axis=1, out=sums), starts, log_means))


def block_terms(records: NDArray[np.void], n: int) -> NDArray[np.float64]:
    """Return the log of each block's mean weight at each step, as (filters, steps, blocks)."""
    sums = records["blocks"]
    failed = sums["status"] > 0
    means = np.where(failed, 1, to_floats(sums["total"]) / float(n * ONE))
    largest = to_log_weights(np.where(failed, 0, sums["maximum"]), records.dtype["moments"].base)
    return np.asarray(np.log(means) + largest)
