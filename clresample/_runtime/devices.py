"""Finds devices, and chooses the default one."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyopencl as cl

from . import drivers, interrupts, pinning, process, quirks, remedies
from .errors import DeviceError
from .forks import claim_driver
from .hardware import POCL, is_emulated, is_pocl_cpu, is_pocl_wheel
from .programs import reason_unusable

_lock = threading.Lock()
_default: cl.CommandQueue | None = None


class Survey(NamedTuple):
    """The devices of the installed drivers, and the reasons why some drivers give none.

    The ICD loader's platforms come first, and keep the numbers that it gives them.
    """

    devices: list[tuple[str, cl.Device]]  # with the value of PYOPENCL_CTX that selects each
    failures: list[str]  # of the drivers that are installed, and give no device
    has_pocl: bool = False  # whether PoCL is installed
    cache_fault: bool = False  # whether PoCL cannot use its cache

    def advice(self) -> str:
        """Advise how to get another device, unless that would fail for the same reason."""
        devices = [device for _, device in self.devices]
        if self.cache_fault or any(map(quirks.lacks_linker, devices)):
            return ""
        if self.has_pocl and not devices and (chosen := os.environ.get("POCL_DEVICES")):
            return f"POCL_DEVICES={chosen!r} leaves PoCL without a device. Unset it."
        return remedies.for_missing_driver(devices)


def survey(cpu_drivers: bool = True) -> Survey:
    """Start the installed drivers, and list their devices and failures.

    If `cpu_drivers` is false, CPU runtimes that the ICD loader does not list are left unloaded.
    """
    result, platforms = Survey([], []), list[cl.Platform]()

    def add(more: Iterable[cl.Platform]) -> None:
        for platform in more:
            if platform not in platforms:
                with contextlib.suppress(cl.Error):  # a driver without its hardware
                    numbered = enumerate(platform.get_devices())
                    result.devices.extend((f"{len(platforms)}:{k}", each) for k, each in numbered)
                platforms.append(platform)

    def add_unlisted(unlisted: Iterable[drivers.Driver]) -> None:
        for driver in unlisted:
            add(driver.platforms)
            if driver.failure:
                result.failures.append(f"{driver.library}: {driver.failure}")

    with _starting_drivers():
        with contextlib.suppress(cl.Error):  # there is none
            add(cl.get_platforms())
        add_unlisted(drivers.gpu_drivers(platforms))
        add_unlisted(drivers.cpu_drivers(bool(result.devices)) if cpu_drivers else ())
        has_pocl = any(each.name == POCL for each in platforms)
        fault = has_pocl and quirks.pocl_cache_fault()
    if fault and not any(is_pocl_cpu(device) for _, device in result.devices):
        result.failures.append(f"{POCL}: {fault}")
    return result._replace(has_pocl=has_pocl, cache_fault=bool(fault))


def all_devices() -> list[tuple[str, cl.Device]]:
    """Return every device, with the value of PYOPENCL_CTX that selects it."""
    return survey().devices


@contextlib.contextmanager
def _starting_drivers() -> Iterator[None]:
    """Guard the process's signals, caches and threads while drivers may be starting."""
    claim_driver()
    quirks.drop_empty_cache_variable()
    with process.guarded(), pinning.naming_new_threads(), interrupts.hidden_from_new_threads():
        yield


def _preference(device: cl.Device) -> tuple[bool, ...]:
    """Return a sort key: discrete GPUs, integrated GPUs, CPU runtimes, PoCL's wheel, emulators."""
    gpu = bool(device.type & cl.device_type.GPU)
    return is_emulated(device), not gpu, is_pocl_wheel(device), bool(device.host_unified_memory)


def _candidates() -> Iterator[cl.Device]:
    """Yield the devices to try. A further runtime for the CPU is loaded only if it is needed."""
    if choice := os.environ.get("PYOPENCL_CTX"):
        yield _selected(choice)
        return
    first = [x for _, x in survey(cpu_drivers=False).devices if not is_emulated(x)]
    yield from sorted(first, key=_preference)
    yield from sorted((x for _, x in all_devices() if x not in first), key=_preference)


def _selected(choice: str) -> cl.Device:
    """Return the device that a value of PYOPENCL_CTX selects.

    The value is read as PyOpenCL does, and then matched with the platforms that its loader misses.
    """
    try:
        with _starting_drivers():
            return next(iter(cl.choose_devices(interactive=False, answers=choice.split(":"))))
    except DeviceError:
        raise
    except (cl.Error, RuntimeError, IndexError):
        installed = survey()
    wanted_platform, _, wanted_device = choice.lower().partition(":")
    for number, device in installed.devices:
        names = device.platform.name, device.name
        parts = zip((wanted_platform, wanted_device), number.split(":"), names, strict=True)
        if all(x == k if x.isdigit() else x in name.lower() for x, k, name in parts):
            return device
    raise DeviceError(
        f"PYOPENCL_CTX={choice!r} selects no device. Unset it, or take a value from "
        f"`clresample devices`.{_indented(installed.failures)}"
    )


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"\n  {each}" for each in lines)


def open_queue(device: cl.Device) -> cl.CommandQueue:
    """Return a new queue on the device, tested with a kernel, or raise `DeviceError`."""
    reason = quirks.reason_unsupported(device)
    if reason is None:
        claim_driver(device)
        try:
            queue = cl.CommandQueue(quirks.lasting_context(device))
        except cl.Error as error:
            reason = f"its driver opens no context ({str(error).strip()})"
        else:
            reason = reason_unusable(queue)
    if reason:
        raise DeviceError(reason)
    return queue


def _first_usable_queue() -> cl.CommandQueue:
    """Open a queue on the most preferred device that works, or raise `DeviceError`."""
    failures = []
    for device in _candidates():
        try:
            queue = open_queue(device)
        except DeviceError as error:
            claim_driver()  # no other device would work in a fork either
            failures.append(f"{device.name.strip()}: {error}")
        else:
            if is_pocl_cpu(device):
                pinning.adopt(device.max_compute_units)
            return queue
    if choice := os.environ.get("PYOPENCL_CTX"):
        raise DeviceError(
            f"PYOPENCL_CTX={choice!r} selects a device that does not work. Unset it, or take a "
            f"value from `clresample devices`.{_indented(failures)}"
        )
    installed = survey()
    reasons = _indented([*failures, *installed.failures])
    raise DeviceError(f"No usable OpenCL device.{reasons}\n{installed.advice()}".strip())


def default_queue() -> cl.CommandQueue:
    """Find the queue for calls that name no other.

    Returns:
        A queue on the device that ``PYOPENCL_CTX`` selects, else on a GPU, else on a CPU runtime.

    Raises:
        DeviceError: No device can run a kernel.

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
        quirks.retarget_wheel(queue.device)
    with _lock:
        _default = queue


def require_queue(queue: object) -> None:
    if queue is not None and not isinstance(queue, cl.CommandQueue):
        raise TypeError(f"queue must be a pyopencl.CommandQueue, not {type(queue).__name__}")
