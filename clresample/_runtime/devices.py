"""Finds devices, and chooses the default one."""

from __future__ import annotations

import os
import shutil
import threading

import pyopencl as cl

from . import pinning

INSTALL_HINT = (
    "Install your GPU vendor's OpenCL driver, or PoCL for the CPU: `apt install pocl-opencl-icd`, "
    "`conda install -c conda-forge pocl` or `pip install pocl-binary-distribution`."
)


class DeviceError(RuntimeError):
    """There is no usable OpenCL device, or the device lacks a feature that the call needs."""

    __module__ = "clresample"


_lock = threading.Lock()
_default: cl.CommandQueue | None = None
_contexts: list[cl.Context] = []  # on Intel's runtime, a queue does not keep its context alive
_first_user: int | None = None  # the process that started the driver


def claim_driver() -> None:
    """Refuse to work in a forked child, where the driver's threads are gone and calls hang."""
    global _first_user
    if _first_user is None:
        _first_user = os.getpid()
    elif _first_user != os.getpid():
        raise DeviceError(
            "OpenCL does not survive a fork, and the parent of this process has used it. "
            "Start workers with multiprocessing.get_context('spawn')."
        )


def is_pocl(device: cl.Device) -> bool:
    return device.platform.name == "Portable Computing Language"


def is_cpu(device: cl.Device) -> bool:
    # Simulators claim every type at once.
    return bool(device.type & cl.device_type.CPU) and not device.type & cl.device_type.GPU


def is_emulated(device: cl.Device) -> bool:
    """Mesa's software GPU, which calls itself a CPU."""
    return device.name.startswith("llvmpipe")


def has_fp64(device: cl.Device) -> bool:
    return "cl_khr_fp64" in device.extensions.split()


def describe(device: cl.Device) -> str:
    """One line that tells a device from any other, for lists and bug reports."""
    kind = "CPU" if is_cpu(device) else "GPU" if device.type & cl.device_type.GPU else "accelerator"
    return (
        f"{device.name.strip()} ({device.platform.name}, driver {device.driver_version}): {kind}, "
        f"{device.max_compute_units} units, {device.global_mem_size / 2**30:.1f} GiB, "
        f"{'fp64' if has_fp64(device) else 'no fp64'}"
    )


def obstacle(device: cl.Device) -> str | None:
    """Why kernels cannot run on the device, if that is known without building one."""
    if not device.available or not device.compiler_available:
        return "it is switched off or has no compiler; reinstall its driver"
    if not device.endian_little:
        return "it is big-endian; use another device"
    if is_pocl(device) and is_cpu(device) and shutil.which("ld") is None:
        # PoCL would abort the process at the first launch.
        return "PoCL needs the linker `ld` on PATH; install binutils (`apt install binutils`)"
    return None


def all_devices() -> list[tuple[str, cl.Device]]:
    """Every device, with the value of PYOPENCL_CTX that selects it."""
    claim_driver()
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return []
    found = []
    for p, platform in enumerate(platforms):
        try:
            found += [(f"{p}:{d}", device) for d, device in enumerate(platform.get_devices())]
        except cl.Error:
            continue  # a driver without its hardware
    return found


def _preference(device: cl.Device) -> tuple[bool, ...]:
    """Separate cards, integrated GPUs, installed CPU runtimes, the PoCL wheel, then emulators."""
    wheel = is_pocl(device) and "PoCL 3.0" in device.platform.version
    gpu = bool(device.type & cl.device_type.GPU)
    return is_emulated(device), not gpu, wheel, bool(device.host_unified_memory)


def _candidates() -> list[cl.Device]:
    choice = os.environ.get("PYOPENCL_CTX")
    if not choice:
        return sorted((device for _, device in all_devices()), key=_preference)
    claim_driver()
    try:
        return list(cl.choose_devices(interactive=False, answers=choice.split(":")))[:1]
    except (cl.Error, RuntimeError, IndexError) as error:
        raise DeviceError(
            f"PYOPENCL_CTX={choice!r} selects no device ({error}). "
            "Unset it, or take a value from `clresample devices`."
        ) from error


def _first_usable_queue() -> cl.CommandQueue:
    from .programs import try_compiler

    with pinning.noting_threads() as started:
        candidates = _candidates()
    failures = []
    for device in candidates:
        reason = obstacle(device)
        if reason is None:
            try:
                _contexts.append(cl.Context([device]))
                queue = cl.CommandQueue(_contexts[-1])
                # A trial build costs time, and pays only while there is a device to fall back on.
                if device != candidates[-1]:
                    try_compiler(queue.context)
                if is_pocl(device) and is_cpu(device):
                    pinning.adopt(started, device.max_compute_units)
                return queue
            except cl.Error as error:
                reason = str(error).strip()
        failures.append(f"\n  {device.name}: {reason}")
    raise DeviceError(f"No usable OpenCL device. {INSTALL_HINT}{''.join(failures)}")


def default_queue() -> cl.CommandQueue:
    """The queue for calls that name no other.

    It is on the device that ``PYOPENCL_CTX`` selects, else on a GPU, else on a CPU runtime.

    >>> import pyopencl.array
    >>> weights = pyopencl.array.to_device(clr.default_queue(), np.ones(4, np.float32))
    >>> clr.resample(weights).get()
    array([0, 1, 2, 3], dtype=int32)
    """
    global _default
    with _lock:
        if _default is None:
            _default = _first_usable_queue()
        return _default


def set_default_queue(queue: cl.CommandQueue | None) -> None:
    """Replace the default queue. After ``None``, the next call chooses a device afresh."""
    global _default
    require_queue(queue)
    with _lock:
        _default = queue


def require_queue(queue: object) -> None:
    if queue is not None and not isinstance(queue, cl.CommandQueue):
        raise TypeError(f"queue must be a pyopencl.CommandQueue, not {type(queue).__name__}")
