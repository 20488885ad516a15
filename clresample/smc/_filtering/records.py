"""A step's record: its sums of weights, status and summaries, which kernels write for the host."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._primitives.rows import Rows
from ..._primitives.sums import ONE, SUMS, ess_from_sums, to_floats
from ..._resampling.classical import blocks_for_points
from ..._resampling.ess_test import as_soft_double
from ..._runtime.arrays import INT32, UINT32, View
from ..._runtime.commands import Commands
from ..._runtime.plans import Grid, Scratch
from ...random._engine import Engine
from .._models.propagator import Particles

VANISHED, INVALID = 1, 2  # the statuses of a step that has failed

# What the likelihood needs of a record in float32, if the sum of the weights fits 64 bits. For a
# batch of small filters, the host takes longer to read whole records than a GPU to write them.
BRIEF = np.dtype(
    [
        ("total", np.uint64),
        ("maximum", np.uint32),
        ("stages", np.uint16),
        ("status", np.uint16),
        ("moments", np.float32, (0, 2)),
    ]
)
MOST_IN_BRIEF = 2**64 // ONE - 1  # particles


@functools.cache
def record_dtype(
    dtype: np.dtype[Any], columns: int, quantiles: tuple[int, int] = (0, 0)
) -> np.dtype[Any]:
    """Return the dtype of one step's summary: sums of weights, means, variances and quantiles."""
    summaries = ("moments", dtype, (columns, 2)), ("quantiles", dtype, quantiles)
    fields = np.dtype([*SUMS.descr, *summaries])
    return np.dtype([*fields.descr, ("padding", np.uint8, (-fields.itemsize % 16,))])


@functools.cache
def block_record_dtype(summaries: np.dtype[Any], blocks: int) -> np.dtype[Any]:
    """Return the dtype of a block filter's step on the host, with each block's sums.

    `summaries` has the moments and the quantiles. The status is the worst of the blocks'.
    """
    own = ("stages", np.uint32), ("status", np.uint32), ("blocks", SUMS, (blocks,))
    return np.dtype([*own, *summaries.descr])


def ess_threshold_bits(least_ess: float, n: int) -> int:
    """Return the ESS threshold as the bits of a double, capped so that it is finite."""
    return as_soft_double(min(least_ess, 2.0 * n))


class SummaryKernels(NamedTuple):
    """Launches the kernels that summarise each filter's weighted particles after a step.

    The fields are the arguments of kernels/filtering/summary.mako.
    """

    weights: Rows  # the linear ones, which the kernels write
    log_weights: View
    particles: View
    pitch: int
    columns: int
    summarised: int
    reports_ess: bool
    least_ess: int
    records: View
    record_size: int

    @classmethod
    def of(
        cls,
        call: Commands,
        particles: Particles,
        log_weights: Rows,
        least_ess: float,
        records: View,
        moments: bool = True,
    ) -> SummaryKernels:
        """Allocate the weights, and gather the arguments of the kernels that summarise a step."""
        values, filters, n = log_weights[:3]
        return cls(
            weights=Rows(call.empty(filters * n, values.dtype), filters, n, "linear"),
            log_weights=values,
            particles=particles.values,
            pitch=particles.pitch,
            columns=particles.columns,
            summarised=particles.columns if moments else 0,
            reports_ess=moments,
            least_ess=ess_threshold_bits(least_ess, n),
            records=records,
            record_size=records.dtype.itemsize,
        )

    @property
    def _grid(self) -> Grid:
        _, filters, n = self.weights[:3]
        return Grid(filters, n, work=max(1 + self.summarised, 2) * n, columns=self.summarised)

    def write(self, call: Commands, agree: Callable[[Scratch], None] | None = None) -> View:
        """Enqueue a step's sums and moments, and return a mask of the filters that need resampling.

        `agree` is called once the kernels have found the largest log-weight. It may replace that by
        a larger one, such as the maximum over MPI ranks.
        """
        kernels, scratch = self.weights.pipeline("filtering/summary", space="global"), None
        if agree:
            arguments = {"weights": self.weights, "log_weights": self.log_weights}
            scratch = call.launch(kernels.only("find_largest"), self._grid, None, **arguments)
            agree(scratch)
            kernels = kernels.only("weigh", "write_record")
        uneven = call.empty(self.weights.n_rows, UINT32)
        call.launch(kernels, self._grid, scratch, **self._asdict(), uneven=uneven)
        return uneven

    def write_and_resample(
        self, call: Commands, scheme: str, engine: Engine, every_row: bool = False
    ) -> View:
        """Enqueue a step's sums and moments together with its resampling, and return the ancestors.

        The scheme has to use sorted points. Only filters whose ESS is below the threshold get
        ancestors, unless `every_row` gives the others the identity.
        """
        _, filters, n = self.weights[:3]
        ancestors = call.empty(filters * n, INT32)
        options: dict[str, object] = {"scheme": scheme, "generator": engine.indexed}
        options["every_row"] = every_row
        options["tuned_as"] = f"resampling/{scheme}"
        call.launch(
            self.weights.pipeline("filtering/resample", space="global", **options),
            self._grid._replace(size=n),
            None,
            **self._asdict(),
            draws=engine.draws(call, filters, blocks_for_points(scheme, n)),
            ancestors=ancestors,
        )
        return ancestors


def effective_sizes(records: NDArray[np.void], n: int) -> NDArray[np.float64]:
    """Return the effective sample size at each step, from the sums that the kernels recorded."""
    total, squares = to_floats(records["total"]), to_floats(records["squares"])
    return ess_from_sums(total, np.maximum(squares, 1.0), n)
