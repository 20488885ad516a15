"""Reads and writes the tuning file, whose format docs/tuning.md gives."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pyopencl as cl

from .parameters import FAMILIES, PRECISIONS, SIZE_CLASSES, Parameters

VERSION = 1
_LARGEST = 2**24  # bytes
Entry: TypeAlias = tuple[str, str, str]  # family, precision, size class

_lock = threading.RLock()
_loaded: dict[tuple[Path, str], dict[Entry, Parameters]] = {}
_warned: set[Path] = set()
revision = 0  # counts this process's writes, so that what was derived from the file can be dropped


class UnusableFile(ValueError):
    """The tuning file cannot be read, or its contents are invalid."""


def location() -> Path:
    """Return the path of the tuning file, which need not exist."""
    if chosen := os.environ.get("CLRESAMPLE_TUNING"):
        return Path(os.path.expanduser(chosen))
    usual = "~/Library/Application Support" if sys.platform == "darwin" else "~/.config"
    folder = os.environ.get("APPDATA" if os.name == "nt" else "XDG_CONFIG_HOME") or usual
    return Path(os.path.expanduser(folder), "clresample", "tuning.json")


def device_key(device: cl.Device) -> str:
    """Return the name under which the file holds a device's entries."""
    return " | ".join(s.strip() for s in (device.platform.name, device.name, device.driver_version))


def read(path: Path, device: cl.Device) -> tuple[dict[str, Any], dict[Entry, Parameters]]:
    """Return the document, and the device's checked entries. A missing file is an empty one."""
    try:
        if not path.exists():
            return {"version": VERSION, "devices": {}}, {}
        if not path.is_file() or path.stat().st_size > _LARGEST:
            raise ValueError("it is not a regular file of at most 16 MiB")
        document = _table(json.loads(path.read_bytes()), "the top level")
        version = document.get("version")
        if type(version) is not int or version != VERSION:
            advice = "; upgrade clresample" if type(version) is int and version > VERSION else ""
            fault = f"its version is {version!r}, and this release reads {VERSION}"
            raise ValueError(fault + advice)
        devices = _table(document.get("devices"), "devices")
        return document, dict(_entries(devices.get(device_key(device), {})))
    except (OSError, ValueError, RecursionError) as error:
        raise UnusableFile(f"The tuning file {path} is unusable: {error}.") from error


def _table(value: Any, name: str) -> dict[str, Any]:
    """Return a JSON value, after checking that it is an object."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a JSON object")
    return value


def _entries(families: Any) -> Iterator[tuple[Entry, Parameters]]:
    """Check and yield the entries in one device's part of the file."""
    for family, precisions in _table(families, "the device's entry").items():
        if family not in FAMILIES:
            continue  # a later release may have more
        for precision, sizes in _table(precisions, family).items():
            for size, values in _table(sizes, f"{family}/{precision}").items():
                name = f"{family}/{precision}/{size}"
                if precision not in PRECISIONS.values() or size not in SIZE_CLASSES:
                    raise ValueError(f"{name} is not a known precision and size class")
                parameters = Parameters._make(map(_table(values, name).get, Parameters._fields))
                if parameters.fault():
                    raise ValueError(f"in {name}, {parameters.fault()}")
                yield (family, precision, size), parameters


def tuned(device: cl.Device) -> dict[Entry, Parameters]:
    """Return the device's tuned parameters.

    An unusable tuning file gives none, with one warning.
    """
    path = location()
    key = path, device_key(device)
    with _lock:
        if key not in _loaded:
            _loaded[key] = {}
            try:
                _loaded[key] = read(path, device)[1]
            except UnusableFile as error:
                if path not in _warned:
                    _warned.add(path)
                    advice = "Using the defaults. Mend it, or run `clresample tune --overwrite`."
                    warnings.warn(f"{error} {advice}", stacklevel=2)
        return _loaded[key]


def prepare(path: Path, device: cl.Device, overwrite: bool) -> Path | None:
    """Make sure that results can be stored. Returns where an unusable file was moved to, if any."""
    backup = None
    try:
        read(path, device)
    except UnusableFile as error:
        if not overwrite or not path.is_file():
            raise UnusableFile(
                f"{error} Mend or move it, or pass --overwrite to set it aside and start a new one."
            ) from error
        names = (path.with_name(f"{path.name}.{k}.bak") for k in range(1, sys.maxsize))
        backup = path.rename(next(name for name in names if not name.exists()))
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.resolve().parent).close()
    return backup


def store(path: Path, device: cl.Device, entry: Entry, parameters: Parameters) -> None:
    """Write one entry to the file atomically, so that readers see the old file or the new."""
    global revision
    path = path.resolve()
    with _lock, _exclusive(path.parent):
        document = read(path, device)[0]
        table = document["devices"]
        for name in device_key(device), *entry[:2]:
            table = table.setdefault(name, {})
        table[entry[2]] = parameters._asdict()
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(json.dumps(document, indent=1) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _loaded.clear()
        revision += 1


@contextlib.contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """Lock a folder against other processes, where the system can.

    This keeps the tuners of two devices from losing each other's entries.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
