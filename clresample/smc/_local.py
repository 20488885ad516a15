"""The steps of a filter on one device, with a few launches for each."""

from __future__ import annotations

from collections.abc import Sequence

from .._ancestry.offspring import write_permuted
from .._primitives.rows import Rows
from .._primitives.weights import Weights
from .._resampling.scheme import Job, Request, adapt, draw, stage_count, traits
from .._runtime.arrays import FLOAT64, INT32, NULL, View
from .._runtime.call import Call
from .._runtime.plans import Grid, pipeline
from ._propagator import NO_PARENTS, Parents, StepInputs
from ._stepper import Generation, Stepper
from ._summary import Summary, record_dtype, summarise


class LocalStepper(Stepper):
    def configure(self, one_stage: bool, in_place: bool, genealogy: bool) -> None:
        own = traits(self.scheme)
        if one_stage and not own.single_stages:
            raise ValueError("one_stage is for the butterfly. Pass scheme='butterfly'.")
        if in_place and (one_stage or not own.permutable):
            raise ValueError(
                "With Augmented or one_stage a survivor cannot keep its own slot, whose weight may "
                "differ. Pass in_place=False."
            )
        self.one_stage, self.permutes, self.keeps_genealogy = one_stage, in_place, genealogy
        self.in_place = in_place and not genealogy
        every_stage = own.equalises and self.threshold == 1 and not one_stage
        # A complete scheme is given linear weights, on a scale of the filter's own.
        self.complete = own.scale_free and (every_stage or not own.staged)

    def expect(self, steps: int) -> None:
        each = self.n * (INT32.itemsize + self.propagator.columns * self.dtype.itemsize)
        device = self.queue.device
        if self.keeps_genealogy and steps * each > device.global_mem_size:
            raise MemoryError(
                f"The genealogy of {steps:,} steps would take {steps * each:,} bytes, and "
                f"{device.name} has {device.global_mem_size:,}. Use fewer particles or steps."
            )

    def advance(
        self, last: Generation | None, steps: Sequence[StepInputs]
    ) -> tuple[list[Generation], list[Summary]]:
        generations: list[Generation] = []
        with Call(queue=self.queue) as call:
            records = call.empty(len(steps), record_dtype(self.propagator.columns, self.dtype))
            for k, step in enumerate(steps):
                last = self._step(call, last.bequest if last else NO_PARENTS, step, records.skip(k))
                generations = [*generations, last] if self.keeps_genealogy else [last]
            fetched = call.fetch_later(records, len(steps))
        stages = stage_count(self.scheme, self.n) if self.complete else 1
        summaries = map(Summary.read, fetched)
        return generations, [each._replace(stages=each.stages * stages) for each in summaries]

    def _step(self, call: Call, parents: Parents, step: StepInputs, record: View) -> Generation:
        if self.in_place and step.t:
            particles, parents = parents.particles, self._replace_dead(call, parents)
        else:
            particles = self.propagator.allocate(call, self.n)
        log_weights = self.propagator.move(call, step, self.n, parents, particles)
        rows = Rows(log_weights, 1, self.n, "log")
        linear = summarise(call, particles, rows, self.least_ess, record)
        ancestors, carried = NULL, log_weights
        if self.threshold:
            ancestors, carried = self._resample(call, rows, linear, record, step.t)
        return Generation(
            particles, log_weights, Parents(particles, ancestors, record, carried, self.complete)
        )

    def _resample(
        self, call: Call, log_weights: Rows, linear: View, record: View, t: int
    ) -> tuple[View, View]:
        """Return the ancestors, and the log-weights that the offspring carry."""
        n, stages, carried = self.n, record.member("stages"), log_weights.values
        ancestors = call.empty(n, INT32)
        if self.complete:
            weights = Weights(Rows(linear, 1, n, "linear", stages if self.threshold < 1 else NULL))
            refusal = draw(self.scheme, Job(call, weights, n, self.engine, ancestors)).refusal
        else:
            job = Job(call, Weights(log_weights), n, self.engine, ancestors)
            request = Request(
                self.threshold, call.empty(1, FLOAT64), record, t if self.one_stage else None
            )
            carried = call.empty(n, self.dtype)
            adapted = adapt(self.scheme, job, request, carried, stages)
            refusal = adapted.refusal
            if self.one_stage:
                radix = adapted.test.levels.radices[0]
                ancestors, carried = self._interleave(call, record, radix, ancestors, carried)
        if refusal:
            explain = refusal.explain
            call.check(
                refusal.status, 1, lambda row: ValueError(f"At time step {t}: {explain(row)}")
            )
        if self.permutes:
            write_permuted(call, Rows(ancestors, 1, n, "integer"), ancestors)
        return ancestors, carried

    def _interleave(
        self, call: Call, record: View, radix: int, ancestors: View, log_weights: View
    ) -> tuple[View, View]:
        """Reorder the offspring, so that each group of the next stage draws on all these."""
        new_ancestors, new_weights = call.empty(self.n, INT32), call.empty(self.n, self.dtype)
        call.launch(
            pipeline("smc/arrange", "interleave", real=self.propagator.real),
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
                pipeline("smc/arrange", "replace", real=self.propagator.real),
                Grid(1, self.n, work=4 * self.n),
                sums=parents.record,
                n=self.n,
                ancestors=parents.ancestors,
                values=parents.particles.values,
                pitch=parents.particles.pitch,
                columns=parents.particles.columns,
            )
        return parents._replace(ancestors=NULL)
