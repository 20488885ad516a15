"""A launch of kernels/filtering/series.cl.mako that is prepared once, and then repeated."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import NamedTuple

from ..._primitives.quantiles import as_fractions
from ..._primitives.rows import Rows
from ..._resampling.classical import blocks_for_points
from ..._resampling.scheme import traits
from ..._runtime.arrays import INT32, NULL, UINT32, UINT64, View, new
from ..._runtime.call import Call
from ..._runtime.plans import Grid, Pipeline
from ..._runtime.staging import Staging
from ...random._engine import Engine
from .._models.device_data import DeviceData, DeviceRows
from .._models.propagator import Parents, Particles, Strides
from .._models.reports import REPORT_WORDS
from .records import ess_threshold_bits, record_dtype
from .sharing import CoreSplit, Sharing
from .stepper import Generation, HostGeneration, Segment, Stepper, StepperOutput


# These four are the structs of the same names in that template, which describes them.
class _Span(NamedTuple):
    key: int
    member: int
    t: int
    steps: int
    stop_status: int


class _Resampling(NamedTuple):
    least_ess: int
    blocks: int


class _Generations(NamedTuple):
    n: int
    pitch: int
    kept: int
    particles: View
    log_weights: View
    ancestors: View


class _Records(NamedTuple):
    size: int
    steps: int
    bytes: View
    summarised: int
    parts: int
    fractions: View
    n_quantiles: int


class _Consecutive:
    """A lazy sequence of the particles that one launch stored, with an item for each time step.

    They are contiguous in memory. Each item is made on demand, since a long series uses few. An
    item refers to the sequence, so the sequence lives for as long as any of that memory is in use.
    """

    def __init__(self, first: Parents, n: int) -> None:
        self._first, self._n = first, n

    def __len__(self) -> int:
        return self._first.strides.generations

    def __iter__(self) -> Iterator[Generation]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int) -> Generation:
        first, n = self._first, self._n
        k = range(first.strides.generations)[index]
        if not k:
            return new(Generation, (first.particles, first.log_weights, first, self))
        (values, pitch, columns), ancestors, records, log_weights, _, strides = first
        particles = Particles(values.skip(k * columns * pitch), pitch, columns)
        weights = log_weights.skip(k * n)
        parents = Parents(particles, ancestors.skip(k * n), records.skip(k), weights, True, strides)
        return Generation(particles, weights, parents, self)


class SeriesLaunch:
    """The buffers and fixed arguments of the fused kernel, for segments of one shape.

    Each run overwrites the generations of the one before, so it has to wait until `is_free`.
    """

    _output: weakref.ref[_Consecutive] | None = None

    def __init__(
        self, call: Call, stepper: Stepper, kernels: Pipeline, split: CoreSplit, like: Segment
    ) -> None:
        settings, propagator = stepper.settings, stepper.propagator
        n, dtype, filters, steps = settings.n, settings.dtype, like.filters, like.steps
        kept = steps if like.store_history else 1
        levels = (settings.quantiles or ()) if like.summaries else ()
        summarised = propagator.columns if like.summaries else 0
        record = record_dtype(dtype, summarised, (len(levels), propagator.model.n_states))
        # The layout may have been changed since the split was chosen.
        chunks = split.chunks(filters, steps) if call.layout(kernels.template, n) == "cpu" else 1
        pitch, patience = split.counters(chunks)
        self._staging = staging = Staging(
            call,
            {
                "y": (like.y.shape, dtype),
                "inputs": (like.inputs.shape, dtype),
                "fractions": ((len(levels),), UINT64),
                "counters": ((filters, pitch), UINT32),
                "report": ((filters, REPORT_WORDS), UINT32),
                "records": ((filters, steps), record),
            },
            shared="report",
        )
        if levels:
            staging.host["fractions"][:] = as_fractions(levels)
        views = staging.device
        particles = propagator.allocate(call, n, filters * kept)
        log_weights, ancestors = (call.empty(filters * kept * n, each) for each in (dtype, INT32))
        blocks = blocks_for_points(str(traits(settings.scheme).sorted_points), n)
        self._fixed = {
            "out": _Generations(n, particles.pitch, kept, particles.values, log_weights, ancestors),
            "records": _Records(
                size=record.itemsize,
                steps=steps,
                bytes=views["records"],
                summarised=summarised,
                parts=split.parts,
                fractions=views["fractions"],
                n_quantiles=len(levels),
            ),
            "resampling": _Resampling(ess_threshold_bits(stepper.least_ess, n), blocks),
            "sharing": Sharing(views["counters"], pitch, patience) if pitch else Sharing(),
        }
        y, inputs = (DeviceRows.at(views[name], staging.host[name]) for name in ("y", "inputs"))
        self._series = *y, *inputs
        self._zeroed = [staging.host[k] for k in ("report", "counters") if staging.host[k].size]
        self._blocks = blocks * (1 if like.members else steps if settings.threshold else 0)
        self._kernels, self._parameters, self._steps = kernels, propagator.parameters, steps
        self._grid = Grid(filters, n, work=0, size=n, columns=split.parts, chunks=chunks)
        strides, first_record = Strides(kept, steps * record.itemsize), views["records"]
        self._first = Parents(
            particles, ancestors, first_record.skip(steps - kept), log_weights, True, strides
        )
        self.nbytes = staging.nbytes + filters * kept * n * (particles.columns + 2) * dtype.itemsize

    @property
    def is_free(self) -> bool:
        """Whether nothing refers to the generations of the last run."""
        return self._output is None or self._output() is None

    def run(self, call: Call, parents: Parents, segment: Segment, engine: Engine) -> StepperOutput:
        """Take the steps of a segment from these parents, and wait for them."""
        staging, first, (filters, n) = self._staging, self._first, self._grid[:2]
        staging.host["y"][...] = segment.y
        if segment.inputs.size:
            staging.host["inputs"][...] = segment.inputs
        for array in self._zeroed:
            array.fill(0)
        staging.send(call)
        parameters = self._parameters.get(call, segment.values)
        member, stop = segment.members.start + 1 if segment.members else 0, segment.on_vanishing
        call.launch(
            self._kernels,
            self._grid,
            None,
            data=new(DeviceData, (*self._series, *parameters, staging.device["report"])),
            span=new(_Span, (segment.key, member, segment.t, self._steps, stop.stop_status)),
            parents=parents,
            weights=new(
                Rows, (call.empty(filters * n, first.log_weights.dtype), filters, n, "linear", NULL)
            ),
            draws=engine.draws(call, filters, self._blocks),
            **self._fixed,
        )
        staging.receive(call)
        final = None
        if segment.fetch_final and first.strides.generations == 1:
            values, pitch, columns = first.particles
            final = HostGeneration(
                call.enqueue_fetch(values, filters * columns * pitch),
                call.enqueue_fetch(first.log_weights, filters * n),
            )
        call.wait()
        generations = _Consecutive(first, n)
        self._output = weakref.ref(generations)
        records, reports = staging.copy_of("records"), staging.copy_of("report")
        return new(StepperOutput, (generations, records, reports, final))
