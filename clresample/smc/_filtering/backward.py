"""Draws paths from the generations that filters have kept on the device."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import INT32, UINT32
from ..._runtime.call import Call
from ..._runtime.parameters import CHOICES
from ..._runtime.plans import MOST_SERIAL_WORK, Grid
from ...random._engine import WORD, PhiloxDraws, hash_of
from .._compiler.step import Purpose
from .._models.pace import LaunchPacer
from .._models.reports import REPORT_WORDS
from .history import chronological
from .stepper import Generation, Segment, Stepper
from .time_loop import State

_MOST_LANES = max(CHOICES["cpu"]["lanes"])


def _contiguous_runs(
    state: State, most: Callable[[], int]
) -> Iterator[tuple[int, Generation, int]]:
    """Split a filter's stored history into blocks that are contiguous in memory, latest first.

    Each block is its first time step, its first generation and its length. `most` returns the limit
    on the length, which may change between blocks.
    """
    t = state.t
    for part in chronological(state.history)[::-1]:
        left, joined = len(part.generations), part.generations[0].parents.strides.generations > 1
        while left:
            count = min(most(), left) if joined else 1
            t, left = t - count, left - count
            yield t, part.generations[left], count


def draw_backward(
    stepper: Stepper, state: State, segment: Segment, size: int, tries: int
) -> NDArray[Any]:
    """Sample `size` state trajectories for each filter, backward through its stored particles.

    A path takes `tries` Metropolis steps at each time, and with none follows its ancestors. The
    result is (filters, size, steps, n_states), with NaN for a filter whose weights have vanished.
    """
    propagator, n = stepper.propagator, stepper.settings.n
    filters, length = segment.filters, segment.steps
    alive, model = np.isfinite(state.likelihood.log_likelihood[:, 0]), propagator.model
    member, blocks = segment.members.start if segment.members else 0, length * max(tries, 1) * size
    draws = PhiloxDraws(hash_of("paths", segment.key) & WORD, member * blocks & WORD, 0, blocks)
    kernels = propagator.pipeline(
        "filtering/backward", Purpose.SMOOTH, generator="philox", kind="log", smooths=tries > 0
    )
    step_work = 30 * (1 + tries * model.n_states)  # for one path
    # A try takes two densities, one particle at a time.
    nanoseconds = filters * (n + size * (step_work + 2 * tries * _MOST_LANES * model.density_cost))
    pace = LaunchPacer(1e-9 * nanoseconds, model.cost_is_known or not tries)
    with Call(queue=stepper.queue) as call, propagator.explaining_build_errors():
        paths, view = call.host_result((filters, size, length, model.n_states), propagator.dtype)
        data = stepper.upload(call, segment)
        lineages, invalid = call.empty(filters * size, INT32), call.send(np.zeros(filters, UINT32))
        # Each work-group reads every generation, so a CPU has only one for each core.
        cores = -(-stepper.queue.device.max_compute_units // filters)
        lanes = cores * _MOST_LANES if call.layout(kernels.template, n) == "cpu" else 0
        alive_mask = call.send(alive.astype(UINT32))
        longest, pending = max(MOST_SERIAL_WORK // max(step_work, n // 64), 1), 0
        pace.start()
        for t, first, steps in _contiguous_runs(state, lambda: min(longest, pace.budget)):
            summed = steps if tries else int(t + steps == length)
            call.launch(
                kernels,
                Grid(
                    filters,
                    n,
                    work=steps * size * step_work + summed * n,
                    size=steps,
                    parallel=lanes,
                ),
                data=data,
                draws=draws,
                kept=first.parents,
                log_weights=first.log_weights,
                record_size=first.parents.record.dtype.itemsize,
                t=t,
                steps=steps,
                first_summed=steps - summed,
                length=length,
                n=n,
                tries=tries,
                alive=alive_mask,
                size=size,
                lineages=lineages,
                path_size=paths[0].size,
                paths=view,
                invalid=invalid,
            )
            pending += steps
            if pending >= pace.budget and t:
                call.wait()
                pace.stop(pending)
                pace.start()
                pending = 0
        nan_times = call.fetch_later(invalid, filters)
        reports = call.fetch_later(data.report, filters * REPORT_WORDS)
    for row in np.flatnonzero(nan_times):
        failed, t = segment.member(int(row)), int(nan_times[row])
        message = (
            f"log_transition gave NaN at time step {t}{failed.phrase}. For a step that cannot "
            "happen, give -inf."
        )
        reported = propagator.reporter.error(reports.reshape(filters, -1)[row], member=failed)
        raise reported or failed.error(ValueError, message, t)
    paths[~alive] = np.nan
    return paths
