"""The fused stepper, which takes many filters through many steps in one launch."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import pyopencl as cl

from ..._primitives.quantiles import as_fractions
from ..._primitives.rows import Rows
from ..._resampling.classical import blocks_for_points
from ..._resampling.scheme import traits
from ..._runtime.arrays import INT32, NULL, View
from ..._runtime.call import Call
from ..._runtime.declarations import C_NAMES
from ..._runtime.hardware import is_cpu, work_groups_to_fill
from ..._runtime.plans import Grid, Pipeline
from .._compiler.compiled import compile_model
from .._compiler.step import Purpose
from .._models.pace import LaunchPacer
from .._models.propagator import NO_PARENTS, Parents, Particles, Strides
from .._models.reports import REPORT_WORDS
from .records import ess_threshold_bits, record_dtype
from .sharing import CoreSplit, can_share_cores
from .stepper import Generation, HostGeneration, Segment, Settings, Stepper, StepperOutput

_STEP_NANOSECONDS = 1000  # what a step costs whatever its size
_MOST_RECORDS = 2**18  # in one launch
_MOST_KEPT_BYTES = 2**25  # of the generations of one launch, which share a buffer
# How much `CompiledModel.cost` a work-group does while the host launches the kernels of one step.
_WORTH_ON_A_CPU, _WORTH_ON_A_GPU = 15 * 10**4, 3 * 10**4
_SHORT = 320  # particles, which a GPU's narrowest work-group holds in one tile
_MOST_PARTICLES = 2**17
_RESIDENT_BYTES = 7 * 1024  # of local memory, for two generations of particles


def use_fused_kernel(settings: Settings, queue: cl.CommandQueue, filters: int) -> bool:
    """Whether to run these filters by the kernel that takes many steps in one launch.

    It has to support them, and be likely to beat separate launches for each step.
    """
    if settings.in_place or settings.one_stage or not traits(settings.scheme).sorted_points:
        return False
    model = compile_model(settings.description, C_NAMES[settings.dtype])
    idle = max(1 - filters / work_groups_to_fill(queue.device), 0)
    worth = _WORTH_ON_A_CPU if is_cpu(queue.device) else _WORTH_ON_A_GPU
    small = settings.n <= _MOST_PARTICLES and settings.n * model.cost * idle <= worth
    return small or can_share_cores(settings, model, queue)


class _Options(NamedTuple):
    """The options of kernels/filtering/series.cl.mako."""

    tuned_as: str
    generator: str
    scheme: str  # the name of the scheme's template
    resident: int  # how many particles to hold in local memory, or 0
    space: str  # the address space of the particles
    moments: bool  # whether records can have moments
    quantiles: bool  # whether records can have quantiles
    conditional: bool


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

    They are contiguous in memory. Each item is made on demand, since a long series uses few.
    """

    def __init__(self, first: Parents, n: int) -> None:
        self._first, self._n = first, n

    def __len__(self) -> int:
        return self._first.strides.generations

    def __iter__(self) -> Iterator[Generation]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int) -> Generation:
        k, n = range(len(self))[index], self._n
        if not k:
            return Generation(self._first.particles, self._first.log_weights, self._first)
        (values, pitch, columns), ancestors, records, log_weights, _, strides = self._first
        particles = Particles(values.skip(k * columns * pitch), pitch, columns)
        weights = log_weights.skip(k * n)
        parents = Parents(particles, ancestors.skip(k * n), records.skip(k), weights, True, strides)
        return Generation(particles, weights, parents)


