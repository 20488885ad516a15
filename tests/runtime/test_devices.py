"""Finding a device that works, and saying why another does not."""

import ctypes
import os
import platform
import sys
from pathlib import Path
from types import SimpleNamespace

import pyopencl as cl
import pytest
from support import run_python

import clresample as clr
from clresample._cli import main
from clresample._runtime import devices, drivers, quirks, remedies
from clresample._runtime.hardware import is_pocl_cpu, is_pocl_wheel
from clresample._runtime.quirks import wheel

SSE = {"SSSE3", "SSE41", "SSE42", "POPCNT"}
AVX2 = SSE | {"AVX", "AVX2", "FMA3", "F16C"}
AVX512 = AVX2 | {"AVX512F", "AVX512CD", "AVX512BW", "AVX512DQ", "AVX512VL"}


@pytest.fixture
def afresh(monkeypatch, queue):
    """The next call chooses a device again. What that does to the environment is undone."""
    monkeypatch.setattr(devices, "_default", None)
    monkeypatch.delenv("PYOPENCL_CTX", raising=False)
    monkeypatch.setenv("POCL_EXTRA_BUILD_FLAGS", os.environ.get("POCL_EXTRA_BUILD_FLAGS", ""))


@pytest.fixture
def pocl(queue):
    if not is_pocl_cpu(queue.device) or sys.platform != "linux":
        pytest.skip("needs PoCL on Linux")


@pytest.fixture
def wheel_device():
    found = [device for _, device in devices.all_devices() if is_pocl_wheel(device)]
    return found[0] if found else pytest.skip("needs the PoCL wheel")


@pytest.mark.parametrize(
    ("flags", "guessed", "target"),
    [
        (AVX512, "generic", "skylake-avx512"),  # Zen 5
        (AVX512, "znver3", "skylake-avx512"),  # Zen 4
        (AVX512, "icelake-server", "icelake-server"),
        (AVX2, "goldmont", "haswell"),  # Meteor Lake
        (AVX2, "generic", "haswell"),
        (AVX2, "znver3", "znver3"),
        (AVX2, "skylake-avx512", "haswell"),  # a hypervisor hides AVX-512
        (AVX2 | {"AVX512F", "AVX512CD"}, "knl", "haswell"),
        (AVX2 - {"FMA3"}, "haswell", "sandybridge"),
        (SSE, "goldmont", "goldmont"),
        (SSE, "generic", "nehalem"),
        ({"SSE2"}, "generic", "x86-64"),
    ],
)
def test_the_wheels_target_follows_the_flags(flags, guessed, target):
    assert wheel.target_for(flags, guessed) == target


def test_the_wheel_alone_works(wheel_device, tmp_path):
    code = (
        "import clresample as c; print(c.resample([0, 1]), c.default_queue().device.driver_version)"
    )
    done = run_python("-c", code, OCL_ICD_VENDORS=str(tmp_path), PYOPENCL_CTX="")
    assert done.stdout.split() == ["[1", "1]", wheel_device.driver_version], done.stderr


def test_only_the_known_binary_is_changed(wheel_device, monkeypatch):
    field = ctypes.c_char_p.from_address(wheel_device.int_ptr + wheel._NAME_OFFSET)
    before = field.value
    assert wheel._known_binary(wheel_device)
    monkeypatch.setattr(wheel, "target_for", lambda *_: "another")
    monkeypatch.setattr(wheel, "_BUILD_ID", bytes(20))
    wheel.retarget_wheel.__wrapped__(wheel_device)
    assert field.value == before


def test_the_command_marks_the_choice():
    choice, device = devices.all_devices()[-1]
    done = run_python("-m", "clresample", "devices", PYOPENCL_CTX=choice)
    assert done.returncode == 0
    assert f"* {choice}  {device.name}" in done.stdout
    done = run_python("-m", "clresample", "devices", PYOPENCL_CTX="no such platform")
    assert done.returncode == 2
    assert "PYOPENCL_CTX='no such platform' selects no device" in done.stderr


def test_a_device_that_is_switched_off_is_passed_over(afresh, monkeypatch, queue):
    broken = SimpleNamespace(name="broken", available=False)
    monkeypatch.setattr(devices, "_candidates", lambda: [broken, queue.device])
    assert clr.default_queue().device == queue.device


def spoil_builds(monkeypatch, spoilt):
    build = quirks.build

    def fussy(context, device, source, *rest, **named):
        return build(context, device, source + "no" * spoilt(device), *rest, **named)

    monkeypatch.setattr(quirks, "build", fussy)


def test_a_device_that_cannot_build_is_passed_over(afresh, monkeypatch, capsys):
    first, *others = devices._candidates()
    if not others:
        pytest.skip("needs two devices")
    spoil_builds(monkeypatch, lambda device: device == first)
    assert main(["devices"]) == 0
    assert clr.default_queue().device == others[0]
    lines = capsys.readouterr().out.splitlines()
    k = next(k for k, line in enumerate(lines) if first.driver_version in line)
    assert lines[k].startswith(" ")
    assert "unusable: its driver cannot compile any kernel" in lines[k + 1]


def test_the_last_device_is_tried_too(afresh, monkeypatch, capsys):
    spoil_builds(monkeypatch, lambda _: True)
    assert main(["devices"]) == 2
    printed = capsys.readouterr()
    assert "*" not in printed.out
    assert "cannot compile any kernel" in printed.err
    assert "pocl-binary-distribution" not in printed.err


