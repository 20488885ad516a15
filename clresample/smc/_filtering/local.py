"""The steps of a filter or a batch on one device, with a few launches for each."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyopencl as cl

from ..._ancestry.offspring import write_permuted
from ..._primitives.ordinals import to_ordinal
from ..._primitives.quantiles import Tables, as_fractions, select
from ..._primitives.rows import Rows
from ..._primitives.weights import Weights
from ..._resampling.scheme import Job, Refusal, Request, adapt, draw, stage_count, traits
from ..._runtime.arrays import FLOAT64, INT32, NULL, UINT64, View
from ..._runtime.call import Call
from ..._runtime.plans import Grid, pipeline
from .._models.device_data import DeviceData
from .._models.propagator import NO_PARENTS, Parents, StepArguments, Strides
from .._models.reports import REPORT_WORDS
from .records import SummaryKernels, record_dtype
from .stepper import Generation, Segment, Settings, Stepper, StepperOutput


def require_room_for_genealogy(stepper: Stepper, steps: int) -> None:
    settings, device = stepper.settings, stepper.queue.device
    each = settings.n * (
        INT32.itemsize + (stepper.propagator.columns + 1) * settings.dtype.itemsize
    )
    if settings.genealogy and steps * each > device.global_mem_size:
        raise MemoryError(
            f"The genealogy of {steps:,} steps would take {steps * each:,} bytes, and "
            f"{device.name} has {device.global_mem_size:,}. Use fewer particles or steps."
        )


class LocalStepper(Stepper):
    """It serves every scheme and size."""

    def __init__(self, settings: Settings, queue: cl.CommandQueue) -> None:
        own = traits(settings.scheme)
        if settings.one_stage and not own.single_stages:
            raise ValueError("one_stage is for the butterfly. Pass scheme='butterfly'.")
        if settings.in_place and (settings.one_stage or not own.permutable):
            raise ValueError(
                "With Augmented or one_stage a survivor cannot keep its own slot, whose weight may "
                "differ. Pass in_place=False."
            )
        super().__init__(settings, queue)
        self.n, self.dtype, self.threshold = settings.n, settings.dtype, settings.threshold
        self.overwrites = settings.in_place and not settings.genealogy
        every_stage = own.equalises and self.threshold == 1 and not settings.one_stage
        # A complete scheme is given linear weights, on a scale of the filter's own.
        self.complete = own.scale_free and (every_stage or not own.staged)
        self.stages = stage_count(settings.scheme, self.n) if self.complete else 1

    def check_length(self, steps: int) -> None:
        require_room_for_genealogy(self, steps)

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        propagator, count, filters = self.propagator, segment.steps, segment.filters
        levels = len(self.settings.quantiles or ()) * segment.summaries
        record = record_dtype(self.dtype, propagator.columns, (levels, propagator.model.n_states))
        generations: list[Generation] = []
        with Call(queue=self.queue) as call:
            data = DeviceData.upload(
                call, segment.y, segment.inputs, segment.values, propagator.parameters, filters
            )
            records, seconds = (
                call.empty(count * filters, record),
                self.pacer.seconds_each * filters,
            )
            first = StepArguments(segment.key, segment.t, data, seconds, segment.members)
            for k, step in enumerate(propagator.steps(first, count)):
                parents = last.parents if last else NO_PARENTS
                last = self._step(call, parents, step, segment, records.skip(k * filters))
                generations = [*generations, last] if segment.store_history else [last]
            fetched = call.fetch_later(records, count * filters)
            reports = call.fetch_later(data.report, filters * REPORT_WORDS)
        by_filter = fetched.reshape(count, filters).T
        return StepperOutput(generations, by_filter, reports.reshape(filters, -1))

    def _step(
        self, call: Call, parents: Parents, step: StepArguments, segment: Segment, records: View
    ) -> Generation:
        settings, filters = self.settings, segment.filters
        if self.overwrites and step.t:
            particles, parents = parents.particles, self._replace_dead(call, parents, filters)
        else:
            particles = self.propagator.allocate(call, self.n, filters)
        log_weights = carried = self.propagator.move(call, step, self.n, parents, particles)
        rows, ancestors = Rows(log_weights, filters, self.n, "log"), NULL
        summary = SummaryKernels.of(
            call, particles, rows, self.least_ess, records, segment.summaries
        )
        points = traits(settings.scheme).sorted_points
        # The first way gives no ancestors to a row that is even enough, and `permute` needs some.
        if points and self.threshold and not settings.in_place:
            ancestors = summary.write_and_resample(call, points, segment.engine_at(step.t))
        else:
            uneven = summary.write(call)
            if self.threshold:
                ancestors, carried = self._resample(call, segment, step.t, summary, uneven)
        if settings.quantiles and segment.summaries:
            self._find_quantiles(call, summary, settings.quantiles)
        strides = Strides(1, records.dtype.itemsize)
        parents = Parents(particles, ancestors, records, carried, self.complete, strides)
        return Generation(particles, log_weights, parents)

    def _find_quantiles(
        self, call: Call, summary: SummaryKernels, levels: tuple[float, ...]
    ) -> None:
        linear, each = summary.weights, self.propagator.model.n_states
        states = Rows(summary.particles, linear.n_rows * each, self.n, "signed")
        ones = call.send(np.full(linear.n_rows, to_ordinal(1.0, self.dtype, log=False), UINT64))
        tables = Tables(
            each, summary.columns * summary.pitch, summary.record_size // self.dtype.itemsize
        )
        out, fractions = summary.records.member("quantiles"), call.send(as_fractions(levels))
        select(call, states, summary.pitch, linear, ones, fractions, len(levels), out, tables)

    def _resample(
        self, call: Call, segment: Segment, t: int, summary: SummaryKernels, uneven: View
    ) -> tuple[View, View]:
        """Return the ancestors, and the log-weights that the offspring carry."""
        settings, n, filters = self.settings, self.n, summary.weights.n_rows
        engine = segment.engine_at(t)
        ancestors, carried, records = (
            call.empty(filters * n, INT32),
            summary.log_weights,
            summary.records,
        )
        if self.complete:
            weights = Weights(summary.weights._replace(mask=uneven if self.threshold < 1 else NULL))
            refusal = draw(settings.scheme, Job(call, weights, n, engine, ancestors)).refusal
        else:
            job = Job(call, Weights(Rows(carried, filters, n, "log")), n, engine, ancestors)
            turn = t if settings.one_stage else None
            request = Request(self.threshold, call.empty(filters, FLOAT64), records, turn)
            carried = call.empty(filters * n, self.dtype)
            adapted = adapt(settings.scheme, job, request, carried, records.member("stages"))
            refusal = adapted.refusal
            if settings.one_stage:
                radix = adapted.test.levels.radices[0]
                ancestors, carried = self._interleave(call, summary, radix, ancestors, carried)
        if refusal:
            call.check(refusal.status, filters, partial(_refused, refusal, t, segment))
        if settings.in_place:
            write_permuted(call, Rows(ancestors, filters, n, "integer"), ancestors)
        return ancestors, carried

    def _interleave(
        self, call: Call, summary: SummaryKernels, radix: int, ancestors: View, log_weights: View
    ) -> tuple[View, View]:
        """Reorder the offspring, so that each group of the next stage draws on all these."""
        filters = summary.weights.n_rows
        new_ancestors = call.empty(filters * self.n, INT32)
        new_weights = call.empty(filters * self.n, self.dtype)
        call.launch(
            pipeline("filtering/arrange", "interleave", real=self.propagator.real),
            Grid(filters, self.n, work=4 * self.n),
            records=summary.records,
            record_size=summary.record_size,
            n=self.n,
            radix=radix,
            ancestors=ancestors,
            weights=log_weights,
            new_ancestors=new_ancestors,
            new_weights=new_weights,
        )
        return new_ancestors, new_weights

    def _replace_dead(self, call: Call, parents: Parents, filters: int) -> Parents:
        """Gather in place, after which each particle is its own parent."""
        if parents.ancestors is not NULL:
            call.launch(
                pipeline("filtering/arrange", "replace", real=self.propagator.real),
                Grid(filters, self.n, work=4 * self.n),
                records=parents.record,
                record_size=parents.strides.record_bytes,
                n=self.n,
                ancestors=parents.ancestors,
                values=parents.particles.values,
                pitch=parents.particles.pitch,
                columns=parents.particles.columns,
            )
        return parents._replace(ancestors=NULL)


def _refused(refusal: Refusal, t: int, segment: Segment, row: int) -> ValueError:
    member = segment.member(row)
    return member.error(ValueError, f"At time step {t}{member.phrase}: {refusal.explain(row)}", t)
