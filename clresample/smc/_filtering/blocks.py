"""The block particle filter (Rebeschini and van Handel 2015).

Each block of units is weighed and resampled by itself, as one row of a batched resampler.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from ..._primitives.ordinals import to_ordinal
from ..._primitives.quantiles import Tables, as_fractions, select
from ..._primitives.rows import Rows
from ..._primitives.sums import SUMS
from ..._primitives.weights import Weights
from ..._resampling.scheme import Job, draw, traits
from ..._runtime.arguments import as_count
from ..._runtime.arrays import INT32, NULL, UINT32, UINT64, View
from ..._runtime.call import Call
from ..._runtime.plans import Grid, pipeline
from .._compiler.description import Partition, blocks_of_columns
from .._models.propagator import NO_PARENTS, Parents, Particles, StepArguments, Strides
from .._models.reports import REPORT_WORDS, warn
from .._models.units import name_units
from .columns import ColumnBlocks, take_columns
from .local import LocalStepper
from .records import SummaryKernels, block_record_dtype
from .stepper import Generation, Segment, Settings, StepperOutput

_PULL = 0.1  # the share of the way to the units' mean (Ionides, Ning and Wheeler 2024)
NO_PATHS = (
    "A block filter has no paths: each block of a particle has another ancestor. Use a filter "
    "without blocks."
)


class _Copies(NamedTuple):
    """The struct of kernels/filtering/pull.cl.mako."""

    values: View
    pitch: int
    columns: int
    n: int
    listed: View
    count: int  # type: ignore[assignment]
    means: View


def _require_support(settings: Settings) -> None:
    """Refuse what a block filter cannot do, and say why."""
    model, scheme = settings.description, traits(settings.scheme)
    if settings.genealogy or model.has("statistics"):
        raise ValueError(f"{'genealogy' if settings.genealogy else 'statistics'}: {NO_PATHS}")
    if model.has("proposal") or model.has("initial_proposal"):
        raise ValueError(
            "A proposal gives one log ratio for a whole particle, which the blocks cannot share "
            "out. Leave out the proposal, or blocks."
        )
    if settings.in_place or settings.one_stage or not (scheme.equalises and scheme.scale_free):
        raise ValueError(
            "A block filter resamples every block in full, into a second buffer. Leave out "
            "in_place and one_stage, and use a scheme of `resample` that has no bound on weights."
        )
    as_count(settings.n * len(settings.blocks), "The number of particles times that of blocks")


class BlockStepper(LocalStepper):
    """Advances block filters, which resample at every step, by a few launches for each."""

    def __init__(self, settings: Settings, queue: cl.CommandQueue) -> None:
        _require_support(settings)
        super().__init__(settings._replace(threshold=1), queue)
        self.settings, self.rows_each = settings, len(settings.blocks)
        table = np.array(blocks_of_columns(settings.description, settings.blocks), UINT32)
        with Call(queue=queue) as call:
            self._blocks = ColumnBlocks(self.rows_each, call.upload(table))
            self._pulled = call.upload(np.array(settings.pulled, UINT32))

    def where_failed(self, record: np.void) -> str:
        units = self.settings.blocks[int(record["blocks"]["status"].argmax())]
        named = name_units(self.settings.description, units)
        return f" in the block of {named}" if len(units) > 1 else f" in {named}"

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        propagator, count, filters = self.propagator, segment.steps, segment.filters
        rows, columns = filters * self.rows_each, propagator.columns * segment.summaries
        levels = (self.settings.quantiles or ()) if segment.summaries else ()
        summary = np.dtype(
            [
                ("moments", self.dtype, (columns, 2)),
                ("quantiles", self.dtype, (len(levels), columns)),
            ]
        )
        numbers = summary.itemsize // self.dtype.itemsize  # of one filter's step
        with Call(queue=self.queue) as call:
            data = self.upload(call, segment)
            sums = call.empty(count * rows, SUMS)
            summaries = call.empty(count * filters * numbers, self.dtype)
            seconds = self.pacer.seconds_each * self.relative_time(filters)
            first = StepArguments(segment.key, segment.t, data, seconds, segment.members)
            parents, quantiles = last.parents if last else NO_PARENTS, None
            if levels:
                ones = np.full(rows, to_ordinal(1.0, self.dtype, log=False), UINT64)
                quantiles = call.send(ones), call.send(as_fractions(levels)), len(levels)
            for k, step in enumerate(propagator.steps(first, count, segment.costs())):
                parents, weights = self._step_blocks(
                    call, parents, step, segment, sums.skip(k * rows)
                )
                if segment.summaries:
                    out = summaries.skip(k * filters * numbers)
                    self._summarise(call, parents.particles, weights, quantiles, out, numbers)
                if self.settings.pulled:
                    self._pull(call, parents, filters)
            by_block = call.fetch_later(sums, count * rows).reshape(count, filters, -1)
            found = call.fetch_later(summaries, count * filters * numbers)
            reports = call.fetch_later(data.report, filters * REPORT_WORDS)
        records = _joined(by_block, np.ndarray((count, filters), summary, found))
        return StepperOutput(
            [Generation(parents.particles, NULL, parents)], records, reports.reshape(filters, -1)
        )

    def _step_blocks(
        self, call: Call, parents: Parents, step: StepArguments, segment: Segment, sums: View
    ) -> tuple[Parents, Rows]:
        """Enqueue a move and each block's resampling. Return their outcome, and the weights."""
        n, scheme, rows = self.n, self.settings.scheme, segment.filters * self.rows_each
        particles = self.propagator.allocate(call, n, segment.filters)
        log_weights = Rows(self.propagator.move(call, step, n, parents, particles), rows, n, "log")
        kernels = SummaryKernels.of(call, particles, log_weights, self.least_ess, sums, False)
        kernels = kernels._replace(columns=0, reports_ess=segment.summaries)
        engine = segment.engine_at(step.t, self.rows_each)
        if points := traits(scheme).sorted_points:
            ancestors = kernels.write_and_resample(call, points, engine, every_row=True)
        else:
            kernels.write(call)
            ancestors = call.empty(rows * n, INT32)
            outcome = draw(scheme, Job(call, Weights(kernels.weights), n, engine, ancestors))
            self._check_refusal(call, outcome.refusal, step.t, segment)
        strides = Strides(1, self.rows_each * SUMS.itemsize)
        return Parents(particles, ancestors, sums, strides=strides), kernels.weights

    def _summarise(
        self,
        call: Call,
        particles: Particles,
        weights: Rows,
        quantiles: tuple[View, View, int] | None,
        out: View,
        out_pitch: int,
    ) -> None:
        """Enqueue each column's moments and any quantiles, under the weights of its block.

        `quantiles` has the ordinals of the rows' largest weights, the levels, and their number.
        """
        values, pitch, columns = particles
        rows = weights.n_rows // self.rows_each * columns
        call.launch(
            weights.pipeline("filtering/block_moments", space="global"),
            Grid(rows, self.n, work=2 * self.n),
            weights=weights,
            linear=weights.values,
            columns=columns,
            pitch=pitch,
            column=values,
            out=out,
            out_pitch=out_pitch,
            **self._blocks._asdict(),
        )
        if quantiles:
            blocks, table = self._blocks
            tables = Tables(columns, columns * pitch, out_pitch, table, blocks)
            states = Rows(values, rows, self.n, "signed")
            select(call, states, pitch, weights, *quantiles, out.skip(2 * columns), tables)

    def _pull(self, call: Call, parents: Parents, filters: int) -> None:
        """Enqueue the shift of each unit's copy of the shared parameters toward the units' mean."""
        count, units = len(self.settings.pulled), self.settings.description.units
        means = call.empty(filters * count, self.dtype)
        call.launch(
            pipeline("filtering/pull", "average", real=self.propagator.real),
            grid := Grid(filters * count, self.n, work=2 * self.n),
            copies=(copies := _Copies(*parents.particles, self.n, self._pulled, count, means)),
            ancestors=parents.ancestors,
            **self._blocks._asdict(),
        )
        # Each mean is needed by other rows, so this cannot share a launch with the averages.
        kernels = pipeline("filtering/pull", "pull", real=self.propagator.real)
        call.launch(kernels, grid, copies=copies, units=units, strength_each=_PULL / units)

    def whole(self, generation: Generation, filters: int = 1) -> Generation:
        """Gather each block from its own ancestors, which leaves equally weighted particles."""
        parents, n = generation.parents, self.n
        if parents.ancestors is NULL:  # it is from a checkpoint
            return generation
        with Call(queue=self.queue) as call:
            particles = self.propagator.allocate(call, n, filters)
            columns = range(particles.columns)
            take_columns(call, parents, columns, (filters, n), particles, blocks=self._blocks)
            log_weights = call.zeros(filters * n, self.dtype)
            call.wait()
        return Generation(particles, log_weights, Parents(particles))


def _joined(sums: NDArray[np.void], summaries: NDArray[Any]) -> NDArray[np.void]:
    """Join the blocks' sums and the summaries, which have the step first, as (filters, steps)."""
    records = np.empty(summaries.shape, block_record_dtype(summaries.dtype, sums.shape[2]))
    records["blocks"] = sums
    for name in "stages", "status":
        records[name] = sums[name].max(axis=2)
    for name in "moments", "quantiles":
        records[name] = summaries[name]
    return records.T


def warn_if_blocks_vanished(blocks: Partition, log_likelihoods: NDArray[np.float64]) -> None:
    """Warn if every one of some block filters has lost the weights of a block."""
    if blocks and len(log_likelihoods) and np.isneginf(log_likelihoods).all():
        warn(
            "The log-likelihood is -inf, since all the weights of a block vanished. `run` names "
            "its units, and the time step."
        )
