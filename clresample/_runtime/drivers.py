"""Loads the drivers that are installed where PyOpenCL's ICD loader does not look.

The loader calls a driver through the dispatch table at the start of each of its objects. So a
platform that is taken straight from a driver's library works like one that the loader has listed.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import re
import site
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pyopencl as cl

_NVIDIA = "libnvidia-opencl.so.1"
_MOST_PLATFORMS = 16
_ICD2_TAG = int.from_bytes(b"OPENCL31", "big")  # of cl_khr_icd 2.0, first in a dispatch table
_SHARED_LLVM = re.compile(r"lib(?:LLVM|clang-cpp)[-.a-z]*(\d+)")
_Pointer = ctypes.c_void_p


class Driver(NamedTuple):
    """The outcome of loading an OpenCL driver's library: its platforms, or why it has none."""

    library: str
    platforms: tuple[cl.Platform, ...] = ()
    failure: str = ""  # why it has none


def gpu_drivers(listed: Sequence[cl.Platform]) -> Iterator[Driver]:
    """Load NVIDIA's driver, which its container toolkit provides without an .icd file."""
    if sys.platform == "linux" and _may_search() and not any("NVIDIA" in x.name for x in listed):
        driver = _load(_NVIDIA)
        if not driver.failure.startswith(f"{_NVIDIA}: cannot open"):  # as on most machines
            yield driver


def cpu_drivers(has_device: bool) -> Iterator[Driver]:
    """Load the runtimes that conda and pip have put into the running environment, one by one."""
    if not _may_search():
        return
    for library in _first_of("etc/OpenCL/vendors/pocl.icd"):
        with contextlib.suppress(OSError, ValueError):
            yield _load_pocl(Path(library.read_text().strip()), has_device)
    for library in _first_of("Library/bin/intelocl64.dll", "lib/libintelocl.so"):
        yield _load(str(library))


def _may_search() -> bool:
    """Whether to look for drivers that the ICD loader does not list.

    Not if OCL_ICD_VENDORS limits the drivers, and not on macOS. There Apple's framework dispatches
    to no other driver, and conda's loader already sees conda's drivers.
    """
    return not os.environ.get("OCL_ICD_VENDORS") and sys.platform != "darwin"


def _first_of(*paths: str) -> list[Path]:
    """Search the active Python and conda environments for a file, and list the first match."""
    prefixes = sys.prefix, site.USER_BASE, sys.base_prefix, os.environ.get("CONDA_PREFIX")
    files = (Path(prefix, path) for prefix in prefixes if prefix for path in paths)
    return [each for each in files if os.path.isfile(each)][:1]


def _load_pocl(library: Path, has_device: bool) -> Driver:
    """Load PoCL, unless its shared LLVM could clash with one that the process already has.

    Two copies of one version crash. Different versions are risked only for want of any device.
    """
    mapped = _mapped_files()
    if library.resolve() not in mapped:
        pocl_versions = {_llvm_version(each) for each in library.parent.glob("libLLVM*")}
        for other in mapped:
            foreign = _llvm_version(other) and other.parent != library.resolve().parent
            if foreign and (has_device or _llvm_version(other) in pocl_versions):
                return Driver(
                    str(library),
                    failure=f"its LLVM could crash beside {other}. To use it in place of the "
                    f"system's drivers, set OCL_ICD_VENDORS={library}",
                )
    return _load(str(library))


def _llvm_version(library: Path) -> str | None:
    match = _SHARED_LLVM.match(library.name)
    return match[1] if match else None


def _mapped_files() -> list[Path]:
    """List the files that are mapped into this process, on Linux."""
    try:
        lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    except OSError:
        return []
    paths = (line[line.index("/") :] for line in lines if "/" in line)
    return [Path(path) for path in dict.fromkeys(paths)]


@functools.cache
def _load(library: str) -> Driver:
    """Load a driver's library, once, and return its platforms or the reason for having none."""
    try:
        if sys.platform == "win32":
            # Intel's runtime loads its compiler and TBB by name, from the folders of PATH.
            os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], os.path.dirname(library)])
        handles = _platform_handles(ctypes.CDLL(library))
    except (OSError, AttributeError) as error:
        return Driver(library, failure=str(error))
    platforms = tuple(cl.Platform.from_int_ptr(each) for each in handles)
    return Driver(library, platforms, "" if platforms else "it finds no device of its own")


def _platform_handles(library: ctypes.CDLL) -> list[int]:
    """Ask a driver for its platforms, as an ICD loader does."""
    find_function = library.clGetExtensionFunctionAddress
    find_function.argtypes, find_function.restype = [ctypes.c_char_p], _Pointer
    address = find_function(b"clIcdGetPlatformIDsKHR")
    if not address:
        raise OSError("it is no installable client driver")
    handles, count = (_Pointer * _MOST_PLATFORMS)(), ctypes.c_uint()
    list_platforms = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint, _Pointer, _Pointer)(address)
    if list_platforms(_MOST_PLATFORMS, handles, ctypes.byref(count)):
        return []
    platforms = [each for each in handles[: count.value] if each]
    for handle in platforms:
        table, dispatch_data = _first_words(handle)
        tag, first_function = _first_words(table)
        # A loader of cl_khr_icd 2.0 calls such a driver through a table that the loader has given
        # it. The driver's own has the same layout, unless the driver has left it empty.
        if tag == _ICD2_TAG and not dispatch_data:
            address = find_function(b"clIcdSetPlatformDispatchDataKHR")
            if not (address and first_function):
                raise OSError("it works only through an ICD loader. Name it in OCL_ICD_VENDORS")
            ctypes.CFUNCTYPE(ctypes.c_int, _Pointer, _Pointer)(address)(handle, table)
    return platforms


def _first_words(address: int) -> list[int]:
    """Read the two pointer-sized words at an address."""
    return list((ctypes.c_size_t * 2).from_address(address))
