"""A launch of kernels/filtering/series.cl.mako that is prepared once, and then repeated."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import NamedTuple

from ..._primitives.quantiles import as_fractions
from ..._primitives.rows import Rows
from ..._resampling.classical import blocks_for_points
from ..._resampling.scheme import traits
from ..._runtime.arrays import FLOAT32, INT32, NULL, UINT32, UINT64, DType, Shape, View, new
from ..._runtime.call import Call
from ..._runtime.commands import BoundLaunch
from ..._runtime.plans import Grid, Pipeline
from ..._runtime.staging import Landing, Staging
from ...random._engine import Draws, Engine, PhiloxDraws
from .._models.device_data import DeviceData, DeviceParameters, DeviceRows
from .._models.propagator import Parents, Particles, Strides, pitch_for
from .._models.reports import REPORT_WORDS
from .records import BRIEF, MOST_IN_BRIEF, ess_threshold_bits, record_dtype
from .sharing import CoreSplit, Sharing
from .stepper import Generation, HostGeneration, Segment, Stepper, StepperOutput

_MOST_STAGED = 2**15  # numbers of a generation that lie in the staging buffer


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
    brief: View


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
    _bound: BoundLaunch | None = None
    _bound_to: tuple[object, object] = None, None  # the parents and the parameters of the last run

    def __init__(
        self,
        call: Call,
        stepper: Stepper,
        kernels: Pipeline,
        split: CoreSplit,
        like: Segment,
        landing: Landing,
    ) -> None:
        settings, propagator = stepper.settings, stepper.propagator
        n, dtype, filters, steps = settings.n, settings.dtype, like.filters, like.steps
        kept = steps if like.store_history else 1
        levels = (settings.quantiles or ()) if like.summaries else ()
        summarised = propagator.columns if like.summaries else 0
        record = record_dtype(dtype, summarised, (len(levels), propagator.model.n_states))
        # The layout may have been changed since the split was chosen.
        chunks = split.chunks(filters, steps) if call.layout(kernels.template, n) == "cpu" else 1
        only_sums = not dict(kernels.options)["moments"] and not like.fetch_final
        is_brief = only_sums and filters > 1 and n <= MOST_IN_BRIEF and dtype == FLOAT32
        self._records = "brief" if is_brief else "records"  # those that the host reads
        self._landing = landing if is_brief else None  # since no one keeps brief records
        pitch, patience = split.counters(chunks)
        rows, columns = filters * kept, propagator.columns
        generation: dict[str, tuple[Shape, DType]] = {
            "particles": ((rows * columns * pitch_for(n),), dtype),
            "log_weights": ((rows * n,), dtype),
            "ancestors": ((rows * n,), INT32),
        }
        # A driver spends time on each buffer of a launch, so a small generation shares one.
        is_small = not like.store_history and rows * n * (columns + 2) <= _MOST_STAGED
        self._stages_final = is_small and like.fetch_final
        self._staging = staging = Staging(
            call,
            {
                "y": (like.y.shape, dtype),
                "inputs": (like.inputs.shape, dtype),
                "fractions": ((len(levels),), UINT64),
                "counters": ((filters, pitch), UINT32),
                "report": ((filters, REPORT_WORDS), UINT32),
                **({"brief": ((filters, steps), BRIEF)} if is_brief else {}),
                "records": ((filters, steps), record),
                **(generation if is_small else {}),
            },
            sent_to="report",
            received=("report", "log_weights" if self._stages_final else self._records),
        )
        if levels:
            staging.host["fractions"][:] = as_fractions(levels)
        views = dict(staging.device)
        for name, ((count,), kind) in () if is_small else generation.items():
            views[name] = call.empty(count, kind, f"the {name.replace('_', '-')}")
        particles = Particles(views["particles"], pitch_for(n), columns)
        log_weights, ancestors = views["log_weights"], views["ancestors"]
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
                brief=views.get("brief", NULL),
            ),
            "resampling": _Resampling(ess_threshold_bits(stepper.least_ess, n), blocks),
            "sharing": Sharing(views["counters"], pitch, patience) if pitch else Sharing(),
        }
        y, inputs = (DeviceRows.at(views[name], staging.host[name]) for name in ("y", "inputs"))
        self._series = *y, *inputs
        self._zeroed = [staging.bytes[k] for k in ("report", "counters") if staging.host[k].size]
        self._blocks = blocks * (1 if like.members else steps if settings.threshold else 0)
        self._kernels, self._parameters, self._steps = kernels, propagator.parameters, steps
        self._grid = Grid(filters, n, work=0, size=n, columns=split.parts, chunks=chunks)
        strides, first_record = Strides(kept, steps * record.itemsize), views["records"]
        self._first = Parents(
            particles, ancestors, first_record.skip(steps - kept), log_weights, True, strides
        )
        self.nbytes = staging.nbytes + (
            0 if is_small else rows * n * (columns + 2) * dtype.itemsize
        )

    @property
    def is_free(self) -> bool:
        """Whether nothing refers to the generations of the last run."""
        return self._output is None or self._output() is None

    def run(self, call: Call, parents: Parents, segment: Segment, engine: Engine) -> StepperOutput:
        """Take the steps of a segment from these parents, and wait for them."""
        staging, (filters, n) = self._staging, self._grid[:2]
        staging.host["y"][...] = segment.y
        if segment.inputs.size:
            staging.host["inputs"][...] = segment.inputs
        for each in self._zeroed:
            each[:] = bytes(len(each))
        staging.send(call)
        member, stop = segment.members.start + 1 if segment.members else 0, segment.on_vanishing
        span = new(_Span, (segment.key, member, segment.t, self._steps, stop.stop_status))
        draws = engine.draws(call, filters, self._blocks)
        parameters = self._parameters.get(call, segment.values)
        if self._bound and self._bound_to[0] is parents and self._bound_to[1] is parameters:
            call.relaunch(self._bound, span=span, draws=draws)
        else:
            self._launch(call, parents, parameters, span, draws)
        staging.receive(call, self._landing)
        final = self._enqueue_final(call) if segment.fetch_final else None
        generations = _Consecutive(self._first, n)
        self._output = weakref.ref(generations)
        call.wait()
        if self._stages_final:
            final = HostGeneration(staging.output("particles"), staging.output("log_weights"))
        records, reports = staging.output(self._records), staging.output("report")
        return new(StepperOutput, (generations, records, reports, final))

    def _launch(
        self, call: Call, parents: Parents, parameters: DeviceParameters, span: _Span, draws: Draws
    ) -> None:
        """Launch with all the arguments. Bind them if only the time and the draws have changed."""
        (filters, n), dtype = self._grid[:2], self._first.log_weights.dtype
        arguments = {
            "data": DeviceData(*self._series, *parameters, self._staging.device["report"]),
            "weights": Rows(call.empty(filters * n, dtype), filters, n, "linear"),
            **{"span": span, "parents": parents, "draws": draws},
            **self._fixed,
        }
        scratch = call.launch(self._kernels, self._grid, None, **arguments)
        repeats = self._bound_to[0] is parents and self._bound_to[1] is parameters
        self._bound, self._bound_to = None, (parents, parameters)
        if repeats and isinstance(draws, PhiloxDraws):  # other draws come in a new buffer each time
            self._bound = BoundLaunch(scratch, arguments, changing=("span", "draws"))

    def _enqueue_final(self, call: Call) -> HostGeneration | None:
        """Enqueue the download of the only generation, unless it comes with the records."""
        first, (filters, n) = self._first, self._grid[:2]
        if first.strides.generations > 1 or self._stages_final:
            return None
        values, pitch, columns = first.particles
        return HostGeneration(
            call.enqueue_fetch(values, filters * columns * pitch),
            call.enqueue_fetch(first.log_weights, filters * n),
        )
