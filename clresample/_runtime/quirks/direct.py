"""Runs a launch of one work-group in the calling thread, on PoCL.

Waking one of PoCL's threads, and hearing back from it, takes about 25 us, which is several times
what a small kernel does. PoCL compiles each kernel into a shared library, with a C function that
runs one work-group. This module calls that function, so the machine code is the queue's own.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import struct
import sys
import threading
import weakref
from collections.abc import Callable, Sequence

import pyopencl as cl

from ..hardware import is_pocl_cpu
from . import set_buffers, set_bytes

_KNOWN_VERSIONS = "3.", "4.", "5.", "6.", "7."  # of PoCL, whose work-group functions are alike
LEAST_STACK_BYTES = 2**23
_Pointer = ctypes.c_void_p
# It takes a pointer to each argument, PoCL's context, and the work-group's three numbers.
_WorkGroupFunction = ctypes.CFUNCTYPE(None, _Pointer, _Pointer, *[ctypes.c_size_t] * 3)
# That context begins with the number of work-groups, the global offset and the local size.
_CONTEXT = (ctypes.c_size_t * 64)(1, 1, 1, 0, 0, 0, 1, 1, 1)


class LocatedBuffer(cl.Buffer):
    """A buffer that remembers where kernels see its memory, once that is known."""

    address = 0


def runs_in_caller(queue: cl.CommandQueue) -> bool:
    """Whether launches may bypass this queue. One that profiles has to see them all."""
    device = queue.device
    if sys.platform != "linux" or not is_pocl_cpu(device) or device.address_bits != 64:
        return False
    import resource

    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return (
        device.driver_version.startswith(_KNOWN_VERSIONS)
        and not queue.properties
        and queue.context.num_devices == 1
        and (stack >= LEAST_STACK_BYTES or stack == resource.RLIM_INFINITY)
    )


# Only the process's first thread is known to have that much stack.
_FIRST_THREAD = threading.main_thread().native_id == os.getpid() and threading.main_thread().ident


def _thread_suits(one: float = 1.0) -> bool:
    """Whether this thread has the stack and the arithmetic of PoCL's own.

    Another library may have made it flush denormals, or round in another direction.
    """
    return (
        threading.get_ident() == _FIRST_THREAD
        and one * 5e-324 > 0
        and one + 2.0**-54 == one < one + 3 * 2.0**-54
    )


class DirectKernel:
    """Calls the work-group function of one entry point of kernels/runtime/entry_point.cl.mako."""

    def __init__(self, kernel: cl.Kernel, lock: threading.Lock, numbers_bytes: int) -> None:
        """`lock` guards the kernel's arguments."""
        self._kernel, self._kernel_lock, self._numbers_bytes = kernel, lock, numbers_bytes
        self._function: Callable[..., None] | None = None
        self._is_missing = False
        count = kernel.num_args - 1  # of the buffers
        self._pack = struct.Struct(f"<{count}Q").pack
        # The buffers' addresses and then the struct of numbers, which is aligned as malloc does.
        self._values = (ctypes.c_uint64 * (count + numbers_bytes // 8))()
        self._bytes, start = memoryview(self._values).cast("B"), ctypes.addressof(self._values)
        self._arguments = (_Pointer * (1 + count))(
            start + 8 * count, *range(start, start + 8 * count, 8)
        )
        self._lock = threading.Lock()

    def addresses(self, queue: cl.CommandQueue, buffers: Sequence[object]) -> bytes | None:
        """Return the packed addresses of a launch's buffers, or None if it has to be enqueued.

        `buffers` alternates between an argument's index and its buffer.
        """
        own = buffers[1::2]
        try:
            known = [-1 if each is None else each.address for each in own]  # type: ignore[attr-defined]
        except AttributeError:  # a buffer of the user's
            return None
        if self._is_missing:
            return None
        if not self._function or 0 in known:
            try:
                code, *known = self._probe(queue, buffers)
            except cl.Error:  # such as lack of memory, which the usual path deals with
                return None
            for buffer, address in zip(own, known, strict=True):
                if isinstance(buffer, LocatedBuffer):
                    buffer.address = address
            self._function = self._function or self._load(code)
            self._is_missing = not self._function
        return None if self._is_missing else self._pack(*[0 if x < 0 else x for x in known])

    def run(self, queue: cl.CommandQueue, addresses: bytes, numbers: bytes | bytearray) -> bool:
        """Run the work-group after the queue's earlier commands. Return False if it cannot here."""
        if not self._function or not _thread_suits():
            return False
        queue.finish()
        with self._lock:
            self._bytes[:] = addresses + numbers
            self._function(self._arguments, _CONTEXT, 0, 0, 0)
        return True

    def _probe(self, queue: cl.CommandQueue, buffers: Sequence[object]) -> list[int]:
        """Have an empty launch report an address in the kernel's library, and each buffer's."""
        found = (ctypes.c_uint64 * (1 + len(buffers) // 2))()
        _reports.append(found)  # where it stays if the wait is interrupted
        numbers = struct.pack("<Q", ctypes.addressof(found)).ljust(self._numbers_bytes, b"\0")
        with self._kernel_lock:
            set_bytes(self._kernel, 0, numbers)
            set_buffers(self._kernel, tuple(buffers))
            event = cl.enqueue_nd_range_kernel(queue, self._kernel, (1,), (1,))
        event.wait()
        _reports.remove(found)
        return list(found)

    def _load(self, code: int) -> Callable[..., None] | None:
        """Find the work-group function in the library that holds an address, and keep it loaded."""
        system, place = ctypes.CDLL(None), (ctypes.c_char_p * 4)()
        with contextlib.suppress(AttributeError, OSError):
            if system.dladdr(_Pointer(code), place) and (path := place[0]):
                library = ctypes.CDLL(os.fsdecode(path), os.RTLD_NOLOAD | os.RTLD_NOW)
                weakref.finalize(self, system.dlclose, _Pointer(library._handle)).atexit = False
                name = f"_pocl_kernel_{self._kernel.function_name}_workgroup"
                return _WorkGroupFunction((name, library))
        return None


_reports: list[object] = []  # the memory that unfinished probes write to
