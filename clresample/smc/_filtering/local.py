"""The steps of a filter on one device, with a few launches for each."""

from __future__ import annotations

import numpy as np
import pyopencl as cl

from ..._ancestry.offspring import write_permuted
from ..._primitives.ordinals import to_ordinal
from ..._primitives.quantiles import as_fractions, select
from ..._primitives.rows import Rows
from ..._primitives.weights import Weights
from ..._resampling.scheme import Job, Request, adapt, draw, stage_count, traits
from ..._runtime.arrays import FLOAT64, INT32, NULL, UINT64, View
from ..._runtime.call import Call
from ..._runtime.plans import Grid, pipeline
from ...random._engine import Engine
from .._models.device_data import Data
from .._models.propagator import NO_PARENTS, Parents, Particles, Step
from .._models.reports import REPORT_WORDS
from .records import record_dtype, summarise
from .stepper import Generation, Segment, Settings, Stepper, StepRecords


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

    def expect(self, steps: int) -> None:
        require_room_for_genealogy(self, steps)

    def advance(self, last: Generation | None, segment: Segment) -> StepRecords:
        propagator, count = self.propagator, segment.steps
        levels = len(self.settings.quantiles or ()) * segment.summaries
        record = record_dtype(self.dtype, propagator.columns, (levels, propagator.model.n_states))
        generations: list[Generation] = []
        with Call(queue=self.queue) as call:
            data = Data.upload(
                call, segment.y, segment.inputs, segment.values, propagator.parameters, 1
            )
            records = call.empty(count, record)
            steps = propagator.steps(segment.key, segment.t, data, count, self.pace.seconds_each)
            for k, step in enumerate(steps):
                parents = last.parents if last else NO_PARENTS
                last = self._step(call, parents, step, segment, records.skip(k))
                generations = [*generations, last] if self.settings.genealogy else [last]
            fetched = call.fetch_later(records, count)
            report = call.fetch_later(data.report, REPORT_WORDS)
        return StepRecords(generations, fetched[None], report[None])

    def _step(
        self, call: Call, parents: Parents, step: Step, segment: Segment, record: View
    ) -> Generation:
        engine, levels = segment.engine, self.settings.quantiles if segment.summaries else None
        if self.overwrites and step.t:
            particles, parents = parents.particles, self._replace_dead(call, parents)
        else:
            particles = self.propagator.allocate(call, self.n)
        log_weights = self.propagator.move(call, step, self.n, parents, particles)
        summarised = particles if segment.summaries else particles._replace(columns=0)
        linear = summarise(call, summarised, log_weights, self.n, self.least_ess, record)
        if levels:
            self._find_quantiles(call, particles, linear, levels, record.member("quantiles"))
        ancestors, carried = NULL, log_weights
        if self.threshold:
            ancestors, carried = self._resample(call, engine, log_weights, linear, record, step.t)
        return Generation(
            particles, log_weights, Parents(particles, ancestors, record, carried, self.complete)
        )

    def _find_quantiles(
        self, call: Call, particles: Particles, linear: Rows, levels: tuple[float, ...], out: View
    ) -> None:
        states = Rows(particles.values, self.propagator.model.n_states, self.n, "signed")
        largest = call.upload(np.array([to_ordinal(1.0, self.dtype, log=False)], UINT64))
        select(call, states, particles.pitch, linear, largest, as_fractions(levels), out)

    def _resample(
        self, call: Call, engine: Engine, log_weights: View, linear: Rows, record: View, t: int
    ) -> tuple[View, View]:
        """Return the ancestors, and the log-weights that the offspring carry."""
        n, stages, carried = self.n, record.member("stages"), log_weights
        ancestors = call.empty(n, INT32)
        if self.complete:
            weights = Weights(linear._replace(mask=stages) if self.threshold < 1 else linear)
            refusal = draw(self.settings.scheme, Job(call, weights, n, engine, ancestors)).refusal
        else:
            job = Job(call, Weights(Rows(log_weights, 1, n, "log")), n, engine, ancestors)
            request = Request(
                self.threshold,
                call.empty(1, FLOAT64),
                record,
                t if self.settings.one_stage else None,
            )
            carried = call.empty(n, self.dtype)
            adapted = adapt(self.settings.scheme, job, request, carried, stages)
            refusal = adapted.refusal
            if self.settings.one_stage:
                radix = adapted.test.levels.radices[0]
                ancestors, carried = self._interleave(call, record, radix, ancestors, carried)
        if refusal:
            explain = refusal.explain
            call.check(
                refusal.status, 1, lambda row: ValueError(f"At time step {t}: {explain(row)}")
            )
        if self.settings.in_place:
            write_permuted(call, Rows(ancestors, 1, n, "integer"), ancestors)
        return ancestors, carried

    def _interleave(
        self, call: Call, record: View, radix: int, ancestors: View, log_weights: View
    ) -> tuple[View, View]:
        """Reorder the offspring, so that each group of the next stage draws on all these."""
        new_ancestors, new_weights = call.empty(self.n, INT32), call.empty(self.n, self.dtype)
        call.launch(
            pipeline("filtering/arrange", "interleave", real=self.propagator.real),
            Grid(1, self.n, work=4 * self.n),
            sums=record,
            n=self.n,
            radix=radix,
            ancestors=ancestors,
            weights=log_weights,
            new_ancestors=new_ancestors,
            new_weights=new_weights,
        )
        return new_ancestors, new_weights

    def _replace_dead(self, call: Call, parents: Parents) -> Parents:
        """Gather in place, after which each particle is its own parent."""
        if parents.ancestors is not NULL:
            call.launch(
                pipeline("filtering/arrange", "replace", real=self.propagator.real),
                Grid(1, self.n, work=4 * self.n),
                sums=parents.record,
                n=self.n,
                ancestors=parents.ancestors,
                values=parents.particles.values,
                pitch=parents.particles.pitch,
                columns=parents.particles.columns,
            )
        return parents._replace(ancestors=NULL)
