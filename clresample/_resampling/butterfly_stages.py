"""The launches of a butterfly's stages, on each layout."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._runtime.arrays import INT32, NULL, UINT64, View
from .._runtime.plans import Grid, Scratch, pipeline
from .ess_test import as_soft_double, least_ess
from .levels import Levels, capacity_for
from .scheme import Job, Request

_TEMPLATE = "butterfly/stage"


class _Adaptive(NamedTuple):
    """The `Adaptive` of kernels/butterfly/adaptive.cl.mako."""

    least_ess: int  # a soft double
    n: int
    new_weights: View
    ess: View
    stages_pitch: int
    stages: View

    @classmethod
    def of(cls, request: Request, n: int) -> _Adaptive:
        least = as_soft_double(least_ess(request.threshold, n))
        return cls(least, n, request.new_weights, request.ess, request.stages_pitch, request.stages)


class _Previous(NamedTuple):
    """The `Previous` of kernels/butterfly/adaptive.cl.mako."""

    state: View
    chunks_before: int
    squares: View

    @classmethod
    def of(cls, scratch: Scratch) -> _Previous:
        return cls(scratch.field("state"), scratch.plan.chunks, scratch.field("squares"))


class Stages:
    """Enqueues the stages of one butterfly resampling.

    `local` is the scheme within a group. If `specialised`, each radix gets a program of its own.
    """

    def __init__(self, job: Job, radices: tuple[int, ...], local: str, specialised: bool) -> None:
        self.job, self.radices, self.local, self.specialised = job, radices, local, specialised
        self.call, self.rows = job.call, job.weights.rows
        n, depth = self.rows.n, len(radices)
        # Before stage k, each of counts[k] weights stands for strides[k] particles.
        self.strides = [math.prod(radices[:k]) for k in range(depth + 1)]
        self.counts = [-(-n // stride) for stride in self.strides]
        # If N is not the product of the radices, the padding needs ancestors too between stages.
        self.pitch = max(self.counts[k] * self.strides[k] for k in range(depth))
        self.grid = Grid(self.rows.n_rows, n, work=8 * n, parallel=-(-n // 4))

    def run(self, request: Request | None = None) -> View:
        """Enqueue every stage, or those that the request needs. Return the weights' status."""
        call, rows = self.call, self.rows
        if call.layout(_TEMPLATE, rows.n) == "cpu":
            return self._run_on_cpu(request, "float")
        # A tuning file can give each precision its own layout.
        if call.layout(_TEMPLATE, rows.n, rows.real) == "cpu":
            return self._run_on_cpu(request, rows.real)
        return self._run_on_gpu(request)

    def _run_on_cpu(self, request: Request | None, real: str) -> View:
        """Sum, test the ESS and pick in separate launches, with the parameters for `real`."""
        job, call, rows, depth = self.job, self.call, self.rows, len(self.radices)
        test = request.test(job, self.radices) if request else None
        levels = test.levels if test else Levels.allocate(call, rows, self.radices)
        rows = test.rows if test else rows
        between = self._between() if self.pitch > rows.n else job.ancestors
        running = call.empty(rows.n_rows * (rows.n + max(self.radices)), UINT64)
        for stage, radix in enumerate(self.radices):
            scratch = levels.build(call, rows, stage, running)
            if stage == 0:
                status = scratch.field("status")
            if test:
                block = self.strides[stage + 1]
                test.after_stage(stage, stage + 1 == depth, block, levels.offsets[stage])
            options = self._options(radix)
            call.launch(
                pipeline("butterfly/cpu_stage", tuned_as=_TEMPLATE, real=real, **options),
                self.grid,
                **self._arguments(stage),
                running=running,
                between=between,
                depths=rows.mask,
                stage=stage,
                stride=self.strides[stage],
            )
        return request.finish(job, test).status if request and test else status

    def _run_on_gpu(self, request: Request | None) -> View:
        """Run each stage in one launch, which also tests the ESS that the one before has left."""
        rows, sums = self.rows, request.sums if request else None
        adaptive = _Adaptive.of(request, rows.n) if request else None
        # The stages alternate between two arrays, and the last writes to neither.
        arrays = [self._between() for _ in self.radices[1:3]] or [NULL]
        inputs: dict[str, object] = {"weights": rows}
        if sums:
            inputs.update(records=sums, record_size=sums.dtype.itemsize)
        for stage in range(len(self.radices)):
            between, arguments = arrays[stage % len(arrays)], self._arguments(stage)
            scratch = self._launch(stage, adaptive, **inputs, **arguments, between=between)
            if stage == 0:
                status = sums.member("status") if sums else scratch.field("status")
            inputs = {"level": scratch.field("totals"), "earlier": between}
            if adaptive:
                inputs["previous"] = _Previous.of(scratch)
        if adaptive and self.counts[-1] > 1:
            # A lone stage leaves unequal weights. They are written by a stage that no row needs.
            arguments.update(pitch=0, between=NULL)
            self._launch(len(self.radices), adaptive._replace(least_ess=0), **inputs, **arguments)
        return status

    def _launch(self, stage: int, adaptive: _Adaptive | None, **arguments: object) -> Scratch:
        """Enqueue a stage on the gpu layout."""
        rows, last = self.rows, min(stage, len(self.radices) - 1)
        options = self._options(self.radices[last])
        if stage:
            arguments.update(stage=stage, stride=self.strides[stage], count=self.counts[stage])
        if adaptive:
            arguments["adaptive"] = adaptive
        else:
            arguments["depths"] = rows.mask
        # A later stage sees the kind of the weights only if it writes new ones.
        kind = rows.kind if adaptive or stage == 0 else None
        options.update(first=stage == 0, adaptive=bool(adaptive), summed="records" in arguments)
        options["equalises"] = bool(adaptive) and self.counts[last + 1] == 1
        kernels = pipeline(_TEMPLATE, real=rows.real, kind=kind, **options)
        grid = self.grid._replace(columns=self.counts[last + 1])
        return self.call.launch(kernels, grid, None, **arguments)

    def _between(self) -> View:
        """Allocate the ancestors that one stage leaves for the next."""
        return self.call.empty(self.rows.n_rows * self.pitch, INT32)

    def _options(self, radix: int) -> dict[str, object]:
        """Return the options of kernels/butterfly/picks.cl.mako."""
        return {
            "generator": self.job.engine.indexed,
            "within": self.local,
            "radix": radix if self.specialised else 0,
            "capacity": capacity_for(radix),
        }

    def _arguments(self, stage: int) -> dict[str, object]:
        """Reserve a stage's random numbers, and return the arguments that both layouts take."""
        job, radix = self.job, self.radices[stage]
        # A group takes a word for each point, in blocks of four, and a block for its rotation.
        for_points = 0 if self.local == "systematic" else -(-radix // 4)
        for_group = for_points + (self.local != "multinomial")
        return {
            "draws": job.draws(1 + self.counts[stage + 1] * self.strides[stage] * for_group),
            "pitch": self.pitch,
            "depth": len(self.radices),
            "radix": radix,
            "rotate": self.strides[-1] != self.rows.n,
            "size": job.size,
            "ancestors": job.ancestors,
        }
