"""Every workaround for a driver or for PyOpenCL, each with its reason.

Those that have to be made in OpenCL C are in kernels/runtime/quirks.cl.mako, and `Target` selects
them.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyopencl as cl
from pyopencl.characterize import has_src_build_cache

from .. import binaries, header, process
from ..hardware import has_fp64, is_cpu, is_emulated, is_pocl_cpu
from .wheel import retarget_wheel as retarget_wheel

MOST_WORK_ITEMS = 2**30  # in one launch, since some drivers count them in 32 bits

# `Kernel.set_arg` tries other types first, which costs bytes 20 us, and `Kernel.__call__` generates
# and caches Python code for each kernel. These are what that code calls.
_PRIVATE: Any = cl._cl
set_bytes: Callable[[cl.Kernel, int, bytes | bytearray], None] = _PRIVATE.Kernel._set_arg_buf
set_buffers: Callable[[cl.Kernel, tuple[object, ...]], None] = _PRIVATE.Kernel._set_arg_multi
# `enqueue_copy` spends longer on choosing this function than the driver does on a short read.
enqueue_read: Callable[..., cl.Event] = _PRIVATE._enqueue_read_buffer
enqueue_write: Callable[..., cl.Event] = _PRIVATE._enqueue_write_buffer

_contexts: list[cl.Context] = []


class Target(NamedTuple):
    """What a template may know of the device. The defaults are those of a typical GPU."""

    fp64: bool = True
    exact_roots: bool = True  # whether a float32 root is correctly rounded
    local_memory: int = 48 * 1024
    pocl: bool = False
    optimised: bool = True
    llvmpipe: bool = False
    # NVIDIA's compiler takes a cap on registers, but ignores it if a kernel fixes its group's size.
    caps_registers: bool = False
    stack_bytes: int | None = None  # of the thread that runs a work-group, on a CPU


def _rounds_correctly(device: cl.Device) -> bool:
    return bool(device.single_fp_config & cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT)


def _caps_registers(device: cl.Device) -> bool:
    return "cl_nv_compiler_options" in device.extensions.split()


def _is_after_pocl_3(device: cl.Device) -> bool:
    return is_pocl_cpu(device) and not device.driver_version.startswith("3.")


def _stack_bytes(device: cl.Device) -> int | None:
    """Return the stack size that a work-group can count on, or None if this is no real CPU.

    Intel's runtime also runs work-groups in the calling thread, and its worker threads have 4 MiB.
    """
    if not is_cpu(device) or is_emulated(device):
        return None
    return min(process.thread_stack_bytes(), 2**23 if is_pocl_cpu(device) else 2**22)


def target_of(device: cl.Device) -> Target:
    """Return the device's properties that templates may depend on, such as fp64."""
    pocl = is_pocl_cpu(device)
    return Target(
        fp64=has_fp64(device),
        exact_roots=_rounds_correctly(device),
        # rusticl counts a kernel's local arrays twice.
        local_memory=device.local_mem_size // (2 if is_emulated(device) else 1),
        pocl=pocl,
        # Oclgrind cannot interpret some intrinsics that its own optimiser writes.
        optimised=device.platform.name != "Oclgrind",
        llvmpipe=is_emulated(device),
        caps_registers=_caps_registers(device),
        stack_bytes=_stack_bytes(device),
    )


def with_barriers(target: Target, device: cl.Device) -> Target:
    """Adjust the device's properties for a program with barriers, to avoid PoCL's faults with them.

    PoCL's optimiser takes up to 15 s over barriers under uniform conditions, and the result can
    crash. Such programs run on PoCL only to be checked, so they do without it.

    PoCL 7's loops over work-items crash or go wrong even so. Only a variable selects its other
    method, and it reads that at a kernel's first launch, so the variable has to stay set.
    """
    if target.pocl and _is_after_pocl_3(device):
        os.environ.setdefault("POCL_WORK_GROUP_METHOD", "cbs")
    return target._replace(optimised=False) if target.pocl else target


def _forbid_implicit_barriers(device: cl.Device) -> None:
    """Keep PoCL 7 from adding barriers to the loops of a kernel that has none.

    It does so to vectorise over work-items, even if there is only one, and can then abort the
    process on a loop under a condition. It reads the variable at a kernel's first launch.
    """
    if _is_after_pocl_3(device):
        os.environ.setdefault("POCL_FORCE_PARALLEL_OUTER_LOOP", "0")


