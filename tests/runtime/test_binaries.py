"""The disk cache of program binaries."""

import os
from types import SimpleNamespace

import numpy as np
import pyopencl as cl
import pytest
from support import to_device

from clresample._runtime import binaries, process, quirks


def fake_device(platform="AMD Accelerated Parallel Processing", release="1", **changes):
    known = {"name": "gfx90a", "version": "2.0", "driver_version": "3", "extensions": ""}
    platform = SimpleNamespace(name=platform, version=release)
    return SimpleNamespace(platform=platform, **{**known, **changes})


@pytest.fixture
def folder(monkeypatch, tmp_path, queue):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("PYOPENCL_NO_CACHE")
    monkeypatch.setattr(process, "_spare_cache", lambda: None)
    return tmp_path / "clresample" / "programs"


@pytest.fixture
def compiles(monkeypatch, queue, folder):
    """A function that builds and runs a kernel, and says whether that took the source."""
    made, program = [], cl._cl._Program

    def watched(context, first, *rest):
        made.append(isinstance(first, str))
        return program(context, first, *rest)

    def run(value=7):
        made.clear()
        source = f"kernel void f(global int *p) {{ *p = {value}; }}"
        kernel = quirks.build(queue.context, queue.device, source, ["f"], True)["f"]
        out = to_device(np.zeros(1, np.int32))
        kernel.set_arg(0, out.data)
        cl.enqueue_nd_range_kernel(queue, kernel, (1,), (1,)).wait()
        assert out.get()[0] == value
        return any(made)

    monkeypatch.setattr(quirks, "_PRIVATE", SimpleNamespace(_Program=watched))
    monkeypatch.setattr(quirks, "needs_binary_cache", lambda _: True)
    return run


def test_a_program_is_compiled_once(compiles):
    assert [compiles(), compiles(), compiles(8), compiles()] == [True, False, True, False]


@pytest.mark.parametrize("fault", ["empty", "cut", "flipped", "refused"])
def test_a_bad_entry_is_replaced(compiles, folder, fault):
    compiles()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    if fault == "refused":
        binaries.store(entry, b"no driver takes this for a binary")
    else:
        flipped = whole[:-1] + bytes([whole[-1] ^ 1])
        entry.write_bytes({"empty": b"", "cut": whole[:-9], "flipped": flipped}[fault])
    assert [compiles(), compiles()] == [True, False]


def test_a_folder_that_cannot_be_written(compiles, folder):
    folder.parent.touch()
    assert [compiles(), compiles()] == [True, True]


def test_the_cache_can_be_switched_off(compiles, folder, monkeypatch):
    monkeypatch.setenv("PYOPENCL_NO_CACHE", "1")
    assert compiles()
    assert not folder.exists()
    monkeypatch.setenv("PYOPENCL_NO_CACHE", "0")
    assert [compiles(), compiles()] == [True, False]


def test_all_that_shapes_a_binary_is_in_the_key(folder):
    changes = {}, {"name": "gfx1100"}, {"driver_version": "4"}, {"release": "2"}, {"platform": "x"}
    requests = [(fake_device(**each), "a", "b") for each in changes]
    requests += [(fake_device(), "c", "b"), (fake_device(), "a", "c")]
    assert len({binaries.entry_for(*each) for each in requests}) == len(requests)


def test_the_least_recently_used_are_evicted(folder, monkeypatch):
    monkeypatch.setattr(binaries, "_MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        binaries.store(folder / name, bytes(1000))
        os.utime(folder / name, (age, age))
    assert binaries.load(folder / "a") == bytes(1000)
    binaries.store(folder / "d", bytes(1000))
    binaries.store(folder / "too large", bytes(4000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]


def test_which_drivers_need_it():
    capability = {"compute_capability_major_nv": 7, "compute_capability_minor_nv": 0}
    nvidia = fake_device("NVIDIA CUDA", extensions="cl_nv_device_attribute_query", **capability)
    for device in nvidia, fake_device("Portable Computing Language"), fake_device("Oclgrind"):
        assert not quirks.needs_binary_cache(device)
    assert quirks.needs_binary_cache(fake_device())
    assert quirks.needs_binary_cache(fake_device("Apple"))
