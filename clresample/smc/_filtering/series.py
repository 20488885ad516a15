"""One launch for many steps of many filters."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import pyopencl as cl

from ..._primitives.quantiles import as_fractions
from ..._primitives.rows import Rows
from ..._resampling.classical import blocks_for_points
from ..._resampling.scheme import traits
from ..._runtime.arrays import INT32, NULL
from ..._runtime.call import Call
from ..._runtime.declarations import C_NAMES
from ..._runtime.hardware import is_cpu, work_groups_to_fill
from ..._runtime.plans import Grid, Pipeline
from .._compiler.compiled import compile_model
from .._models.device_data import Data
from .._models.pace import Pace
from .._models.propagator import NO_PARENTS, Parents, Particles, Strides
from .._models.reports import REPORT_WORDS
from .local import require_room_for_genealogy
from .records import record_dtype, soft_least_ess
from .sharing import Split, can_share
from .stepper import Fetched, Generation, Segment, Settings, Stepper, StepRecords

_STEP_NANOSECONDS = 1000  # what a step costs whatever its size
_MOST_RECORDS = 2**18  # in one launch
_MOST_KEPT_BYTES = 2**25  # of the generations of one launch, which share a buffer
# The `Compiled.cost` that one work-group gets through while the host launches a step's kernels.
_WORTH_ON_A_CPU, _WORTH_ON_A_GPU = 15 * 10**4, 3 * 10**4
_SHORT = 320  # particles, which a GPU's narrowest work-group holds in one tile
_MOST_PARTICLES = 2**17
_RESIDENT_BYTES = 7 * 1024  # of local memory, for two generations of particles


def suits(settings: Settings, queue: cl.CommandQueue, filters: int) -> bool:
    """Whether such filters run best with many steps in a launch."""
    if settings.in_place or settings.one_stage or not traits(settings.scheme).sorted_points:
        return False
    model = compile_model(settings.model._description, C_NAMES[settings.dtype])
    idle = max(1 - filters / work_groups_to_fill(queue.device), 0)
    worth = _WORTH_ON_A_CPU if is_cpu(queue.device) else _WORTH_ON_A_GPU
    small = settings.n <= _MOST_PARTICLES and settings.n * model.cost * idle <= worth
    return small or can_share(settings, model, queue)


class _Consecutive:
    """Generations that follow each other in memory. A long series makes only those that it uses."""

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
        own, weights = (
            Particles(values.skip(k * columns * pitch), pitch, columns),
            log_weights.skip(k * n),
        )
        parents = Parents(own, ancestors.skip(k * n), records.skip(k), weights, True, strides)
        return Generation(own, weights, parents)


class SeriesStepper(Stepper):
    """Launches kernels/filtering/series.cl.mako."""

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, generator: str = "philox"
    ) -> None:
        self._scheme = str(traits(settings.scheme).sorted_points)
        self._generator = generator
        self._pipelines: dict[object, Pipeline] = {}
        self.side_by_side = work_groups_to_fill(queue.device)
        super().__init__(settings, queue)

    @functools.cached_property
    def _split(self) -> Split:
        return Split(self.settings, self.propagator.model, self.queue)

    def build(self, call: Call) -> None:
        call.build(
            self._pipeline(call, self._generator, True, False),
            Grid(1, self.settings.n, 0, self.settings.n),
        )

    def _pipeline(self, call: Call, generator: str, summaries: bool, conditional: bool) -> Pipeline:
        request = (
            call.layout("filtering/series", self.settings.n),
            generator,
            summaries,
            conditional,
        )
        if request not in self._pipelines:
            self._pipelines[request] = self._specialised(*request)
        return self._pipelines[request]

    def _specialised(
        self, layout: str, generator: str, summaries: bool, conditional: bool
    ) -> Pipeline:
        settings, columns = self.settings, self.propagator.columns
        # A power of two and the padding, so that few sizes of filter need a program of their own.
        capacity = (1 << (settings.n - 1).bit_length()) + 16 if settings.n > 256 else 272
        fits = 2 * columns * capacity * settings.dtype.itemsize <= _RESIDENT_BYTES
        on_gpu = layout == "gpu"
        resident = fits and on_gpu
        # A CPU has one program for all uses. On a GPU, what is left out frees registers.
        summaries, conditional = summaries or not on_gpu, conditional or not on_gpu
        return self.propagator.pipeline(
            "filtering/series",
            tuned_as="filtering/short_series" if settings.n <= _SHORT else "filtering/series",
            generator=generator,
            scheme=self._scheme,
            resident=capacity * resident,
            space="local" if resident else "global",
            summaries=("quantiles" if settings.quantiles else "moments") if summaries else None,
            conditional=conditional,
        )

    def first_pace(self) -> Pace:
        model = self.propagator.model
        selections = len(self.settings.quantiles or ()) * model.n_states
        each = self.settings.n * (model.cost + 8 * selections) + _STEP_NANOSECONDS * (
            1 + selections
        )
        return Pace(1e-9 * each / self._split.cores(1), model.cost_is_known)

    def rounds(self, filters: int) -> float:
        return super().rounds(filters) * self._split.cores(1) / self._split.cores(filters)

    def most_steps(self, filters: int) -> int:
        most, settings = _MOST_RECORDS // filters, self.settings
        if settings.genealogy:
            # Backward sampling takes 8 bytes for each particle, in one buffer too.
            each = max(self.propagator.columns * settings.dtype.itemsize, 8)
            most = min(most, _MOST_KEPT_BYTES // (filters * settings.n * each))
        return most

    def expect(self, steps: int) -> None:
        require_room_for_genealogy(self, steps)

    def advance(self, last: Generation | None, segment: Segment) -> StepRecords:
        settings, propagator, engine = self.settings, self.propagator, segment.engine_at(segment.t)
        n, dtype, columns = settings.n, settings.dtype, propagator.columns
        filters, steps = segment.filters, segment.steps
        kept = steps if segment.keeps else 1
        quantiles = (settings.quantiles or ()) if segment.summaries else ()
        record = record_dtype(
            dtype, columns * segment.summaries, (len(quantiles), propagator.model.n_states)
        )
        blocks = blocks_for_points(self._scheme, n)
        with Call(queue=self.queue) as call:
            for_steps = 1 if segment.members else steps if settings.threshold else 0
            draws = engine.draws(call, filters, for_steps * blocks)
            data = Data.upload(
                call, segment.y, segment.inputs, segment.values, propagator.parameters, filters
            )
            particles = propagator.allocate(call, n, filters * kept)
            log_weights, ancestors = (
                call.empty(filters * kept * n, dtype),
                call.empty(filters * kept * n, INT32),
            )
            records = call.empty(filters * steps, record)
            parents, split = last.parents if last else NO_PARENTS, self._split
            chunks = split.chunks(filters, steps)
            if chunks > 1 and call.layout("filtering/series", n) != "cpu":  # it has been changed
                chunks = 1
            call.launch(
                self._pipeline(
                    call, engine.indexed, segment.summaries, segment.references is not None
                ),
                Grid(filters, n, work=0, size=n, columns=split.parts, chunks=chunks),
                sharing=split.sharing(call, filters, chunks),
                parts=split.parts,
                data=data,
                key=segment.key,
                member=segment.members.start + 1 if segment.members else 0,
                t=segment.t,
                steps=steps,
                weights=Rows(call.empty(filters * n, dtype), filters, n, "linear"),
                draws=draws,
                blocks=blocks,
                least_ess=soft_least_ess(self.least_ess, n),
                parents=parents,
                n=n,
                pitch=particles.pitch,
                kept=kept,
                particles=particles.values,
                log_weights=log_weights,
                all_ancestors=ancestors,
                record_size=record.itemsize,
                records=records,
                references=NULL if segment.references is None else call.send(segment.references),
                summarised=columns * segment.summaries,
                fractions=call.send(as_fractions(quantiles)) if quantiles else NULL,
                n_quantiles=len(quantiles),
            )
            fetched = call.fetch_later(records, filters * steps)
            reports = call.fetch_later(data.report, filters * REPORT_WORDS)
            on_host = None
            if segment.ends and kept == 1:
                on_host = Fetched(
                    call.fetch_later(particles.values, filters * columns * particles.pitch),
                    call.fetch_later(log_weights, filters * n),
                )
        strides = Strides(kept, steps * record.itemsize)
        first = Parents(
            particles, ancestors, records.skip(steps - kept), log_weights, True, strides
        )
        generations = _Consecutive(first, n)
        return StepRecords(
            generations, fetched.reshape(filters, steps), reports.reshape(filters, -1), on_host
        )
