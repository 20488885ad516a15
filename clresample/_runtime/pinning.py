"""Gives each of PoCL's threads a core of its own, while launches need them all.

Left alone, Linux often wakes two on one core, and a call of a few milliseconds ends before either
is moved. For launches of one work-group the pins cost more than the kernel, so they come off again.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

_TASKS = "/proc/self/task"
_PATIENCE = 16  # runs of one work-group before the pins come off

_cores: dict[int, int] = {}  # by thread
pinned = 0  # a count of runs to go. Racing threads can only delay a change.


def _threads() -> set[int]:
    return set(map(int, os.listdir(_TASKS))) if os.path.isdir(_TASKS) else set()


@contextlib.contextmanager
def noting_threads() -> Iterator[list[int]]:
    """Gives a list that ends up holding the threads that started meanwhile."""
    before = _threads()
    started: list[int] = []
    yield started
    started += sorted(_threads() - before)


def adopt(threads: list[int], units: int) -> None:
    """Take these for the threads of one PoCL or more, if each has one for every core."""
    if threads and "POCL_AFFINITY" not in os.environ:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) == units > 1 and len(threads) % units == 0:
            _cores.update((thread, cores[k % units]) for k, thread in enumerate(threads))


def expect(work_groups: int) -> None:
    """Say how many work-groups are about to run."""
    global pinned
    was_pinned, pinned = pinned > 0, _PATIENCE if work_groups > 1 else max(pinned - 1, 0)
    if was_pinned != (pinned > 0):
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            for thread, core in _cores.items():
                os.sched_setaffinity(thread, {core} if pinned else set(_cores.values()))