def reason_unsupported(device: cl.Device) -> str | None:
    """Say why kernels cannot run on the device, if that is known without building one."""
    if not device.available or not device.compiler_available:
        return "it is switched off or has no compiler; reinstall its driver"
    if not device.endian_little:
        return "it is big-endian; use another device"
    if lacks_linker(device):
        remedy = "install binutils (`apt install binutils`)"
        if sys.platform == "darwin":
            remedy = "run `xcode-select --install`"
        return f"PoCL needs the linker `ld` on PATH; {remedy}"
    return pocl_cache_fault() if is_pocl_cpu(device) else None


def lacks_linker(device: cl.Device) -> bool:
    """Whether PoCL would abort the process at the first launch. On Windows it links by itself."""
    if not is_pocl_cpu(device) or sys.platform == "win32" or shutil.which("ld"):
        return False
    # Clang also takes a linker that is named for its target, as conda's is.
    target = re.search(r"HSTR: \w+-(\w+-\w+-(?:linux-\w+|darwin[\d.]*))", device.version)
    return not (target and shutil.which(f"{target[1]}-ld"))


def pocl_cache_fault() -> str | None:
    """Say why PoCL cannot use its cache, if it cannot. It links and loads every kernel there."""
    with process.guarded():  # which puts a temporary folder in place of an unwritable home
        folder = os.environ.get("POCL_CACHE_DIR") or os.path.join(_usual_cache(), "pocl")
    reason = process.reason_unfit_for_cache(folder)
    return reason and (
        f"its cache folder {folder} {reason}; set POCL_CACHE_DIR to another, or mend that one"
    )


def drop_empty_cache_variable() -> None:
    """Unset POCL_CACHE_DIR if it is empty, since PoCL would abort the process when it starts."""
    if os.environ.get("POCL_CACHE_DIR") == "":
        del os.environ["POCL_CACHE_DIR"]


def _usual_cache() -> str:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    home = os.environ.get("HOME")
    return os.environ.get(variable) or (os.path.join(home, ".cache") if home else "/tmp")


def lasting_context(device: cl.Device) -> cl.Context:
    """Create a context that is never freed, since Intel's queues do not keep theirs alive."""
    with process.guarded():
        context = cl.Context([device])
    _contexts.append(context)
    return context


def counts_references(device: cl.Device) -> bool:
    """Whether a buffer's reference count includes the unfinished commands that use it."""
    return is_pocl_cpu(device)


def is_coherent(device: cl.Device) -> bool:
    """Whether kernels write straight to the host memory of a buffer that borrows some.

    OpenCL asks for a read command all the same, which would wake the driver a second time.
    """
    return is_pocl_cpu(device)


def runs_groups_as_threads(device: cl.Device) -> bool:
    """Whether work-groups run as CPU threads, and so can communicate by atomics in a launch."""
    return is_pocl_cpu(device)


def wakes_slowly(device: cl.Device) -> bool:
    """Whether polling beats waiting for a short command, and there is a spare core to poll on.

    PoCL puts a waiting thread to sleep, and waking it takes longer than a small kernel runs.
    """
    return is_pocl_cpu(device) and device.max_compute_units > 1


def largest_group(kernel: cl.Kernel, device: cl.Device, most_registers: int) -> int:
    """Return how many work-items the device allows a work-group of this kernel.

    NVIDIA's driver reports 256 for every kernel. Its real limit is the registers, and its compiler
    fits those to the kernel's cap, or else to the size of group that the kernel declares.
    """
    if "cl_nv_device_attribute_query" not in device.extensions.split():
        return int(kernel.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, device))
    by_registers = device.registers_per_block_nv // max(most_registers, 1)
    return int(min(device.max_work_group_size, by_registers))


def trusts_fill(device: cl.Device) -> bool:
    """Whether to use the fill command, which costs the host less than a launch.

    It is reported broken on Apple Silicon, and on NVIDIA from 2^31 bytes.
    """
    return is_pocl_cpu(device)


