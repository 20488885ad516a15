"""What kind of device this is."""

from __future__ import annotations

import pyopencl as cl


def is_cpu(device: cl.Device) -> bool:
    # Simulators claim every type at once.
    return bool(device.type & cl.device_type.CPU) and not device.type & cl.device_type.GPU


def is_pocl_cpu(device: cl.Device) -> bool:
    return device.platform.name == "Portable Computing Language" and is_cpu(device)


def is_emulated(device: cl.Device) -> bool:
    """Whether this is Mesa's software GPU, which calls itself a CPU."""
    return device.name.startswith("llvmpipe")


def has_fp64(device: cl.Device) -> bool:
    return "cl_khr_fp64" in device.extensions.split()


def describe(device: cl.Device) -> str:
    """Return one line that tells a device from any other, for lists and bug reports."""
    kind = "CPU" if is_cpu(device) else "GPU" if device.type & cl.device_type.GPU else "accelerator"
    return (
        f"{device.name.strip()} ({device.platform.name}, driver {device.driver_version}): {kind}, "
        f"{device.max_compute_units} units, {device.global_mem_size / 2**30:.1f} GiB, "
        f"{'fp64' if has_fp64(device) else 'no fp64'}"
    )
