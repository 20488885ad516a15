"""The process around a driver: its signal handlers, its caches and its threads' stacks."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import functools
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

# LLVM takes these when it first writes a file, and then drops or delays the program's own handlers.
# PoCL needs SIGFPE, by which it survives an integer division by zero in a kernel.
_SIGNALS = "HUP INT QUIT ABRT USR1 USR2 PIPE TERM XCPU XFSZ ILL TRAP BUS SEGV SYS"
_STRUCT_BYTES = 256  # more than any system's `sigaction` or `pthread_attr_t` has
_WINDOWS_STACK_BYTES = 2**20  # the least that a Python for Windows is linked with
_lock = threading.RLock()


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Enclose a call of the driver, to protect signal handlers and give it a writable cache."""
    with _lock, _keeping_handlers(), _with_writable_cache():
        yield


@contextlib.contextmanager
def _keeping_handlers() -> Iterator[None]:
    """Restore the signal handlers that the driver replaces meanwhile.

    This calls C's `sigaction`, since Python can set a handler only in its main thread, and knows
    only the handlers that it has set.
    """
    if sys.platform == "win32":
        yield
        return
    sigaction, saved = ctypes.CDLL(None).sigaction, []
    for name in _SIGNALS.split():
        number, action = getattr(signal, f"SIG{name}"), ctypes.create_string_buffer(_STRUCT_BYTES)
        if sigaction(int(number), None, action) == 0:
            saved.append((number, signal.getsignal(number), action))
    try:
        yield
    finally:
        for number, handler, action in saved:
            if signal.getsignal(number) is handler:  # or else the program has set a new one
                sigaction(int(number), action, None)


def thread_stack_bytes() -> int:
    """Return the size of the stack that a driver's thread gets, if it asks for none."""
    if sys.platform == "win32":
        return _WINDOWS_STACK_BYTES
    system, size = ctypes.CDLL(None), ctypes.c_size_t()
    attributes = ctypes.create_string_buffer(_STRUCT_BYTES)
    system.pthread_attr_init(attributes)
    system.pthread_attr_getstacksize(attributes, ctypes.byref(size))
    system.pthread_attr_destroy(attributes)
    return size.value


def reason_unfit_for_cache(folder: str | Path) -> str | None:
    """Say why a folder cannot hold compiled programs, if it cannot. It need not exist yet."""
    nearest = next(x for x in (Path(folder), *Path(folder).absolute().parents) if os.path.exists(x))
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"\0")
    except OSError as error:
        return f"cannot be written ({error.strerror})"
    if sys.platform == "linux" and os.statvfs(nearest).f_flag & os.ST_NOEXEC:
        return "is on a file system that is mounted noexec"
    return None


@functools.cache
def _spare_cache() -> str | None:
    """Return a temporary folder for compiled programs, if the usual cache folder cannot be used."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if any(reason_unfit_for_cache(usual / name) for name in ("pocl", "pytools")):
        with contextlib.suppress(OSError):
            return tempfile.mkdtemp(prefix="clresample-")
    return None


@contextlib.contextmanager
def _with_writable_cache() -> Iterator[None]:
    """Point XDG_CACHE_HOME at a temporary folder meanwhile, if the usual one is unusable.

    PoCL and PyOpenCL read the variable once, when they start, so it need not stay set.
    """
    spare = _spare_cache() if sys.platform == "linux" else None
    before = os.environ.get("XDG_CACHE_HOME")
    if spare is None:
        yield
        return
    try:
        os.environ["XDG_CACHE_HOME"] = spare
        yield
    finally:
        os.environ.pop("XDG_CACHE_HOME", None)
        os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


@atexit.register  # before the queues' own handler is, so it runs after they have finished
def _remove_spare_cache(creator: int = os.getpid()) -> None:
    if _spare_cache.cache_info().currsize and os.getpid() == creator:
        shutil.rmtree(_spare_cache() or "", ignore_errors=True)
