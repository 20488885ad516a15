"""Gives each of PoCL's threads a core of its own, while launches need them all.

Left alone, Linux often wakes two on one core, and a call of a few milliseconds ends before either
is moved. For launches of one work-group the pins cost more than the kernel, so they come off again.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

_TASKS = Path("/proc/self/task")
_NAME = "opencl-driver\n"
_PATIENCE = 16  # runs of one work-group before the pins come off

_cores: dict[int, int] = {}  # by thread
_lock = threading.Lock()
pinned = 0  # how many runs of one work-group are left before the pins come off


@contextlib.contextmanager
def naming_new_threads() -> Iterator[None]:
    """Mark the threads that this one starts meanwhile, which inherit its name, as the driver's."""
    comm, own = _TASKS / str(threading.get_native_id()) / "comm", None
    try:
        with contextlib.suppress(OSError):
            own = comm.read_bytes().rstrip(b"\n")
            comm.write_text(_NAME.strip())
        yield
    finally:
        if own is not None:
            with contextlib.suppress(OSError):
                comm.write_bytes(own)


def _driver_threads() -> list[int]:
    threads = []
    for task in _TASKS.glob("*"):
        with contextlib.suppress(OSError):
            if (task / "comm").read_bytes() == _NAME.encode():
                threads.append(int(task.name))
    return sorted(set(threads) - {each.native_id for each in threading.enumerate()})


def adopt(units: int) -> None:
    """Take the marked threads for those of one PoCL or more, if each has one for every core."""
    threads = _driver_threads()
    if threads and "POCL_AFFINITY" not in os.environ and not _cores:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) == units > 1 and len(threads) % units == 0:
            _cores.update((thread, cores[k % units]) for k, thread in enumerate(threads))


def expect(work_groups: int) -> None:
    """Say how many work-groups are about to run."""
    global pinned
    with _lock:
        was_pinned, pinned = pinned > 0, _PATIENCE if work_groups > 1 else max(pinned - 1, 0)
        if was_pinned != (pinned > 0) and _cores:
            with contextlib.suppress(OSError):  # a sandbox may forbid it
                _set_masks(was_pinned)


def _set_masks(was_pinned: bool) -> None:
    """Pin or unpin the threads, unless someone else has moved any. That ends the pinning."""
    every, process = set(_cores.values()), os.sched_getaffinity(os.getpid())
    ours = {thread: {core} if was_pinned else every for thread, core in _cores.items()}
    untouched = [thread for thread in _cores if os.sched_getaffinity(thread) == ours[thread]]
    if len(untouched) == len(_cores) and process == every:
        for thread, core in _cores.items():
            os.sched_setaffinity(thread, every if was_pinned else {core})
        return
    _cores.clear()
    for thread in untouched if was_pinned else ():
        os.sched_setaffinity(thread, process)
