"""The search for one entry of the table: one parameter at a time, from the default."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyopencl as cl

from .._runtime import parameters as table
from .._runtime.errors import DeviceError
from .._runtime.parameters import Parameters
from .._runtime.queues import runtime_for
from .._runtime.tuning_file import Entry
from .workloads import Workload

Times = list[float]  # in seconds, one for each round

_MARGIN = 0.95  # a challenger has to take less than this share of the time,
_ROUNDS, _MAY_LOSE = 11, 1  # and win nearly every round: luck does that once in 170 times
_HOPELESS = 3.0  # a challenger that is this many times slower gets no more rounds


def seconds(queue: cl.CommandQueue, run: Workload) -> float:
    """Measure the mean time of as many runs as fill 5 ms."""
    start, count = time.perf_counter(), 0
    while not count or time.perf_counter() - start < 0.005:
        run()
        queue.finish()
        count += 1
    return (time.perf_counter() - start) / count


def beats(challenger: Times, holder: Times) -> bool:
    """Whether the challenger is significantly faster than the holder, by paired timings."""
    ratios = [ours / theirs for ours, theirs in zip(challenger, holder, strict=True)]
    losses = sum(ratio >= 1 for ratio in ratios)
    return len(ratios) == _ROUNDS and losses <= _MAY_LOSE and statistics.median(ratios) < _MARGIN


class Search:
    """A coordinate search for the fastest parameters of one family, precision and size class.

    The queue is in a context that only the tuner uses, so no other call runs with a candidate.
    """

    def __init__(
        self, queue: cl.CommandQueue, entry: Entry, run: Workload, report: Callable[..., None]
    ) -> None:
        self.queue = queue
        self.family, _, self.size = entry
        self.run = run
        self.report = report
        # Plans are cached by the override, so each candidate keeps one.
        self._overrides: dict[Parameters, Callable[[str], Parameters | None]] = {}
        self.forced = table.forced_layout()
        self.best = self.default = self._default(self.forced)

    def _default(self, layout: str | None) -> Parameters:
        return table.default(self.queue.device, self.family, self.size, layout)

    def _use(self, candidate: Parameters) -> None:
        """Make the family's templates take the candidate's parameters from now on."""
        runtime_for(self.queue).builder.override = self._overrides.setdefault(
            candidate,
            lambda template: candidate if table.FAMILY_OF.get(template) == self.family else None,
        )

    def _output(self, candidate: Parameters) -> Any:
        self._use(candidate)
        return self.run().get()

    def _time_alternately(self, challenger: Parameters, holder: Parameters) -> tuple[Times, Times]:
        """Time two candidates in alternate rounds, and return the times of each."""
        times: tuple[Times, Times] = [], []
        for _ in range(_ROUNDS):
            for candidate, samples in zip((challenger, holder), times, strict=True):
                self._use(candidate)
                samples.append(seconds(self.queue, self.run))
            if min(times[0]) > _HOPELESS * max(times[1]):
                break
        return times

    def _candidates(self, quick: bool) -> Iterator[Parameters]:
        """Yield variations of the best so far. A quick search takes neighbouring values only."""
        yield self.default
        if not self.forced:
            yield self._default("gpu" if self.default.layout == "cpu" else "cpu")
        for name in "items", "group_size", "lanes", "teams_per_unit":
            current = getattr(self.best, name)
            spread = tuple(max(current * k // 4, 1) for k in (1, 2, 4, 8, 16))
            values = table.CHOICES[self.best.layout].get(name, spread)
            for value in values:
                if not quick or abs(values.index(value) - values.index(current)) == 1:
                    change: dict[str, Any] = {name: value}
                    yield self.best._replace(**change)

    def find(self, quick: bool, deadline: float) -> Parameters | None:
        """Return the fastest parameters that give the default's output, or None if none runs."""
        expected, tried = None, set()
        for candidate in self._candidates(quick):
            if candidate in tried or candidate.fault():
                continue
            tried.add(candidate)
            if expected is not None and time.monotonic() > deadline:
                self.report(candidate, "skipped: out of time")
                continue
            try:
                output = self._output(candidate)  # also the warm-up
            except (DeviceError, cl.Error):
                self.report(candidate, "skipped: the device cannot run it")
                continue
            if expected is None:
                expected, self.best, baseline = output, candidate, candidate
                times = [seconds(self.queue, self.run) for _ in range(_ROUNDS)]
                self.report(candidate, "baseline", statistics.median(times), 1.0)
            elif not np.array_equal(output, expected):
                self.report(candidate, "rejected: its output differs")
            else:
                self._challenge(candidate)
        if expected is None:
            return None
        # After many comparisons one win may be luck, so the winner has to beat the baseline afresh.
        confirmed = self.best == baseline or beats(*self._time_alternately(self.best, baseline))
        return self.best if confirmed else baseline

    def _challenge(self, candidate: Parameters) -> None:
        """Time a candidate against the best so far, which it replaces if it wins."""
        ours, theirs = self._time_alternately(candidate, self.best)
        won, median = beats(ours, theirs), statistics.median(ours)
        relative = median / statistics.median(theirs)
        self.report(candidate, "faster" if won else "no gain", median, relative)
        if won:
            self.best = candidate