def creates_buffers_cheaply(device: cl.Device) -> bool:
    """Whether a new buffer with contents beats a write to a pooled one, as it needs no command."""
    return is_pocl_cpu(device)


def needs_binary_cache(device: cl.Device) -> bool:
    """Whether the driver may compile anew in every process, as AMD's does."""
    return device.platform.name != "Oclgrind" and not has_src_build_cache(device)


def build(
    context: cl.Context,
    device: cl.Device,
    source: str,
    names: Sequence[str],
    optimised: bool,
    most_registers: int = 0,
    any_builtins: bool = True,
) -> dict[str, cl.Kernel]:
    """Compile the source, and return its kernels by name. Raises `BuildError`.

    This goes round `Program.build` for two reasons. That warns of any report from the compiler,
    and some compilers report every success. It also keeps a cache that stalls on a stale lock.

    If `any_builtins` is false, the source calls only the built-in functions of `header.py`.
    """
    _forbid_implicit_barriers(device)
    retarget_wheel(device)
    # PoCL warns of the calling convention for wide vectors, in functions that are all inlined.
    options = ["-cl-std=CL1.2", "-w", os.environ.get("PYOPENCL_BUILD_OPTIONS", "")]
    # Without this a float32 division or root may be off by a few ulp, differently on each device.
    if _rounds_correctly(device):
        options.append("-cl-fp32-correctly-rounded-divide-sqrt")
    if not optimised:
        options.append("-cl-opt-disable")
    if most_registers and _caps_registers(device):
        options.append(f"-cl-nv-maxrregcount={most_registers}")
    flags = " ".join(options)
    if not any_builtins and is_pocl_cpu(device):
        # An older Clang has more than functions in its header, and so cannot do without it.
        with process.guarded(), contextlib.suppress(BuildError):
            program = _PRIVATE._Program(context, header.declarations(has_fp64(device)) + source)
            return _kernels(program, device, f"{flags} {header.SKIP}", names)
    with process.guarded():
        entry = binaries.entry_for(device, source, flags) if needs_binary_cache(device) else None
        if entry and (binary := binaries.load(entry)):
            with contextlib.suppress(cl.Error, BuildError):
                program = _PRIVATE._Program(context, [device], [binary])
                return _kernels(program, device, flags, names)
        program = _PRIVATE._Program(context, source)
        try:
            kernels = _kernels(program, device, flags, names)
        except BuildError as error:
            raise BuildError(with_line_directives(str(error), source)) from None
        if entry:
            with contextlib.suppress(cl.Error):
                index = program.get_info(cl.program_info.DEVICES).index(device)
                binaries.store(entry, program.get_info(cl.program_info.BINARIES)[index])
        return kernels


def _kernels(
    program: Any, device: cl.Device, options: str, names: Sequence[str]
) -> dict[str, cl.Kernel]:
    """Build a program, and return the named kernels. Raises `BuildError` with the log."""
    try:
        program._build(options=options.encode(), devices=[device])
        # Apple's driver finds only here that a kernel takes too much local memory.
        return {name: cl.Kernel(program, name) for name in names}
    except cl.Error as error:
        log = program.get_build_info(device, cl.program_build_info.LOG)
        raise BuildError(f"{error}\n{log}") from None


def with_line_directives(log: str, source: str) -> str:
    """Apply the source's #line directives to a log of NVIDIA's compiler, which ignores them."""
    lines = source.split("\n")

    def place(match: re.Match[str]) -> str:
        for distance, line in enumerate(lines[: int(match[1]) - 1][::-1]):
            if directive := re.fullmatch(r' *#line (\d+) "(.*)" *', line):
                return f"{directive[2]}:{int(directive[1]) + distance}"
        return match[0]

    return re.sub(r"<kernel>:(\d+)", place, log)


class BuildError(Exception):
    """The driver refused a program or one of its kernels. The message has its log."""

    @property
    def is_of_any_group_size(self) -> bool:
        """Whether the build would fail at any work-group size, as it does for a syntax error.

        AMD's compiler gives line 0 for too much local memory.
        """
        place = r":[1-9]\d*:\d+"
        match = re.search(rf"{place}: (?:fatal )?error|error: \S+{place}|constant data", str(self))
        return bool(match) and "exceeds limit" not in str(self)
