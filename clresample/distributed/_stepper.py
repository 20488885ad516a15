"""The steps of a filter over ranks."""

from __future__ import annotations

import contextlib
import hashlib
from functools import partial

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from .._primitives.ordinals import is_invalid, to_ordinal
from .._primitives.rows import Rows
from .._primitives.sums import to_int
from .._runtime.arguments import as_count, as_flag
from .._runtime.arrays import NULL, View
from .._runtime.call import Call
from .._runtime.plans import Grid, Scratch, pipeline
from ..random._engine import WORD, Engine
from ..random._generator import Seed
from ..smc._filtering.records import SummaryKernels, effective_sizes, record_dtype
from ..smc._filtering.results import WeightsVanished, invalid_weight
from ..smc._filtering.stepper import Generation, Segment, Settings, Stepper, StepperOutput
from ..smc._models.data import Values
from ..smc._models.device_data import DeviceData
from ..smc._models.propagator import NO_PARENTS, Parents, Particles, StepArguments
from ..smc._models.reports import REPORT_WORDS
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._replay import Lineage
from ._routes import Routes
from ._shard import Shard, override_maximum, read_maximum


class RankStepper(Stepper):
    def __init__(
        self,
        group: Group,
        settings: Settings,
        rng: Seed,
        replay: bool,
        queue: cl.CommandQueue | None,
    ) -> None:
        self._group, self._name = group, scheme_name(settings.scheme)
        self._replays = as_flag(replay, "replay")
        n = as_count(settings.n, "n_particles", min(MOST_IN_ALL, group.size * MOST_IN_A_SHARD))
        if n < group.size:
            raise ValueError(f"n_particles is {n}. Give each of the {group.size} ranks one.")
        self._bounds = [n * rank // group.size for rank in range(group.size + 1)]
        self.engine = group.generator(rng, n_particles=n, scheme=self._name, replay=self._replays)
        self.dtype = settings.dtype
        self._fingerprints: dict[str, tuple[object, str]] = {}  # of the latest parameters
        own = range(*self._bounds[group.rank : group.rank + 2])
        super().__init__(settings, Call(queue=queue, generator_queue=self.engine.queue).queue, own)
        text = _fingerprint(repr(self.propagator.description).encode())
        self._agree(threshold=settings.threshold, dtype=self.dtype.name, model=text)

    def _agree(self, **settings: object) -> None:
        self._group.require_same(self._group.allgather(settings))

    def steps_per_wait(self, filters: int = 1) -> int:
        """Each step waits anyway. The ranks have to agree, so no clock decides this."""
        return 32 if self.settings.n * self.propagator.columns < 2**20 else 1

    def engine_for(self, rng: Seed) -> Engine:
        return self._group.generator(rng)

    def collective(self) -> contextlib.AbstractContextManager[object]:
        return self._group.together()

    def check_length(self, steps: int) -> None:
        self._agree(**{"number of observations": steps})

    def advance(self, last: Generation | None, segment: Segment) -> StepperOutput:
        count, records = segment.steps, []
        parameters = self._fingerprint_of(segment.values)
        with Call(queue=self.queue) as call:
            data = DeviceData.upload(
                call, segment.y, segment.inputs, segment.values, self.propagator.parameters, 1
            )
            for k, step in enumerate(
                self.propagator.steps(StepArguments(segment.key, segment.t, data), count)
            ):
                shared = {
                    "time step": step.t,
                    "seed (rng)": (step.key, segment.engine.offset),
                    f"observation at time step {step.t}": _fingerprint(
                        (segment.y[0, k] + 0).tobytes()
                    ),
                    f"input at time step {step.t}": _fingerprint(
                        (segment.inputs[0, k] + 0).tobytes()
                    ),
                    "set of parameters": parameters,
                }
                last, record = self._step(call, last, step, segment.engine, shared)
                records.append(record)
            report = call.fetch(data.report, REPORT_WORDS)
        assert last is not None
        return StepperOutput([last], np.concatenate(records)[None], report[None])

    def _fingerprint_of(self, values: Values) -> str:
        """Hash the parameters, reading only those that have been replaced."""
        for name, value in values.items():
            if self._fingerprints.get(name, (None,))[0] is not value:
                self._fingerprints[name] = value, _fingerprint(value.astype(self.dtype).tobytes())
        return _fingerprint("".join(self._fingerprints[name][1] for name in values).encode())

    def _step(
        self,
        call: Call,
        last: Generation | None,
        step: StepArguments,
        engine: Engine,
        shared: dict[str, object],
    ) -> tuple[Generation, NDArray[np.void]]:
        settings, n = self.settings, len(self.local_range)
        particles = self.propagator.allocate(call, n)
        parents = last.parents if last else NO_PARENTS
        log_weights = self.propagator.move(
            call, step, n, parents, particles, self.local_range.start
        )
        own_record = call.empty(1, record_dtype(self.dtype, particles.columns))
        settle = partial(self._settle, call, step, shared)
        summary = SummaryKernels.of(call, particles, Rows(log_weights, 1, n, "log"), 0, own_record)
        summary.write(call, settle)
        record, totals = _merged(self._group, call.fetch(own_record, 1))
        lineage = None
        if self._replays and settings.threshold:
            before = last.extra if last else Lineage.begin(self.local_range)
            assert isinstance(before, Lineage)
            lineage = before.after(step)
        parents = Parents(particles, NULL, own_record, log_weights)
        if settings.threshold:
            draws = take_draws(engine, self._name, settings.n)
            if effective_sizes(record, settings.n)[0] < self.least_ess:
                record["stages"] = 1
                parents, lineage = self._migrate(
                    self._route(call, summary.weights, totals, draws), particles, lineage
                )
        return Generation(particles, log_weights, parents, extra=lineage), record

    def _settle(
        self, call: Call, step: StepArguments, shared: dict[str, object], scratch: Scratch
    ) -> None:
        """Agree on the largest log-weight, and make sure that all ranks are running one filter."""
        maximum = read_maximum(call, scratch)
        if is_invalid(maximum, self.dtype, log=True):
            report = call.fetch(step.data.report, REPORT_WORDS)
            raise self.propagator.reporter.error(report) or invalid_weight(step.t)
        maxima, found = zip(*self._group.allgather((maximum, shared)), strict=True)
        self._group.require_same(found)
        if max(maxima) == 0:
            self._group.refuse(WeightsVanished(step.t))
        override_maximum(call, scratch, max(maxima))

    def _route(self, call: Call, linear: Rows, totals: list[int], draws: Engine) -> Routes:
        shard = Shard(call, linear, self._name, draws.indexed)
        override_maximum(call, shard.scratch, to_ordinal(1.0, self.dtype, log=False))
        shard.sum_tiles()
        cumulative = cumulative_offspring(self._group, shard, totals, self._bounds, draws)
        return Routes(call, self._group, self._bounds, linear.n).from_offspring(*cumulative)

    def _migrate(
        self, routes: Routes, own: Particles, lineage: Lineage | None
    ) -> tuple[Parents, Lineage | None]:
        """Fetch or rebuild the foreign particles, and put them on either side of the rank's own."""
        call, n, count = routes.call, len(self.local_range), len(routes.foreign)
        if lineage:
            lineage, rebuilt = lineage.resampled(routes, self.propagator)
            foreign, down, across = (rebuilt.values, 1, rebuilt.pitch) if rebuilt else (NULL, 0, 0)
        else:
            foreign, down, across = self._send(routes, own), own.columns, 1
        if not count:
            return Parents(own, routes.chosen), lineage
        candidates = self.propagator.allocate(call, n + count)
        call.launch(
            pipeline("distributed/columns", "splice", real=self.propagator.real),
            Grid(1, n + count, work=2 * (n + count) * own.columns),
            particles=own.values,
            pitch=own.pitch,
            columns=own.columns,
            owned=n,
            foreign=foreign,
            count=count,
            left=routes.left,
            down=down,
            across=across,
            out=candidates.values,
            out_pitch=candidates.pitch,
        )
        return Parents(candidates, routes.chosen), lineage

    def _send(self, routes: Routes, own: Particles) -> View:
        """Send the particles that other ranks need, and return those that come, as rows."""
        call, count = routes.call, len(routes.outgoing)
        message = call.empty(count * own.columns, self.dtype)
        if count:
            call.launch(
                pipeline("distributed/columns", "pack", real=self.propagator.real),
                Grid(1, count, work=2 * count * own.columns),
                particles=own.values,
                pitch=own.pitch,
                columns=own.columns,
                chosen=call.upload(routes.outgoing),
                count=count,
                message=message,
            )
        leaving = call.fetch(message, count * own.columns).reshape(count, own.columns)
        return call.upload(self._group.exchange(leaving, routes.counts)[0])


def _fingerprint(content: bytes) -> str:
    return "#" + hashlib.blake2b(content, digest_size=6).hexdigest()


def _merged(group: Group, own: NDArray[np.void]) -> tuple[NDArray[np.void], list[int]]:
    """Return the record of the whole population, and each rank's total."""
    sums = to_int(own["total"][0]), to_int(own["squares"][0])
    totals, squares = zip(*group.allgather(sums), strict=True)
    share, (own_mean, own_var) = sums[0] / sum(totals), own["moments"][0].astype(np.float64).T
    record = own.copy()
    with np.errstate(all="ignore"):  # a warning could be an error on one rank alone
        mean = group.allreduce(share * own_mean)
        var = group.allreduce(share * (own_var + (own_mean - mean) ** 2))
        record["moments"] = np.column_stack([mean, var])
    for name, value in ("total", sum(totals)), ("squares", sum(squares)):
        record[name] = value & WORD, value >> 64
    return record, list(totals)
