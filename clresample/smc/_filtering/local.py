"""The steps of a filter or a batch on one device, with a few launches for each."""

from __future__ import annotations

from collections.abc import Callable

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
from ..._runtime.hardware import is_cpu, work_groups_to_fill
from ..._runtime.plans import Grid, pipeline
from ..._runtime.queues import runtime_for
from .._models.propagator import NO_PARENTS, Parents, StepArguments, Strides
from .._models.reports import REPORT_WORDS
from .records import SummaryKernels, record_dtype
from .stepper import MOST_RECORDS, Generation, Segment, Settings, Stepper, StepperOutput

_GROUP_SIZE = 256  # the usual number of work-items in a GPU's work-group
_WORKING_COLUMNS = 9  # the most that weights, ancestors and a scheme take beside three generations


class LocalStepper(Stepper):
    """Advances filters on one device by a few launches for each step, for any scheme and size."""

    rows_each = 1  # of weights, that a filter has

    def __init__(self, settings: Settings, queue: cl.CommandQueue) -> None:
        scheme = traits(settings.scheme)
        if settings.one_stage and not scheme.single_stages:
            raise ValueError("one_stage is for the butterfly. Pass scheme='butterfly'.")
        if settings.in_place and (settings.one_stage or not scheme.permutable):
            raise ValueError(
                "With Augmented or one_stage a survivor cannot keep its own slot, whose weight may "
                "differ. Pass in_place=False."
            )
        if not is_cpu(queue.device):
            work_items = _GROUP_SIZE * work_groups_to_fill(queue.device)
            self.concurrent_filters = max(work_items // settings.n, 1)
        super().__init__(settings, queue)
        self.n, self.dtype, self.threshold = settings.n, settings.dtype, settings.threshold
        self.overwrites = settings.in_place and not settings.genealogy
        every_stage = scheme.equalises and self.threshold == 1 and not settings.one_stage
        # A complete scheme leaves equal weights. It is given linear ones, scaled to a maximum of 1.
        self.complete = scheme.scale_free and (every_stage or not scheme.staged)
        self.stages = stage_count(settings.scheme, self.n) if self.complete else 1

    def most_steps_in_memory(self, filters: int) -> int:
        """Return how many steps fit in memory. Most steps reuse the buffers of earlier ones."""
        settings, runtime = self.settings, runtime_for(self.queue)
        columns = 3 * self.propagator.columns + _WORKING_COLUMNS * self.rows_each
        fits_pool = filters * self.n * columns * self.dtype.itemsize <= runtime.pool.limit
        holds_buffers = settings.genealogy or traits(settings.scheme).refuses
        if fits_pool and runtime.in_order and not holds_buffers:
            return MOST_RECORDS // (filters * self.rows_each)
        return super().most_steps_in_memory(filters)

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        propagator, count, filters = self.propagator, segment.steps, segment.filters
        levels = len(self.settings.quantiles or ()) * segment.summaries
        record = record_dtype(self.dtype, propagator.columns, (levels, propagator.model.n_states))
        generations: list[Generation] = []
        with Call(queue=self.queue) as call:
            data = self.upload(call, segment)
            records = call.empty(count * filters, record)
            seconds = self.pacer.seconds_each * self.relative_time(filters)
            first = StepArguments(segment.key, segment.t, data, seconds, segment.members)
            find_quantiles = self._quantile_finder(call, filters) if levels else None
            for k, step in enumerate(propagator.steps(first, count, segment.costs())):
                parents, own = last.parents if last else NO_PARENTS, records.skip(k * filters)
                last = self._step(call, parents, step, segment, own, find_quantiles)
                generations = [*generations, last] if segment.store_history else [last]
            fetched = call.fetch_later(records, count * filters)
            reports = call.fetch_later(data.report, filters * REPORT_WORDS)
        by_filter = fetched.reshape(count, filters).T
        return StepperOutput(generations, by_filter, reports.reshape(filters, -1))

    def _step(
        self,
        call: Call,
        parents: Parents,
        step: StepArguments,
        segment: Segment,
        records: View,
        find_quantiles: Callable[[SummaryKernels], None] | None,
    ) -> Generation:
        """Enqueue one time step: move and weigh the particles, summarise them, and resample."""
        settings, filters, summarise = self.settings, segment.filters, segment.summaries
        if self.overwrites and step.t:
            particles, parents = parents.particles, self._replace_dead(call, parents, filters)
        else:
            particles = self.propagator.allocate(call, self.n, filters)
        log_weights = carried = self.propagator.move(call, step, self.n, parents, particles)
        rows, ancestors = Rows(log_weights, filters, self.n, "log"), NULL
        summary = SummaryKernels.of(call, particles, rows, self.least_ess, records, summarise)
        points = traits(settings.scheme).sorted_points
        # `write_and_resample` gives no ancestors to a row above the ESS threshold, and `in_place`
        # needs some to permute.
        if points and self.threshold and not settings.in_place:
            ancestors = summary.write_and_resample(call, points, segment.engine_at(step.t))
        else:
            uneven = summary.write(call)
            if self.threshold:
                ancestors, carried = self._resample(call, segment, step.t, summary, uneven)
        if find_quantiles:
            find_quantiles(summary)
        strides = Strides(1, records.dtype.itemsize)
        parents = Parents(particles, ancestors, records, carried, self.complete, strides)
        return Generation(particles, log_weights, parents)

    def _quantile_finder(self, call: Call, filters: int) -> Callable[[SummaryKernels], None]:
        """Return a function that enqueues each state's weighted quantiles into a step's record."""
        levels, n_states = self.settings.quantiles or (), self.propagator.model.n_states
        ones = call.send(np.full(filters, to_ordinal(1.0, self.dtype, log=False), UINT64))
        fractions = call.send(as_fractions(levels))

        def find(summary: SummaryKernels) -> None:
            states = Rows(summary.particles, filters * n_states, self.n, "signed")
            record_length = summary.record_size // self.dtype.itemsize
            tables = Tables(n_states, summary.columns * summary.pitch, record_length)
            linear, out = summary.weights, summary.records.member("quantiles")
            select(call, states, summary.pitch, linear, ones, fractions, len(levels), out, tables)

        return find

    def _resample(
        self, call: Call, segment: Segment, t: int, summary: SummaryKernels, uneven: View
    ) -> tuple[View, View]:
        """Resample by any scheme. Return the ancestors, and the offspring's log-weights.

        `uneven` is the mask of the filters whose ESS is below the threshold.
        """
        settings, n, filters = self.settings, self.n, summary.weights.n_rows
        engine, ancestors = segment.engine_at(t), call.empty(filters * n, INT32)
        carried, records = summary.log_weights, summary.records
        if self.complete:
            weights = Weights(summary.weights._replace(mask=uneven if self.threshold < 1 else NULL))
            refusal = draw(settings.scheme, Job(call, weights, n, engine, ancestors)).refusal
        else:
            job = Job(call, Weights(Rows(carried, filters, n, "log")), n, engine, ancestors)
            stage_index = t if settings.one_stage else None
            ess, carried = call.empty(filters, FLOAT64), call.empty(filters * n, self.dtype)
            stages = records.member("stages")
            request = Request(self.threshold, carried, stages, ess, records, stage_index)
            adapted = adapt(settings.scheme, job, request)
            refusal = adapted.refusal
            if settings.one_stage:
                radix = adapted.radices[0]
                ancestors, carried = self._interleave(call, summary, radix, ancestors, carried)
        self._check_refusal(call, refusal, t, segment)
        if settings.in_place:
            write_permuted(call, Rows(ancestors, filters, n, "integer"), ancestors)
        return ancestors, carried

    def _check_refusal(self, call: Call, refusal: Refusal | None, t: int, segment: Segment) -> None:
        """Have the call raise if the scheme refuses some weights, naming the step and filter."""
        if refusal is None:
            return

        def error(row: int) -> ValueError:
            member, cause = segment.member(row // self.rows_each), refusal.explain(row)
            return member.error(ValueError, f"At time step {t}{member.phrase}: {cause}", t)

        call.check(refusal.status, segment.filters * self.rows_each, error)

    def _interleave(
        self, call: Call, summary: SummaryKernels, radix: int, ancestors: View, log_weights: View
    ) -> tuple[View, View]:
        """Reorder the offspring, so that the next butterfly stage mixes this stage's groups."""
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
        """Copy surviving particles over those with no offspring, which is resampling in place."""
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
