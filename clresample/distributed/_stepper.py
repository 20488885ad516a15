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
from ..smc._models.propagator import NO_PARENTS, Parents, Particles, StepArguments
from ..smc._models.reports import REPORT_WORDS
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._replay import Lineage
from ._routes import Routes
from ._shard import Shard, override_maximum, read_maximum


class RankStepper(Stepper):
    """The stepper for one rank's shard of a distributed filter. All ranks step together."""

    def __init__(
        self,
        group: Group,
        settings: Settings,
        rng: Seed,
        replay: bool,
        queue: cl.CommandQueue | None,
    ) -> None:
        self._group, self._scheme = group, scheme_name(settings.scheme)
        self._replays = as_flag(replay, "replay")
        n = as_count(settings.n, "n_particles", min(MOST_IN_ALL, group.size * MOST_IN_A_SHARD))
        if n < group.size:
            raise ValueError(f"n_particles is {n}. Give each of the {group.size} ranks one.")
        self._bounds = [n * rank // group.size for rank in range(group.size + 1)]
        self.engine = group.generator(rng, n_particles=n, scheme=self._scheme, replay=self._replays)
        self.dtype = settings.dtype
        self._fingerprints: dict[str, tuple[object, str]] = {}  # of the latest parameters
        local_range = range(*self._bounds[group.rank : group.rank + 2])
        queue = Call(queue=queue, generator_queue=self.engine.queue).queue
        super().__init__(settings, queue, local_range)
        text = _fingerprint(repr(self.propagator.description).encode())
        self._agree(threshold=settings.threshold, dtype=self.dtype.name, model=text)

    def _agree(self, **settings: object) -> None:
        """Raise on every rank unless all of them pass the same settings."""
        self._group.require_same(self._group.allgather(settings))

    def steps_per_wait(self, filters: int = 1, costs: NDArray[np.float64] | None = None) -> int:
        """Return a fixed number of steps. The ranks have to agree, so no clock decides it.

        Each step waits for the device anyway.
        """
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
            data = self.upload(call, segment)
            first = StepArguments(segment.key, segment.t, data)
            for k, step in enumerate(self.propagator.steps(first, count)):
                y, inputs = segment.y[0, k] + 0, segment.inputs[0, k] + 0  # -0.0 becomes 0.0
                if segment.substeps:
                    inputs = np.append(
                        inputs, segment.substeps.part(k, 1).rows[0, 1 if step.t else 0 :] + 0
                    )
                shared = {
                    "time step": step.t,
                    "seed (rng)": (step.key, segment.engine.offset),
                    f"observation at time step {step.t}": _fingerprint(y.tobytes()),
                    f"input at time step {step.t}": _fingerprint(inputs.tobytes()),
                    "set of parameters": parameters,
                }
                last, record = self._step(call, last, step, segment.engine, shared)
                records.append(record)
            report = call.fetch(data.report, REPORT_WORDS)
        assert last is not None
        return StepperOutput([last], np.concatenate(records)[None], report[None])

    def _fingerprint_of(self, values: Values) -> str:
        """Hash the parameters. A value that has not been replaced keeps its cached hash."""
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
        """Take one step, and return the rank's generation and the whole population's record.

        `shared` has the values, by name, that have to be the same on all ranks.
        """
        settings, first, n = self.settings, self.local_range.start, len(self.local_range)
        particles = self.propagator.allocate(call, n)
        parents = last.parents if last else NO_PARENTS
        log_weights = self.propagator.move(call, step, n, parents, particles, first)
        on_device = call.empty(1, record_dtype(self.dtype, particles.columns))
        agree = partial(self._agree_on_step, call, step, shared)
        summary = SummaryKernels.of(call, particles, Rows(log_weights, 1, n, "log"), 0, on_device)
        summary.write(call, agree)
        record, totals = _merge_records(self._group, call.fetch(on_device, 1))
        lineage = None
        if self._replays and settings.threshold:
            before = last.extra if last else Lineage.begin(self.local_range)
            assert isinstance(before, Lineage)
            lineage = before.after(step)
        parents = Parents(particles, NULL, on_device, log_weights)
        if settings.threshold:
            draws = take_draws(engine, self._scheme, settings.n)
            if effective_sizes(record, settings.n)[0] < self.least_ess:
                record["stages"] = 1
                routes = self._route(call, summary.weights, totals, draws)
                parents, lineage = self._migrate(routes, particles, lineage)
        return Generation(particles, log_weights, parents, extra=lineage), record

    def _agree_on_step(
        self, call: Call, step: StepArguments, shared: dict[str, object], scratch: Scratch
    ) -> None:
        """Agree on the largest log-weight, and make sure that all ranks are running one filter."""
        maximum = read_maximum(call, scratch)
        if is_invalid(maximum, self.dtype, log=True):
            report = call.fetch(step.data.report, REPORT_WORDS)
            raise self.propagator.reporter.error(report) or invalid_weight(step.t)
        maxima, settings = zip(*self._group.allgather((maximum, shared)), strict=True)
        self._group.require_same(settings)
        if max(maxima) == 0:
            self._group.refuse(WeightsVanished(step.t))
        override_maximum(call, scratch, max(maxima))

    def _route(self, call: Call, linear: Rows, totals: list[int], draws: Engine) -> Routes:
        """Resample across the ranks, and return the plan of which particles go to which rank."""
        shard = Shard(call, linear, self._scheme, draws.indexed)
        override_maximum(call, shard.scratch, to_ordinal(1.0, self.dtype, log=False))
        shard.sum_tiles()
        cumulative = cumulative_offspring(self._group, shard, totals, self._bounds, draws)
        return Routes(call, self._group, self._bounds, linear.n).from_offspring(*cumulative)

    def _migrate(
        self, routes: Routes, local: Particles, lineage: Lineage | None
    ) -> tuple[Parents, Lineage | None]:
        """Fetch or replay other ranks' particles, and return the parents of the next step.

        The foreign particles go on either side of the local ones, in global order.
        """
        call, n, count = routes.call, len(self.local_range), len(routes.foreign)
        if lineage:
            lineage, rebuilt = lineage.resampled(routes, self.propagator)
            foreign, down, across = (rebuilt.values, 1, rebuilt.pitch) if rebuilt else (NULL, 0, 0)
        else:
            foreign, down, across = self._send(routes, local), local.columns, 1
        if not count:
            return Parents(local, routes.chosen), lineage
        candidates = self.propagator.allocate(call, n + count)
        call.launch(
            pipeline("distributed/columns", "splice", real=self.propagator.real),
            Grid(1, n + count, work=2 * (n + count) * local.columns),
            particles=local.values,
            pitch=local.pitch,
            columns=local.columns,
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

    def _send(self, routes: Routes, local: Particles) -> View:
        """Send the particles that other ranks need, and return the received ones, as rows."""
        call, count = routes.call, len(routes.outgoing)
        message = call.empty(count * local.columns, self.dtype)
        if count:
            call.launch(
                pipeline("distributed/columns", "pack", real=self.propagator.real),
                Grid(1, count, work=2 * count * local.columns),
                particles=local.values,
                pitch=local.pitch,
                columns=local.columns,
                chosen=call.upload(routes.outgoing),
                count=count,
                message=message,
            )
        leaving = call.fetch(message, count * local.columns).reshape(count, local.columns)
        return call.upload(self._group.exchange(leaving, routes.counts)[0])


def _fingerprint(content: bytes) -> str:
    return "#" + hashlib.blake2b(content, digest_size=6).hexdigest()


def _merge_records(group: Group, local: NDArray[np.void]) -> tuple[NDArray[np.void], list[int]]:
    """Merge the ranks' summaries of a step. Return the global one, and each rank's total weight."""
    sums = to_int(local["total"][0]), to_int(local["squares"][0])
    totals, squares = zip(*group.allgather(sums), strict=True)
    share = sums[0] / sum(totals)
    local_mean, local_var = local["moments"][0].astype(np.float64).T
    record = local.copy()
    with np.errstate(all="ignore"):  # a warning could be an error on one rank alone
        mean = group.allreduce(share * local_mean)
        var = group.allreduce(share * (local_var + (local_mean - mean) ** 2))
        record["moments"] = np.column_stack([mean, var])
    for name, value in ("total", sum(totals)), ("squares", sum(squares)):
        record[name] = value & WORD, value >> 64
    return record, list(totals)
