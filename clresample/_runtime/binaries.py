"""A disk cache of program binaries, for drivers that keep none.

It takes no locks, so none can go stale. An entry appears whole or not at all, and opens with a
checksum, since a driver may crash on a damaged binary. Any fault of the disk is only a miss.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

import pyopencl as cl

_MOST_BYTES = 2**28  # of all entries
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_TRUE = "1", "y", "yes", "t", "true", "on"  # as PyOpenCL reads its variable
_DRIVER_OPTIONS = "AMD_OCL_BUILD_OPTIONS", "AMD_OCL_BUILD_OPTIONS_APPEND"


def entry_for(device: cl.Device, source: str, options: str) -> Path | None:
    """Return the path of a program's binary in the disk cache, or None if caching is off."""
    if os.environ.get("PYOPENCL_NO_CACHE", "").lower() in _TRUE:
        return None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    root = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME") or usual
    folder = Path(os.path.expanduser(root), "clresample", "programs")
    if not folder.is_absolute():  # there is no home folder
        return None
    driver = device.platform.name, device.platform.version, device.driver_version
    added = [os.environ.get(name) for name in _DRIVER_OPTIONS]
    key = ascii((driver, device.name, device.version, options, added, source))
    return folder / hashlib.sha256(key.encode()).hexdigest()


def load(entry: Path) -> bytes | None:
    """Return the cached binary, or None if it is missing or damaged."""
    try:
        contents = entry.read_bytes()
    except OSError:
        return None
    binary = contents[_CHECKSUM_BYTES:]
    if contents[:_CHECKSUM_BYTES] != _checksum(entry, binary):
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)  # which puts off its eviction
    return binary


def store(entry: Path, binary: bytes) -> None:
    """Write a binary to the cache atomically, and evict old entries to stay within the limit."""
    if not 0 < len(binary) <= _MOST_BYTES - _CHECKSUM_BYTES:
        return
    with contextlib.suppress(OSError):
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(dir=entry.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(entry, binary) + binary)
            os.replace(draft, entry)
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(entry.parent)


def _checksum(entry: Path, binary: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + binary).digest()


def _evict(folder: Path) -> None:
    """Delete the least recently used files, which include the drafts of killed processes."""
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may be evicting too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
