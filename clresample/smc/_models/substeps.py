"""Cuts the gaps between times into substeps, and lays their inputs out for the kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compiler.description import SPLIT_BITS, TYPICAL_SUBSTEPS, Header

_TOLERANCE = 1e-6  # relative, by which a substep may exceed `dt`
_LEAST_PADDED = 64  # numbers, so that steps with different gaps can use the same buffers


def count_substeps(edges: NDArray[np.float64], dt: float, rounding: float) -> NDArray[np.float64]:
    """Return the fewest equal substeps of at most `dt`, for each gap between some times.

    `rounding` is the relative precision of the times.
    """
    gaps = np.diff(edges)
    doubt = np.minimum(2 * rounding * np.maximum(abs(edges[1:]), abs(edges[:-1])), dt / 2)
    with np.errstate(over="ignore"):
        return np.asarray(np.maximum(np.ceil((gaps - doubt) / dt * (1 - _TOLERANCE)), gaps > 0))


class Substeps(NamedTuple):
    """The inputs of each substep of some consecutive steps, in a model with `dt`.

    The first row is that of `initial`, if the steps begin at time 0. Otherwise it is never read.
    """

    rows: NDArray[Any]  # (filters or 1, 1 + the substeps, their time, dt and inputs)
    starts: NDArray[np.int64]  # how many substeps come before each step, and at the end in all

    @classmethod
    def gathered(cls, rows: NDArray[Any], starts: NDArray[np.int64]) -> Substeps:
        """Make those of filters whose times differ, which then each have a row of `starts`.

        `rows` has the substeps of all the filters, and `starts` counts through all of it.
        """
        own = starts - starts[:, :1]
        places = starts[:, :1] + np.arange(own.max() + 1)
        return cls(rows.take(places, axis=0, mode="clip"), own)

    def part(self, first: int, steps: int) -> Substeps:
        """Return those of at most `steps` steps, from index `first` on."""
        starts = self.starts[..., first : first + steps + 1]
        if starts.ndim > 1:
            filters, length, width = self.rows.shape
            offsets = length * np.arange(filters)[:, None]
            return self.gathered(self.rows.reshape(-1, width), starts + offsets)
        return Substeps(self.rows[:, starts[0] : starts[-1] + 1], starts - starts[0])

    def of_filters(self, chosen: slice) -> Substeps:
        """Return those of some of a batch's filters, whose times are the same."""
        return self._replace(rows=self.rows[chosen]) if len(self.rows) > 1 else self

    def costs(self) -> NDArray[np.float64]:
        """Return each step's work, as a multiple of the one that the compiler estimates."""
        counts = np.diff(self.starts)
        most = counts.max(axis=0) if counts.ndim > 1 else counts
        return np.asarray((most + 1) / (TYPICAL_SUBSTEPS + 1))


def packed_inputs(inputs: NDArray[Any], substeps: Substeps | None) -> NDArray[Any]:
    """Return the inputs as kernels read them, with a row for each filter or one for all.

    The substeps' rows follow those of the steps, whose headers point to them.
    """
    if substeps is None:
        return inputs
    (filters, steps, size), (_, rows, stride) = inputs.shape, substeps.rows.shape
    used = steps * size + rows * stride
    length = used if steps > 1 else max(1 << (used - 1).bit_length(), _LEAST_PADDED)
    packed = np.zeros((filters, length), inputs.dtype)
    packed[:, : steps * size] = inputs.reshape(filters, steps * size)
    packed[:, steps * size : used] = substeps.rows.reshape(len(substeps.rows), rows * stride)
    headers = size * np.arange(steps)
    distances = steps * size + (1 + substeps.starts[..., :-1]) * stride - len(Header) - headers
    packed[:, headers + Header.HIGH], packed[:, headers + Header.LOW] = divmod(
        distances, 2**SPLIT_BITS
    )
    packed[:, headers + Header.STRIDE] = stride
    return packed
