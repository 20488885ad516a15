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

_cores: dict[int, int] = {}  # the core of each of the driver's threads
_lock = threading.Lock()
pinned = 0  # how many runs of one work-group are left before the pins come off


@contextlib.contextmanager
def naming_new_threads() -> Iterator[None]:
    """Tag the threads that start in this block as the driver's, to be pinned to cores later."""
    comm, old_name = _TASKS / str(threading.get_native_id()) / "comm", None
    try:
        with contextlib.suppress(OSError):
            old_name = comm.read_bytes().rstrip(b"\n")
            comm.write_text(_NAME.strip())
        yield
    finally:
        if old_name is not None:
            with contextlib.suppress(OSError):
                comm.write_bytes(old_name)


def _driver_threads() -> list[int]:
    """List the ids of the driver's worker threads, which `naming_new_threads` has tagged."""
    threads = []
    for task in _TASKS.glob("*"):
        with contextlib.suppress(OSError):
            if (task / "comm").read_bytes() == _NAME.encode():
                threads.append(int(task.name))
    return sorted(set(threads) - {each.native_id for each in threading.enumerate()})


def adopt(units: int) -> None:
    """Assign a CPU core to each of PoCL's worker threads, for a device with `units` compute units.

    It does so only if the threads fit one PoCL or more, each with a thread for every core.
    """
    threads = _driver_threads()
    if threads and "POCL_AFFINITY" not in os.environ and not _cores:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) == units > 1 and len(threads) % units == 0:
            _cores.update((thread, cores[k % units]) for k, thread in enumerate(threads))


def expect(work_groups: int) -> None:
    """Record a launch's number of work-groups, and pin or unpin PoCL's threads if that now pays."""
    global pinned
    with _lock:
        was_pinned, pinned = pinned > 0, _PATIENCE if work_groups > 1 else max(pinned - 1, 0)
        if was_pinned != (pinned > 0) and _cores:
            with contextlib.suppress(OSError):  # a sandbox may forbid it
                _set_masks(was_pinned)


def _set_masks(was_pinned: bool) -> None:
    """Set the CPU affinity of PoCL's threads.

    Stop pinning for good if other code has changed one.
    """
    all_cores, process = set(_cores.values()), os.sched_getaffinity(os.getpid())
    expected = {thread: {core} if was_pinned else all_cores for thread, core in _cores.items()}
    untouched = [thread for thread in _cores if os.sched_getaffinity(thread) == expected[thread]]
    if len(untouched) == len(_cores) and process == all_cores:
        for thread, core in _cores.items():
            os.sched_setaffinity(thread, all_cores if was_pinned else {core})
        return
    _cores.clear()
    for thread in untouched if was_pinned else ():
        os.sched_setaffinity(thread, process)
