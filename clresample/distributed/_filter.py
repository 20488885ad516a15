"""The particle filter over ranks."""

from __future__ import annotations

import contextlib
import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike
from pyopencl.array import Array

from .._primitives.keys import is_invalid, to_key
from .._primitives.rows import EXACT_SCAN, Rows
from .._resampling.scheme import Scheme
from .._runtime.arguments import as_count, as_flag
from .._runtime.call import Call, View
from ..random._bits import BitGenerator
from ..random._generator import Seed
from ..smc._model import Model
from ..smc._population import Inputs, Weighing, data
from ..smc._series import FAULTS, Generation, Series
from ..smc._summary import Summary, summarise
from ._group import MOST_IN_A_SHARD, MOST_IN_ALL, Group, as_group
from ._offspring import cumulative_offspring, scheme_name, take_draws
from ._replay import Lineage
from ._routes import Routes
from ._shard import Shard


@dataclass(frozen=True)
class _Routed(Generation):
    """The next move gathers from `origin` by `sources`, which is None without resampling."""

    origin: Array
    sources: Array | None
    lineage: Lineage | None


class ParticleFilter(Series):
    """`clresample.smc.ParticleFilter` with `n_particles` in all, spread evenly over the ranks.

    Draws are indexed by global particle and time, so any number of ranks has the particles of one
    device. Moments and the likelihood are global; particles and their weights are the rank's own.

    With `replay`, no state is sent. A rank rebuilds a particle from its line of descent.
    """

    __module__ = "clresample.distributed"

    def __init__(
        self,
        model: Model,
        n_particles: int,
        comm: Any,
        scheme: Scheme | str = "systematic",
        threshold: float = 0.5,
        *,
        rng: Seed,
        dtype: DTypeLike | None = None,
        replay: bool = False,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        self._group = group = as_group(comm)
        with group.together():
            self._name, self._replays = scheme_name(scheme), as_flag(replay, "replay")
            n = as_count(n_particles, "n_particles", min(MOST_IN_ALL, group.size * MOST_IN_A_SHARD))
            if n < group.size:
                raise ValueError(f"n_particles is {n}. Give each of the {group.size} ranks one.")
            self._bounds = [n * rank // group.size for rank in range(group.size + 1)]
            bits = group.generator(rng, n_particles=n, scheme=self._name, replay=self._replays)
            own = range(*self._bounds[group.rank : group.rank + 2])
            super().__init__(model, n, scheme, threshold, bits, dtype, queue, own)
            text = _fingerprint(repr(model._source).encode())
            self._agree(threshold=self._threshold, dtype=self._dtype.name, model=text)

    def _agree(self, **settings: Any) -> None:
        self._group.require_same(self._group.share(settings))

    def _guard(self) -> contextlib.AbstractContextManager[object]:
        return self._group.together()

    def _expect(self, steps: int) -> None:
        self._agree(**{"number of observations": steps})

    def _advance(self, inputs: Inputs) -> Summary:
        last: _Routed | None = self._now
        mover, n, group = self._mover, len(self._own), self._group
        with Call(last and last.record, queue=self._queue, on_device=True) as call:
            planes, origin, sources, weighing = mover.new_planes(call, n), None, None, None
            replays = self._replays and self._threshold > 0
            lineage = last.lineage if last else Lineage.begin(self._own) if replays else None
            if last:
                origin, sources = last.origin, data(last.sources)
                weighing = None if sources else Weighing(last.record, False, last.log_weights)
            log_weights = mover.move(
                call, inputs, n, origin, sources, planes, first=self._own.start, weighing=weighing
            )
            assert log_weights is not None
            record, linear = summarise(call, planes, log_weights, 0, partial(self._settle, inputs))
            own = call.fetch_now(data(record), int(record.size), record.dtype)
            summary, totals = _merged(group, Summary.read(own, self._dtype))
            now = _Routed(
                planes, log_weights, record, planes, None, lineage and lineage.after(inputs)
            )
            if self._threshold:
                draws = take_draws(self._bits, self._name, self._n)
                if summary.ess < self._least_ess:
                    summary = summary._replace(stages=1)
                    now = self._resample(call, now, linear, totals, draws)
        self._now = now
        return summary

    def _settle(self, inputs: Inputs, rows: Rows) -> None:
        """Agree on the largest log-weight, and make sure that all ranks are running one filter."""
        top = rows.read_top()
        if is_invalid(top, rows):
            raise ValueError(FAULTS[2].format(inputs.t))
        settings = {
            "time step": inputs.t,
            "seed (rng)": (inputs.key, self._bits._offset),
            f"observation at time step {inputs.t}": _fingerprint((inputs.y + 0).tobytes()),
            "set of parameters": _fingerprint(inputs.parameters.tobytes()),
        }
        tops, found = zip(*self._group.share((top, settings)), strict=True)
        self._group.require_same(found)
        if max(tops) == 0:
            self._group.refuse(ValueError(FAULTS[1].format(inputs.t)))
        rows.impose_top(max(tops))

    def _resample(
        self, call: Call, now: _Routed, linear: Array, totals: list[int], draws: BitGenerator
    ) -> _Routed:
        n, mover, dtype = len(self._own), self._mover, self._dtype
        rows = Rows(call, View(data(linear), 0), 1, n, dtype, "linear")
        shard = Shard(rows, self._name, draws._indexed_source)
        rows.impose_top(to_key(1.0, rows))
        shard.run(*EXACT_SCAN[1:])
        ends = cumulative_offspring(self._group, shard, totals, self._bounds, draws)
        routes = Routes(call, self._group, self._bounds, n).from_offspring(*ends)
        now, count = replace(now, sources=routes.sources), len(routes.foreign)
        if now.lineage:
            lineage, rebuilt = now.lineage.resampled(routes, mover)
            now, foreign = replace(now, lineage=lineage), data(rebuilt)
            strides = 1, 0 if rebuilt is None else rebuilt.shape[1]
            call.hold(rebuilt)
        else:
            foreign, strides = self._send(routes, now.planes), (mover.columns, 1)
        if not count:
            return now
        origin = mover.new_planes(call, n + count)
        rest = None, count, foreign, n, routes.left, *strides, data(origin), origin.shape[1]
        self._launch(call, "splice", now.planes, n + count, *rest)
        return replace(now, origin=origin)

    def _send(self, routes: Routes, planes: Array) -> Any:
        """A buffer of the particles that come, as rows."""
        call, count, columns = routes.call, len(routes.outgoing), self._mover.columns
        rows = call.scratch(count * columns * self._dtype.itemsize)
        if count:
            rest = call.upload(routes.outgoing), count, rows, 0, 0, 0, 0, None, 0
            self._launch(call, "pack", planes, count, *rest)
        leaving = call.fetch_now(rows, count * columns, self._dtype).reshape(count, columns)
        return call.upload(self._group.exchange(leaving, routes.counts)[0])

    def _launch(self, call: Call, stage: str, planes: Array, n: int, *rest: Any) -> None:
        program = call.program("distributed/planes", n, real=self._mover.precision["real"])
        columns, pitch = planes.shape
        parts = program.parts(1, 2 * n * columns)
        call.run(program, (stage,), 1, parts, data(planes), pitch, columns, *rest)

    def _summaries(self, records: list[Summary]) -> list[Summary]:
        return records


def _fingerprint(content: bytes) -> str:
    return "#" + hashlib.blake2b(content, digest_size=6).hexdigest()


def _merged(group: Group, own: Summary) -> tuple[Summary, list[int]]:
    """The summary of the whole population, and each rank's total."""
    totals, squares = zip(*group.share((own.total, own.squares)), strict=True)
    share = own.total / sum(totals)
    with np.errstate(all="ignore"):  # a warning could be an error on one rank alone
        mean = group.add(share * own.mean)
        var = group.add(share * (own.var + (own.mean - mean) ** 2))
    return own._replace(total=sum(totals), squares=sum(squares), mean=mean, var=var), list(totals)
