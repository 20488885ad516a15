"""What kind of device this is."""

from __future__ import annotations

import pyopencl as cl

NVIDIA, AMD, INTEL = 0x10DE, 0x1002, 0x8086  # by PCI number
POCL = "Portable Computing Language"  # the name of its platform
# By compute capability, where a multiprocessor holds fewer than 2,048 work-items.
_NVIDIA_RESIDENT = {(7, 5): 1024, (8, 6): 1536, (8, 7): 1536, (8, 9): 1536, (12, 0): 1536}


def is_cpu(device: cl.Device) -> bool:
    # Simulators claim every type at once.
    return bool(device.type & cl.device_type.CPU) and not device.type & cl.device_type.GPU


def multiprocessors(device: cl.Device) -> int:
    """Return the number of a CPU's cores, or of a GPU's units that can each hold a work-group.

    Intel's GPUs count execution units, of which eight or more make one.
    """
    units = int(device.max_compute_units)
    return max(units // 8, 1) if device.vendor_id == INTEL and not is_cpu(device) else units


def work_groups_to_fill(device: cl.Device) -> int:
    """Return how many work-groups the device runs at once, in about the time of one.

    A GPU's multiprocessor needs about four to hide its latencies.
    """
    return multiprocessors(device) * (1 if is_cpu(device) else 4)


def private_memory_copies(device: cl.Device) -> int:
    """Return how many copies of a kernel's private memory a GPU's driver reserves.

    That is once for each work-item that can be resident. Intel's driver reports the memory of a
    whole hardware thread, and an execution unit has up to 8 of those.
    """
    per_unit = 8 if device.vendor_id == INTEL else 2048
    if "cl_nv_device_attribute_query" in device.extensions.split():
        capability = device.compute_capability_major_nv, device.compute_capability_minor_nv
        per_unit = _NVIDIA_RESIDENT.get(capability, per_unit)
    return per_unit * int(device.max_compute_units)


def is_pocl_cpu(device: cl.Device) -> bool:
    return device.platform.name == POCL and is_cpu(device)


def is_pocl_wheel(device: cl.Device) -> bool:
    """Whether this is the CPU device of PyPI's `pocl-binary-distribution`."""
    return is_pocl_cpu(device) and device.driver_version == "3.0-rc2"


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
