"""Advice on getting an OpenCL driver, for the platform that this process runs on."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import pyopencl as cl

from .hardware import is_cpu, is_emulated, is_pocl_cpu, is_pocl_wheel


def for_missing_driver(found: Sequence[cl.Device] = ()) -> str:
    """Say how to get a device. A runtime that is among those `found` is not advised again."""
    if chosen := os.environ.get("OCL_ICD_VENDORS"):
        return f"OCL_ICD_VENDORS limits the drivers to those of {chosen}. Unset it to see them all."
    if found and (options := os.environ.get("PYOPENCL_BUILD_OPTIONS")):
        return f"PYOPENCL_BUILD_OPTIONS adds {options!r} to every build. Try without it."
    commands = " or ".join(f"`{each}`" for each in _cpu_runtimes(found))
    if sys.platform == "darwin" and commands:
        return (
            "On macOS, PyOpenCL from PyPI sees only Apple's devices. For the CPU, run "
            f"{commands} in a clone, and use that environment."
        )
    other = f", or a runtime for the CPU: {commands}" if commands else ""
    return f"Install or update your GPU vendor's OpenCL driver{other}."


def _cpu_runtimes(found: Sequence[cl.Device]) -> list[str]:
    """List the commands that would install a further OpenCL runtime for the CPU."""
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    has_pocl = any(is_pocl_cpu(each) and not is_pocl_wheel(each) for each in found)
    if sys.platform == "win32":
        has_runtime = any(is_cpu(each) and not is_emulated(each) for each in found)
        return ["pip install intel-opencl-rt intel-cmplr-lib-rt"] * (x86 and not has_runtime)
    commands = ["conda env create -f environment.yml"]
    if sys.platform == "linux":
        commands += ["apt install pocl-opencl-icd"] * (not has_pocl)
        # Only the loader in PyOpenCL's own wheel looks where the PoCL wheel goes.
        bundled = Path(cl.__file__).with_name(".libs")
        if x86 and any(bundled.glob("libOpenCL*")) and not any(bundled.glob("libpocl*")):
            commands.append("pip install pocl-binary-distribution")
    return commands[::-1]
