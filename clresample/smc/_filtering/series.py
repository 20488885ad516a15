"""The fused stepper, which takes many filters through many steps in one launch."""

from __future__ import annotations

import functools
from typing import NamedTuple

import pyopencl as cl

from ..._resampling.scheme import traits
from ..._runtime.call import Call
from ..._runtime.declarations import C_NAMES
from ..._runtime.hardware import is_cpu, multiprocessors, work_groups_to_fill
from ..._runtime.plans import Grid, Pipeline
from ..._runtime.quirks.direct import LEAST_STACK_BYTES
from ..._runtime.staging import Landing
from .._compiler.compiled import compile_model
from .._compiler.step import Purpose
from .._models.pace import LaunchPacer
from .._models.propagator import NO_PARENTS
from .._models.substeps import packed_inputs
from .series_launch import SeriesLaunch
from .sharing import CoreSplit, can_share_cores
from .stepper import MOST_RECORDS, Generation, Segment, Settings, Stepper, StepperOutput

_STEP_NANOSECONDS = 1000  # what a step costs whatever its size
_MOST_KEPT_BYTES = 2**25  # of the generations of one launch, which share a buffer
# How much `CompiledModel.cost` a work-group does while the host launches the kernels of one step.
_WORTH_ON_A_CPU, _WORTH_ON_A_GPU = 15 * 10**4, 6 * 10**4
_SHORT = 320  # particles, which a GPU's narrowest work-group holds in one tile
_NARROWEST = 64  # work-items in that work-group
_WIDE_SHORT = 256  # particles, up to which a wide work-group has no more work-items than that
# A wide work-group is reckoned to take a step so many times as fast. Up to `_WIDE_ENOUGH`, each of
# its work-items has one particle, so that spreading them over the card would save little.
_WIDE_GAIN, _WIDE_ENOUGH = 3, 512
# Above this cost, a model runs faster in a kernel of its own even if the filters fill a GPU.
_HEAVY = 200
_MOST_PARTICLES = 2**17
# Launches are kept for so many shapes. A larger one gains nothing, and returns its memory.
_MOST_SHAPES, _MOST_PREPARED_BYTES = 4, 2**18
_RESIDENT_BYTES = 7 * 1024  # of local memory, for two generations of particles


def use_fused_kernel(settings: Settings, queue: cl.CommandQueue, filters: int) -> bool:
    """Whether to run these filters by the kernel that takes many steps in one launch.

    It has to support them, and be likely to beat separate launches for each step.
    """
    is_plain = not (settings.in_place or settings.one_stage or settings.by_blocks)
    if not is_plain or not traits(settings.scheme).sorted_points:
        return False
    model = compile_model(settings.description, C_NAMES[settings.dtype])
    device, n = queue.device, settings.n
    slots, worth = (
        work_groups_to_fill(device),
        _WORTH_ON_A_CPU if is_cpu(device) else _WORTH_ON_A_GPU,
    )
    if _is_wide(device, n, filters):
        if n <= _WIDE_ENOUGH:
            return True
        slots, worth = multiprocessors(device), _WIDE_GAIN * worth
    elif model.cost > _HEAVY and not is_cpu(device):
        return n * model.cost <= worth
    small = n <= _MOST_PARTICLES and n * model.cost * max(1 - filters / slots, 0) <= worth
    return small or can_share_cores(settings, model, queue)


def _is_wide(device: cl.Device, n: int, filters: int) -> bool:
    """Whether each filter gets a wide work-group, since it has a GPU's multiprocessor to itself."""
    return not is_cpu(device) and n > _NARROWEST and filters <= multiprocessors(device)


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
    wide: bool  # whether a work-group has a GPU's multiprocessor to itself