@pytest.mark.parametrize(
    ("system", "machine", "advised", "useless"),
    [
        ("linux", "aarch64", "apt install pocl-opencl-icd", "pip"),
        ("darwin", "arm64", "conda env create -f environment.yml", "pip|apt|vendor"),
        ("win32", "AMD64", "pip install intel-opencl-rt intel-cmplr-lib-rt", "apt|conda|pocl"),
        ("win32", "ARM64", "GPU vendor", "pip|apt|conda"),
    ],
)
def test_remedies_suit_the_platform(monkeypatch, system, machine, advised, useless):
    monkeypatch.delenv("OCL_ICD_VENDORS", raising=False)
    monkeypatch.setattr(remedies, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(platform, "machine", lambda: machine)
    advice = remedies.for_missing_driver()
    assert advised in advice
    assert not any(each in advice for each in useless.split("|"))


def test_no_device(afresh, monkeypatch):
    monkeypatch.setattr(cl, "get_platforms", list)
    monkeypatch.setenv("OCL_ICD_VENDORS", "/a/folder")
    with pytest.raises(clr.DeviceError, match=r"No usable.*\nOCL_ICD_VENDORS limits.*/a/folder"):
        clr.resample([1.0])


def test_pocl_without_a_linker(pocl, tmp_path):
    done = run_python("-c", "import clresample; clresample.resample([1])", PATH=str(tmp_path))
    assert "DeviceError" in done.stderr
    assert "binutils" in done.stderr
    assert "driver" not in done.stderr.split("DeviceError:")[-1]


def test_pocl_needs_no_linker_on_windows(pocl, queue, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert quirks.lacks_linker(queue.device)
    monkeypatch.setattr(quirks, "sys", SimpleNamespace(platform="win32"))
    assert quirks.reason_unsupported(queue.device) is None


@pytest.mark.parametrize("folder", ["/proc/absent", "/proc/self"])
def test_a_cache_that_cannot_be_written(pocl, folder):
    done = run_python("-c", "import clresample; clresample.resample([1])", POCL_CACHE_DIR=folder)
    message = done.stderr.split("DeviceError:")[-1]
    assert f"cache folder {folder} cannot be written" in message
    assert "Install" not in message


# In the next three a PoCL stands for each driver, under its name, and the loader lists nothing.
UNLISTED = """
import sys, pyopencl, clresample as clr
from clresample._runtime import devices, drivers
pyopencl.get_platforms = list
{setting}
print([number for number, _ in devices.all_devices()], clr.resample([0, 1]))"""


@pytest.fixture
def library(wheel_device):
    return Path(wheel._known_binary(wheel_device)._name)


def unlisted(setting, **environment):
    plain = dict.fromkeys(["OCL_ICD_VENDORS", "PYOPENCL_CTX", "CONDA_PREFIX"], "")
    done = run_python("-c", UNLISTED.format(setting=setting), **{**plain, **environment})
    return done.stdout.strip() or done.stderr.split("DeviceError:")[-1].strip()


def test_nvidias_driver_needs_no_icd_file(library, tmp_path):
    setting = f"drivers._NVIDIA = {str(library)!r}"
    assert unlisted(setting) == "['0:0'] [1 1]"
    assert unlisted(setting, OCL_ICD_VENDORS=str(tmp_path)).startswith("No usable")


def test_a_conda_environments_pocl(library, tmp_path):
    (tmp_path / "etc/OpenCL/vendors").mkdir(parents=True)
    (tmp_path / "etc/OpenCL/vendors/pocl.icd").write_text(f"{library}\n")
    assert unlisted(f"sys.prefix = {str(tmp_path)!r}") == "['0:0'] [1 1]"


def test_a_driver_that_does_not_load_is_named(library, tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/libintelocl.so").write_text("damaged")
    assert f"{tmp_path}/lib/libintelocl.so: " in unlisted("", CONDA_PREFIX=str(tmp_path))


def test_listed_devices_keep_their_numbers_and_no_runtime_loads_for_nothing(afresh, monkeypatch):
    listed, asked = devices.all_devices(), []
    card = SimpleNamespace(name="A card", platform=SimpleNamespace(name="Another vendor"))
    other = SimpleNamespace(name="Another vendor", get_devices=lambda: [card])

    def cpu_drivers(has_device):
        asked.append(has_device)
        return [drivers.Driver("", (cl.get_platforms()[0], other))]

    if not devices.survey(cpu_drivers=False).devices:
        pytest.skip("needs a device that the loader lists")
    monkeypatch.setattr(drivers, "cpu_drivers", cpu_drivers)
    monkeypatch.setattr(cl.Platform, "__eq__", lambda a, b: a.int_ptr == getattr(b, "int_ptr", 0))
    clr.default_queue()
    assert asked == []
    *same, (number, last) = devices.all_devices()
    assert (same, last, asked) == (listed[: len(same)], card, [True])
    assert devices._selected(number) is devices._selected("another:card") is card


@pytest.mark.parametrize(
    ("mapped", "has_device", "loads"),
    [
        ("/usr/lib/libc.so.6", True, True),
        ("/usr/lib/libLLVM-15.so.1", True, False),
        ("/usr/lib/libLLVM-15.so.1", False, True),
        ("/usr/lib/libLLVM.so.19.1", False, False),
    ],
)
def test_no_second_llvm_where_it_could_crash(monkeypatch, tmp_path, mapped, has_device, loads):
    (tmp_path / "libLLVM-19.so").touch()
    monkeypatch.setattr(drivers, "_mapped_files", lambda: [Path(mapped)])
    monkeypatch.setattr(drivers, "_load", drivers.Driver)
    failure = drivers._load_pocl(tmp_path / "libpocl.so", has_device).failure
    assert ("could crash" not in failure) == loads
