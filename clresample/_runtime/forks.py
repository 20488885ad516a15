"""Refuses to work in a forked child, where the driver's threads are gone and calls would hang."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import pyopencl as cl

from .errors import DeviceError
from .hardware import is_pocl_cpu

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC

_claimed = False  # whether this process has used OpenCL
inherited_driver = False  # whether a process that this one was forked from had started OpenCL


def refusal() -> DeviceError:
    """Return the error for a use of OpenCL in a forked child."""
    return DeviceError(
        "OpenCL does not survive a fork, and the parent of this process has used it. "
        "Start workers with multiprocessing.get_context('spawn')."
    )


class RefusedInFork:
    """A base class for objects that hold device memory, and so cannot work in a forked process.

    Unpickled there, they raise at their first use. An error in unpickling itself would kill a
    pool's worker, and the parent would wait for it for ever.
    """

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if inherited_driver and not vars(self) and not name.startswith("__"):
                raise refusal()
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


@contextlib.contextmanager
def unpickling(target: RefusedInFork) -> Iterator[None]:
    """Guard the unpickling of an object that goes to the device.

    In a forked child, where that fails, the object is left empty and raises at its first use.
    """
    try:
        yield
    except DeviceError:
        if not inherited_driver:
            raise
        vars(target).clear()


def claim_driver(device: cl.Device | None = None) -> None:
    """Note that this process uses OpenCL, and raise `DeviceError` if its parent did."""
    global _claimed, inherited_driver
    if device is not None and is_pocl_cpu(device) and _lost_threads(device):
        inherited_driver = True
    if inherited_driver:
        raise refusal()
    _claimed = True


def _lost_threads(device: cl.Device) -> bool:
    """Whether this process is a fork that lacks PoCL's worker threads.

    This detects a parent that used PoCL without ever calling this package.
    """
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        threads = set(map(int, os.listdir("/proc/self/task")))
    except (OSError, ValueError, IndexError):
        return False
    native = threads - {thread.native_id for thread in threading.enumerate()} - {os.getpid()}
    threaded = device.name.startswith(("pthread", "cpu")) and "minimal" not in device.name
    forked = bool(flags & _FORKED_WITHOUT_EXEC)
    return forked and threaded and len(native) < device.max_compute_units


def _after_fork() -> None:
    global inherited_driver
    inherited_driver = inherited_driver or _claimed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