class SeriesStepper(Stepper):
    """Advances filters through many steps in one launch, by kernels/filtering/series.cl.mako."""

    def __init__(
        self, settings: Settings, queue: cl.CommandQueue, generator: str = "philox"
    ) -> None:
        self._scheme = str(traits(settings.scheme).sorted_points)
        self._generator = generator
        self._pipelines: dict[object, Pipeline] = {}
        # By the shape of a segment, up to two launches that take turns, with the older first.
        self._prepared: dict[object, tuple[SeriesLaunch, ...]] = {}
        self._landing = Landing()
        self.concurrent_filters = work_groups_to_fill(queue.device)
        self._most_wide = multiprocessors(queue.device) * _is_wide(queue.device, settings.n, 1)
        super().__init__(settings, queue)
        model = self.propagator.model
        stack_bytes = model.stack_bytes + model.strip * max(
            model.bytes_in_strip.values(), default=0
        )
        self._may_run_here = not model.any_builtins and stack_bytes < LEAST_STACK_BYTES // 4

    @functools.cached_property
    def _split(self) -> CoreSplit:
        return CoreSplit(self.settings, self.propagator.model, self.queue)

    def build(self, call: Call) -> None:
        grid = Grid(1, self.settings.n, 0, self.settings.n)
        call.build(self._pipeline(call, self._generator, summaries=True, filters=1), grid)

    def _pipeline(self, call: Call, generator: str, summaries: bool, filters: int) -> Pipeline:
        """Return the many-step kernel, specialised for the device and these options."""
        layout = call.layout("filtering/series", self.settings.n)
        request = layout, generator, summaries, layout == "gpu" and filters <= self._most_wide
        if request not in self._pipelines:
            options = self._options(*request)._asdict()
            kernels = self.propagator.pipeline("filtering/series", Purpose.FILTER, **options)
            self._pipelines[request] = kernels
        return self._pipelines[request]

    def _options(self, layout: str, generator: str, summaries: bool, wide: bool) -> _Options:
        settings, columns = self.settings, self.propagator.columns
        # A power of two and the padding, so that few sizes of filter need a program of their own.
        capacity = (1 << (settings.n - 1).bit_length()) + 16 if settings.n > 256 else 272
        nbytes = 2 * columns * capacity * settings.dtype.itemsize
        resident = layout == "gpu" and nbytes <= _RESIDENT_BYTES
        # A CPU has one program for all uses. On a GPU, what is left out frees registers.
        moments = summaries or layout != "gpu"
        name = "short_series" if settings.n <= (_WIDE_SHORT if wide else _SHORT) else "series"
        return _Options(
            tuned_as=f"filtering/wide_{name}" if wide else f"filtering/{name}",
            generator=generator,
            scheme=self._scheme,
            resident=capacity if resident else 0,
            space="local" if resident else "global",
            moments=moments,
            quantiles=moments and bool(settings.quantiles),
            conditional=settings.conditional,
            wide=wide,
        )

    def make_pacer(self) -> LaunchPacer:
        model = self.propagator.model
        selections = len(self.settings.quantiles or ()) * model.n_states
        overhead = _STEP_NANOSECONDS * (1 + selections)
        nanoseconds = self.settings.n * (model.cost + 8 * selections) + overhead
        return LaunchPacer(1e-9 * nanoseconds / self._split.cores(1), model.cost_is_known)

    def relative_time(self, filters: int) -> float:
        if filters == 1:
            return 1
        rounds = super().relative_time(filters)
        if self._most_wide:
            return 1 if filters <= self._most_wide else _WIDE_GAIN * rounds
        return rounds * self._split.cores(1) / self._split.cores(filters)

    def most_steps_in_memory(self, filters: int) -> int:
        most, settings = MOST_RECORDS // filters, self.settings
        if settings.genealogy:
            # Backward sampling takes 8 bytes for each particle, in one buffer too.
            particle_bytes = max(self.propagator.columns * settings.dtype.itemsize, 8)
            most = min(most, _MOST_KEPT_BYTES // (filters * settings.n * particle_bytes))
        return most

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        engine = segment.engine_at(segment.t)
        if segment.substeps:
            segment = segment._replace(inputs=packed_inputs(segment.inputs, segment.substeps))
        with Call(queue=self.queue) as call:
            call.may_run_here = self._may_run_here
            sizes = segment.members and len(segment.members), segment.y.shape, segment.inputs.shape
            outputs = segment.summaries, segment.store_history, segment.fetch_final
            shape = sizes, outputs, engine.indexed, call.settings
            # The launches go back only after a wait, so an interrupted one is never used again.
            prepared = self._prepared.pop(shape, ())
            if prepared and prepared[0].is_free:
                launch, others = prepared[0], prepared[1:]
            else:
                kernels = self._pipeline(call, engine.indexed, segment.summaries, segment.filters)
                launch = SeriesLaunch(call, self, kernels, self._split, segment, self._landing)
                others = prepared[-1:]
            output = launch.run(call, last.parents if last else NO_PARENTS, segment, engine)
        if launch.nbytes <= _MOST_PREPARED_BYTES:
            if len(self._prepared) >= _MOST_SHAPES:
                self._prepared.clear()
            self._prepared[shape] = (*others, launch)
        return output
