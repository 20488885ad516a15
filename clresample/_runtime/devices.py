"""Finds devices, and chooses the default one."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator

import pyopencl as cl

from . import pinning, process, quirks
from .errors import INSTALL_HINT, DeviceError
from .forks import claim_driver
from .hardware import is_emulated, is_pocl_cpu
from .programs import try_compiler

_lock = threading.Lock()
_default: cl.CommandQueue | None = None


def all_devices() -> list[tuple[str, cl.Device]]:
    """Return every device, with the value of PYOPENCL_CTX that selects it."""
    found = []
    with _starting_drivers(), contextlib.suppress(cl.Error):
        for p, platform in enumerate(cl.get_platforms()):
            with contextlib.suppress(cl.Error):  # a driver without its hardware
                found += [(f"{p}:{d}", device) for d, device in enumerate(platform.get_devices())]
    return found


@contextlib.contextmanager
def _starting_drivers() -> Iterator[None]:
    claim_driver()
    with process.guarded(), pinning.naming_new_threads():
        yield


def _preference(device: cl.Device) -> tuple[bool, ...]:
    """Sort first separate cards, then integrated GPUs, CPU runtimes, the wheel and emulators."""
    wheel = is_pocl_cpu(device) and "PoCL 3.0" in device.platform.version
    gpu = bool(device.type & cl.device_type.GPU)
    return is_emulated(device), not gpu, wheel, bool(device.host_unified_memory)


def _candidates() -> list[cl.Device]:
    choice = os.environ.get("PYOPENCL_CTX")
    if not choice:
        return sorted((device for _, device in all_devices()), key=_preference)
    try:
        with _starting_drivers():
            return list(cl.choose_devices(interactive=False, answers=choice.split(":")))[:1]
    except DeviceError:
        raise
    except (cl.Error, RuntimeError, IndexError) as error:
        raise DeviceError(
            f"PYOPENCL_CTX={choice!r} selects no device ({error}). "
            "Unset it, or take a value from `clresample devices`."
        ) from error


def _first_usable_queue() -> cl.CommandQueue:
    candidates = _candidates()
    failures = []
    for device in candidates:
        reason = quirks.reason_unsupported(device)
        if reason is None:
            claim_driver(device)
            try:
                queue = cl.CommandQueue(quirks.lasting_context(device))
                # A trial build costs time, and pays only while there is a device to fall back on.
                if device != candidates[-1]:
                    try_compiler(queue.context)
                if is_pocl_cpu(device):
                    pinning.adopt(device.max_compute_units)
                return queue
            except (cl.Error, quirks.BuildError) as error:
                reason = str(error).strip()
        failures.append(f"\n  {device.name}: {reason}")
    raise DeviceError(f"No usable OpenCL device. {INSTALL_HINT}{''.join(failures)}")


def default_queue() -> cl.CommandQueue:
    """Find the queue for calls that name no other.

    Returns:
        A queue on the device that ``PYOPENCL_CTX`` selects, else on a GPU, else on a CPU runtime.

    Raises:
        DeviceError: No device can build a kernel.

    >>> import pyopencl.array
    >>> weights = pyopencl.array.to_device(clr.default_queue(), np.ones(4, np.float32))
    >>> clr.resample(weights).get()
    array([0, 1, 2, 3], dtype=int32)
    """
    global _default
    queue = _default
    if queue is None:
        with _lock:
            queue = _default = _default or _first_usable_queue()
    return queue


def set_default_queue(queue: cl.CommandQueue | None) -> None:
    """Replace the default queue.

    Args:
        queue: The new default. After None, the next call chooses a device afresh.

    Raises:
        TypeError: It is not a `pyopencl.CommandQueue`.
    """
    global _default
    require_queue(queue)
    if queue is not None:
        claim_driver(queue.device)
    with _lock:
        _default = queue


def require_queue(queue: object) -> None:
    if queue is not None and not isinstance(queue, cl.CommandQueue):
        raise TypeError(f"queue must be a pyopencl.CommandQueue, not {type(queue).__name__}")
