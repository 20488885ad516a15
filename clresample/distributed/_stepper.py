"""The steps of a filter over ranks."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike

from .._primitives.ordinals import is_invalid, to_ordinal
from .._primitives.rows import Rows
from .._primitives.sums import ess_from_sums
from .._resampling.scheme import Scheme
from .._runtime.arguments import as_count, as_flag
from .._runtime.arrays import NULL, View
from .._runtime.call import Call
from .._runtime.plans import Grid, Scratch, pipeline
from ..random._engine import Engine
from ..random._generator import Seed
from ..smc._model import Model
from ..smc._propagator import NO_PARENTS, Parents, Particles, StepInputs
from ..smc._stepper import FAULTS, Generation, Stepper
from ..smc._summary import Summary, record_dtype, summarise
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._replay import Lineage
from ._routes import Routes
from ._shard import Shard, override_maximum, read_maximum


class RankStepper(Stepper):
    def __init__(
        self,
        group: Group,
        model: Model,
        n_particles: int,
        scheme: Scheme | str,
        threshold: float,
        rng: Seed,
        dtype: DTypeLike | None,
        replay: bool,
        queue: cl.CommandQueue | None,
    ) -> None:
        self._group, self._name, self._replays = (
            group,
            scheme_name(scheme),
            as_flag(replay, "replay"),
        )
        n = as_count(n_particles, "n_particles", min(MOST_IN_ALL, group.size * MOST_IN_A_SHARD))
        if n < group.size:
            raise ValueError(f"n_particles is {n}. Give each of the {group.size} ranks one.")
        self._bounds = [n * rank // group.size for rank in range(group.size + 1)]
        engine = group.generator(rng, n_particles=n, scheme=self._name, replay=self._replays)
        own = range(*self._bounds[group.rank : group.rank + 2])
        super().__init__(model, n, scheme, threshold, engine, dtype, queue, own)
        text = _fingerprint(repr(self.propagator.source).encode())
        self._agree(threshold=self.threshold, dtype=self.dtype.name, model=text)

    def _agree(self, **settings: object) -> None:
        self._group.require_same(self._group.allgather(settings))

    def guard(self) -> contextlib.AbstractContextManager[object]:
        return self._group.together()

    def expect(self, steps: int) -> None:
        self._agree(**{"number of observations": steps})

    def advance(
        self, last: Generation | None, steps: Sequence[StepInputs]
    ) -> tuple[list[Generation], list[Summary]]:
        summaries = []
        with Call(queue=self.queue) as call:
            for step in steps:
                last, summary = self._step(call, last, step)
                summaries.append(summary)
            call.wait()
        assert last is not None
        return [last], summaries

    def _step(
        self, call: Call, last: Generation | None, step: StepInputs
    ) -> tuple[Generation, Summary]:
        n, particles = len(self.own), self.propagator.allocate(call, len(self.own))
        parents = last.bequest if last else NO_PARENTS
        log_weights = self.propagator.move(call, step, n, parents, particles, self.own.start)
        record = call.empty(1, record_dtype(particles.columns, self.dtype))
        settle = partial(self._settle, call, step)
        linear = summarise(call, particles, Rows(log_weights, 1, n, "log"), 0, record, settle)
        summary, totals = _merged(self._group, Summary.read(call.fetch(record, 1)[0]))
        lineage = (
            last.extra
            if last
            else Lineage.begin(self.own)
            if self._replays and self.threshold
            else None
        )
        lineage = lineage.after(step) if isinstance(lineage, Lineage) else None
        bequest = Parents(particles, NULL, record, log_weights)
        if self.threshold:
            draws = take_draws(self.engine, self._name, self.n)
            if ess_from_sums(summary.total, summary.squares, self.n) < self.least_ess:
                summary = summary._replace(stages=1)
                routes = self._route(call, linear, totals, draws)
                bequest, lineage = self._migrate(routes, particles, lineage)
        return Generation(particles, log_weights, bequest, lineage), summary

    def _settle(self, call: Call, step: StepInputs, scratch: Scratch) -> None:
        """Agree on the largest log-weight, and make sure that all ranks are running one filter."""
        maximum = read_maximum(call, scratch)
        if is_invalid(maximum, self.dtype, log=True):
            raise ValueError(FAULTS[2].format(step.t))
        settings = {
            "time step": step.t,
            "seed (rng)": (step.key, self.engine.offset),
            f"observation at time step {step.t}": _fingerprint((step.y + 0).tobytes()),
            "set of parameters": _fingerprint(step.parameters.tobytes()),
        }
        maxima, found = zip(*self._group.allgather((maximum, settings)), strict=True)
        self._group.require_same(found)
        if max(maxima) == 0:
            self._group.refuse(ValueError(FAULTS[1].format(step.t)))
        override_maximum(call, scratch, max(maxima))

    def _route(self, call: Call, linear: View, totals: list[int], draws: Engine) -> Routes:
        n = len(self.own)
        shard = Shard(call, Rows(linear, 1, n, "linear"), self._name, draws.indexed)
        override_maximum(call, shard.scratch, to_ordinal(1.0, self.dtype, log=False))
        shard.sum_tiles()
        cumulative = cumulative_offspring(self._group, shard, totals, self._bounds, draws)
        return Routes(call, self._group, self._bounds, n).from_offspring(*cumulative)

    def _migrate(
        self, routes: Routes, own: Particles, lineage: Lineage | None
    ) -> tuple[Parents, Lineage | None]:
        """Fetch or rebuild the foreign particles, and put them on either side of the rank's own."""
        call, n, count = routes.call, len(self.own), len(routes.foreign)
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


def _merged(group: Group, own: Summary) -> tuple[Summary, list[int]]:
    """Return the summary of the whole population, and each rank's total."""
    totals, squares = zip(*group.allgather((own.total, own.squares)), strict=True)
    share = own.total / sum(totals)
    with np.errstate(all="ignore"):  # a warning could be an error on one rank alone
        mean = group.allreduce(share * own.mean)
        var = group.allreduce(share * (own.var + (own.mean - mean) ** 2))
    return own._replace(total=sum(totals), squares=sum(squares), mean=mean, var=var), list(totals)