class SeriesStepper(Stepper):
    """Advances filters through many steps in one launch, by kernels/filtering/series.cl.mako."""

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, generator: str = "philox"
    ) -> None:
        self._scheme = str(traits(settings.scheme).sorted_points)
        self._generator = generator
        self._pipelines: dict[object, Pipeline] = {}
        self.concurrent_filters = work_groups_to_fill(queue.device)
        super().__init__(settings, queue)

    @functools.cached_property
    def _split(self) -> CoreSplit:
        return CoreSplit(self.settings, self.propagator.model, self.queue)

    def build(self, call: Call) -> None:
        grid = Grid(1, self.settings.n, 0, self.settings.n)
        call.build(self._pipeline(call, self._generator, summaries=True), grid)

    def _pipeline(self, call: Call, generator: str, summaries: bool) -> Pipeline:
        """Return the many-step kernel, specialised for the device and these options."""
        request = call.layout("filtering/series", self.settings.n), generator, summaries
        if request not in self._pipelines:
            options = self._options(*request)._asdict()
            kernels = self.propagator.pipeline("filtering/series", Purpose.FILTER, **options)
            self._pipelines[request] = kernels
        return self._pipelines[request]

    def _options(self, layout: str, generator: str, summaries: bool) -> _Options:
        settings, columns = self.settings, self.propagator.columns
        # A power of two and the padding, so that few sizes of filter need a program of their own.
        capacity = (1 << (settings.n - 1).bit_length()) + 16 if settings.n > 256 else 272
        nbytes = 2 * columns * capacity * settings.dtype.itemsize
        resident = layout == "gpu" and nbytes <= _RESIDENT_BYTES
        # A CPU has one program for all uses. On a GPU, what is left out frees registers.
        moments = summaries or layout != "gpu"
        return _Options(
            tuned_as="filtering/short_series" if settings.n <= _SHORT else "filtering/series",
            generator=generator,
            scheme=self._scheme,
            resident=capacity if resident else 0,
            space="local" if resident else "global",
            moments=moments,
            quantiles=moments and bool(settings.quantiles),
            conditional=settings.conditional,
        )

    def make_pacer(self) -> LaunchPacer:
        model = self.propagator.model
        selections = len(self.settings.quantiles or ()) * model.n_states
        overhead = _STEP_NANOSECONDS * (1 + selections)
        nanoseconds = self.settings.n * (model.cost + 8 * selections) + overhead
        return LaunchPacer(1e-9 * nanoseconds / self._split.cores(1), model.cost_is_known)

    def relative_time(self, filters: int) -> float:
        return super().relative_time(filters) * self._split.cores(1) / self._split.cores(filters)

    def most_steps_in_memory(self, filters: int) -> int:
        most, settings = _MOST_RECORDS // filters, self.settings
        if settings.genealogy:
            # Backward sampling takes 8 bytes for each particle, in one buffer too.
            particle_bytes = max(self.propagator.columns * settings.dtype.itemsize, 8)
            most = min(most, _MOST_KEPT_BYTES // (filters * settings.n * particle_bytes))
        return most

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        settings, propagator, engine = self.settings, self.propagator, segment.engine_at(segment.t)
        n, dtype, columns = settings.n, settings.dtype, propagator.columns
        filters, steps = segment.filters, segment.steps
        kept = steps if segment.store_history else 1
        quantiles = (settings.quantiles or ()) if segment.summaries else ()
        summarised, levels = columns if segment.summaries else 0, len(quantiles)
        record = record_dtype(dtype, summarised, (levels, propagator.model.n_states))
        blocks = blocks_for_points(self._scheme, n)
        with Call(queue=self.queue) as call:
            resamplings = 1 if segment.members else steps if settings.threshold else 0
            draws = engine.draws(call, filters, resamplings * blocks)
            data = self.upload(call, segment)
            particles = propagator.allocate(call, n, filters * kept)
            log_weights = call.empty(filters * kept * n, dtype)
            ancestors = call.empty(filters * kept * n, INT32)
            records = call.empty(filters * steps, record)
            parents, split = last.parents if last else NO_PARENTS, self._split
            chunks = split.chunks(filters, steps)
            # The layout may have been changed since the split was chosen.
            if chunks > 1 and call.layout("filtering/series", n) != "cpu":
                chunks = 1
            member = segment.members.start + 1 if segment.members else 0
            fractions = call.send(as_fractions(quantiles)) if quantiles else NULL
            out = _Generations(n, particles.pitch, kept, particles.values, log_weights, ancestors)
            call.launch(
                self._pipeline(call, engine.indexed, segment.summaries),
                Grid(filters, n, work=0, size=n, columns=split.parts, chunks=chunks),
                data=data,
                span=_Span(segment.key, member, segment.t, steps, segment.on_vanishing.stop_status),
                parents=parents,
                out=out,
                records=_Records(
                    record.itemsize, steps, records, summarised, split.parts, fractions, levels
                ),
                weights=Rows(call.empty(filters * n, dtype), filters, n, "linear"),
                draws=draws,
                resampling=_Resampling(ess_threshold_bits(self.least_ess, n), blocks),
                sharing=split.sharing(call, filters, chunks),
            )
            fetched = call.fetch_later(records, filters * steps).reshape(filters, steps)
            reports = call.fetch_later(data.report, filters * REPORT_WORDS).reshape(filters, -1)
            final = None
            if segment.fetch_final and kept == 1:
                final = HostGeneration(
                    call.fetch_later(particles.values, filters * columns * particles.pitch),
                    call.fetch_later(log_weights, filters * n),
                )
        strides = Strides(kept, steps * record.itemsize)
        first_record = records.skip(steps - kept)
        first = Parents(particles, ancestors, first_record, log_weights, True, strides)
        return StepperOutput(_Consecutive(first, n), fetched, reports, final)
