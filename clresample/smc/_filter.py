"""The particle filter on one device."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray
from pyopencl.array import Array

from .._ancestry.offspring import permute_into
from .._primitives.rows import INT32
from .._primitives.weights import Weights
from .._resampling.butterfly import Butterfly
from .._resampling.chains import Rejection
from .._resampling.constrained import Augmented
from .._resampling.scheme import Job, Scheme
from .._resampling.survey import Survey
from .._runtime.arguments import as_flag
from .._runtime.call import Call, View
from ..random._generator import Seed
from ._model import Model
from ._population import Inputs, Weighing, data
from ._results import FilterResult, FilterStep
from ._series import Generation, Series
from ._summary import Summary, summarise


@dataclass(frozen=True)
class _Resampled(Generation):
    """The next move gathers by the ancestors, and starts from the carried log-weights."""

    ancestors: Array | None
    carried: Array


class ParticleFilter(Series):
    """Sequential importance sampling, with resampling when the weights are uneven.

    Args:
        model: A `Model`. Changes to its parameters apply from the next step.
        n_particles: How many particles there are.
        scheme: Any scheme of `resample_adaptive`.
        threshold: Resample when the effective sample size is below this share of the particles.
            With 0 that is never, and with 1 at each step.
        rng: As in `resample`.
        dtype: float32, the default, or float64.
        one_stage: With `Butterfly`, run at most one stage a step, the stages taking turns.
        in_place: Keep one buffer of particles, not two. A failed `step` then resets the filter.
        genealogy: Keep every generation and its parents.

    >>> model = clr.smc.StochasticVolatility()
    >>> result = clr.smc.ParticleFilter(model, 10**4, rng=1).run([0.5, -1.0, np.nan, 0.2])
    >>> round(result.log_likelihood, 1), result.mean.shape
    (-3.0, (4, 1))
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        model: Model,
        n_particles: int,
        scheme: Scheme | str = "systematic",
        threshold: float = 0.5,
        *,
        rng: Seed = None,
        dtype: DTypeLike | None = None,
        one_stage: bool = False,
        in_place: bool = False,
        genealogy: bool = False,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        super().__init__(model, n_particles, scheme, threshold, rng, dtype, queue)
        chosen = self._scheme
        self._one_stage = as_flag(one_stage, "one_stage")
        self._in_place = as_flag(in_place, "in_place")
        self._keeps_genealogy = as_flag(genealogy, "genealogy")
        self._kept: list[tuple[Array | None, Array]] = []  # each generation's parents and planes
        if one_stage and not isinstance(chosen, Butterfly):
            raise ValueError("one_stage is for the butterfly. Pass scheme='butterfly'.")
        if in_place and (one_stage or isinstance(chosen, Augmented)):
            raise ValueError(
                "With Augmented or one_stage a survivor cannot keep its own slot, whose weight may "
                "differ. Pass in_place=False."
            )
        # A bound is on the log-weights, so such a scheme cannot be given linear ones.
        bounded = isinstance(chosen, Rejection) and chosen.max_weight is not None
        every_stage = isinstance(chosen, Butterfly) and self._threshold == 1 and not one_stage
        self._complete = every_stage or (type(chosen)._adapt is Scheme._adapt and not bounded)

    @property
    def genealogy(self) -> NDArray[Any] | None:
        """If it is kept: for each time so far, each particle's parent at the time before."""
        if not self._keeps_genealogy:
            return None
        with self._lock:
            found = np.empty((self.t, self._n), INT32)
            for row, (parents, _) in zip(found, self._kept, strict=True):
                row[:] = np.arange(self._n) if parents is None else self._download(parents)
        return found

    @property
    def history(self) -> NDArray[Any] | None:
        """If the genealogy is kept: the particles at each time so far."""
        if not self._keeps_genealogy:
            return None
        with self._lock:
            found = np.empty((self.t, self._n, self._mover.source.state), self._dtype)
            for row, (_, planes) in zip(found, self._kept, strict=True):
                row[:] = self._states(planes)
        return found

    def reset(self) -> None:
        """Go back to time 0. The generator does not go back, so the next run is independent."""
        with self._lock:
            super().reset()
            self._kept = []

    def _advance(self, inputs: Inputs) -> Array:
        last: _Resampled | None = self._now
        mover, n = self._mover, self._n
        with Call(last and last.record, queue=self._queue, on_device=True) as call:
            origin, parents = (last.planes, last.ancestors) if last else (None, None)
            followed = data(parents)
            if last and self._in_place and not self._keeps_genealogy:
                planes, self._now = last.planes, None  # from here on there is no going back
            else:
                planes = mover.new_planes(call, n)
            if last and planes is origin and followed:
                self._arrange(call, "replace", last.record, followed, planes)
                followed = None
            weighing = Weighing(last.record, self._complete, last.carried) if last else None
            log_weights = mover.move(call, inputs, n, origin, followed, planes, weighing=weighing)
            assert log_weights is not None
            record, linear = summarise(call, planes, log_weights, self._least_ess)
            now = _Resampled(planes, log_weights, record, None, log_weights)
            if self._threshold:
                now = self._resample(call, now, linear, inputs.t)
            # An out-of-order queue may still be reading the last generation.
            call.hold(last)
        self._now = now
        if self._keeps_genealogy:
            self._kept.append((parents, planes))
        return record

    def _resample(self, call: Call, now: _Resampled, linear: Array, t: int) -> _Resampled:
        n, record, carried = self._n, now.record, now.log_weights
        ancestors = call.new_array((n,), INT32)
        weights = Weights(call, linear if self._complete else carried, not self._complete)
        job = Job(weights, n, self._bits, View(data(ancestors), 0))
        if self._complete:
            weights.gate = data(record) if self._threshold < 1 else None
            self._scheme._draw(job)
            if weights.gate:  # a scheme need not leave a gated row in order
                self._arrange(call, "keep", record, data(ancestors), carried)
        else:
            survey, radix = Survey(weights, self._threshold, call.scratch(8)), 0
            if isinstance(self._scheme, Butterfly) and self._one_stage:
                radix = self._scheme._adapt_once(job, survey, t)
            else:
                self._scheme._adapt(job, survey)
            carried = call.new_array((n,), carried.dtype)
            survey.finish(data(carried), data(ancestors), data(record))
            if radix:
                turned = call.new_array((n,), INT32), call.new_array((n,), carried.dtype)
                self._arrange(call, "interleave", record, data(ancestors), carried, radix, *turned)
                ancestors, carried = turned
        if job.refusals:
            refusals, explain = job.refusals
            call.judge(refusals, 1, lambda row: ValueError(f"At time step {t}: {explain(row)}"))
        if self._in_place:
            permute_into(call, ancestors, View(data(ancestors), 0), False)
        return replace(now, ancestors=ancestors, carried=carried)

    def _arrange(
        self,
        call: Call,
        stage: str,
        record: Array,
        ancestors: Any,
        values: Array,
        radix: int = 0,
        new_ancestors: Array | None = None,
        new_values: Array | None = None,
    ) -> None:
        n, real = self._n, self._mover.precision["real"]
        program = call.program("smc/arrange", n, real=real)
        arguments = data(record), n, ancestors, data(values), values.shape[-1], self._mover.columns
        results = radix, data(new_ancestors), data(new_values)
        call.run(program, (stage,), 1, program.parts(1, 4 * n), *arguments, *results)

    def _summaries(self, records: list[Array]) -> list[Summary]:
        with Call(*records) as call:
            fetched = [call.fetch(data(each), int(each.size), each.dtype) for each in records]
        found = [Summary.read(each, self._mover.dtype) for each in fetched]
        if self._complete and isinstance(self._scheme, Butterfly):
            stages = len(self._scheme._radices_for(self._n))
            return [each._replace(stages=stages) for each in found]
        return found

    def _expect(self, steps: int) -> None:
        each = self._n * (4 + self._mover.columns * self._mover.dtype.itemsize)
        device = self._queue.device
        if self._keeps_genealogy and steps * each > device.global_mem_size:
            raise MemoryError(
                f"The genealogy of {steps:,} steps would take {steps * each:,} bytes, and "
                f"{device.name} has {device.global_mem_size:,}. Use fewer particles or steps."
            )

    def _undo(self, before: dict[str, Any]) -> None:
        overwritten = self._in_place and self._now is not before["_now"]
        super()._undo(before)
        del self._kept[self.t :]
        if overwritten:
            self.reset()

    def _result(self, steps: list[FilterStep]) -> FilterResult:
        return replace(super()._result(steps), genealogy=self.genealogy, history=self.history)
