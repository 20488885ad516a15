"""Makes the PoCL wheel compile for the CPU that it runs on.

The wheel has LLVM 14, which names a CPU by its family and model. It calls AMD's Zen 5 `generic`,
for which nothing builds. It takes Zen 4 for Zen 3, and later Intel laptops for an Atom without AVX.
No variable or option overrides the name, so this replaces it in the device's own struct. That is
done only in the one binary whose layout is known, and only if the field holds what it should.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Collection
from typing import NamedTuple

import pyopencl as cl

from ..hardware import is_pocl_wheel

_BUILD_ID = bytes.fromhex("9668b5f6ec1fe949d547a549029789188340beb7")
_BUILD_ID_OFFSET = 0x677DD08  # in its file
_NAME_OFFSET = 640  # of `llvm_cpu` in its `cl_device_id`


class _Level(NamedTuple):
    """An x86 instruction set, such as AVX2, with the CPU names and flags that go with it."""

    flags: str  # that it adds to the next lower level, as NumPy spells them
    names: str  # of LLVM's CPUs that have just this set. The first has no further extension


_LEVELS = [
    _Level("", "x86-64"),
    _Level(
        "SSSE3 SSE41 SSE42 POPCNT", "nehalem westmere silvermont goldmont goldmont-plus tremont"
    ),
    _Level("AVX", "sandybridge ivybridge btver2 bdver1 bdver2 bdver3"),
    _Level("AVX2 FMA3 F16C", "haswell broadwell skylake alderlake bdver4 znver1 znver2 znver3"),
    _Level(
        "AVX512F AVX512CD AVX512BW AVX512DQ AVX512VL",
        "skylake-avx512 cascadelake cooperlake cannonlake icelake-client icelake-server tigerlake "
        "rocketlake sapphirerapids",
    ),
]


def target_for(flags: Collection[str], guessed: str) -> str:
    """Choose LLVM's target CPU with the widest vectors that the flags allow.

    Keep `guessed` if it fits.
    """
    names = [guessed]
    for level in _LEVELS:
        if not all(each in flags for each in level.flags.split()):
            break
        names = level.names.split()
    return guessed if guessed in names else names[0]


def cpu_flags() -> set[str]:
    """Return the CPU's instruction-set flags, as CPUID has told them to NumPy.

    /proc/cpuinfo will not do, since under an emulator it describes the host.
    """
    name = "numpy._core._multiarray_umath"
    module = sys.modules.get(name) or sys.modules.get("numpy.core._multiarray_umath")
    return {flag for flag, present in getattr(module, "__cpu_features__", {}).items() if present}


@functools.cache
def retarget_wheel(device: cl.Device) -> None:
    """Patch PoCL's wheel to compile for the real CPU, if it is the build for which that is safe."""
    library = _known_binary(device) if is_pocl_wheel(device) else None
    flags = cpu_flags()
    if library is None or not flags:
        return
    library.pocl_get_llvm_cpu_name.restype = ctypes.c_char_p
    guessed = library.pocl_get_llvm_cpu_name().decode()
    target = target_for(flags, guessed)
    field = ctypes.c_char_p.from_address(device.int_ptr + _NAME_OFFSET)
    if target == guessed or field.value != guessed.encode():
        return
    # PoCL keys its cache by the guess and the build flags. Without this flag, machines that share a
    # home folder would load each other's instructions.
    extra, mark = os.environ.get("POCL_EXTRA_BUILD_FLAGS", ""), f"-DCLRESAMPLE_CPU={target}"
    if mark not in extra.split():
        os.environ["POCL_EXTRA_BUILD_FLAGS"] = f"{extra} {mark}".strip()
    duplicate = ctypes.CDLL(None).strdup  # PoCL owns the string from now on
    duplicate.restype = ctypes.c_void_p
    ctypes.c_void_p.from_buffer(field).value = duplicate(target.encode())


class _SymbolInfo(ctypes.Structure):
    """The `Dl_info` that `dladdr` fills."""

    _fields_ = (
        ("path", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def _known_binary(device: cl.Device) -> ctypes.CDLL | None:
    """Return the library that holds the device's dispatch table, if it has the known build ID."""
    if sys.platform != "linux":
        return None
    table, info = ctypes.c_void_p.from_address(device.int_ptr), _SymbolInfo()
    if not ctypes.CDLL(None).dladdr(table, ctypes.byref(info)):
        return None
    with contextlib.suppress(OSError), open(info.path, "rb") as file:
        file.seek(_BUILD_ID_OFFSET)
        if file.read(len(_BUILD_ID)) == _BUILD_ID:
            return ctypes.CDLL(os.fsdecode(info.path))
    return None
