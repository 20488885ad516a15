"""Every kernel through the compilers for NVIDIA and AMD, with each vendor's defaults."""

import shutil

import pytest
from gpu_tools import record, resources, source_for, traffic

from clresample._checks.cases import all_cases
from clresample._runtime.templates import KERNELS

pytestmark = [pytest.mark.portability, pytest.mark.xdist_group("compilers")]  # one recording


@pytest.fixture(scope="module")
def launched():
    return record([case.run for case in all_cases() if not case.large])


@pytest.fixture(scope="module")
def programs(launched):
    return list(
        {
            (template, *options.items()): (template, options) for template, options, _ in launched
        }.values()
    )


def test_the_cases_launch_every_kernel(launched, programs):
    """So a new kernel cannot miss the checks in this folder."""
    texts = {
        path.relative_to(KERNELS).as_posix(): path.read_text()
        for path in KERNELS.rglob("*.cl.mako")
    }
    with_kernels = {
        name.removesuffix(".cl.mako") for name, text in texts.items() if "<%declare:kernel" in text
    }
    cpu_only = {"primitives/cumsum_single"}
    assert with_kernels - cpu_only == {template for template, _ in programs}
    written = {
        (template, name)
        for template, options in programs
        for name in source_for("nvidia", template, options).entry_points
    }
    assert written == {(template, name) for template, _, name in launched}


@pytest.mark.parametrize("vendor", ["nvidia", "amd"])
def test_all_compile_and_none_spills_in_float32(programs, vendor):
    faults = []
    for template, options in programs:
        source = source_for(vendor, template, options)
        found = resources(vendor, source.text)
        assert set(found) == set(source.entry_points)
        for name, (_, spilled, local) in found.items():
            if (spilled and options.get("real") != "double") or local > 48 * 1024:
                faults.append((template, name, options, spilled, local))
    assert faults == []


def test_a_spill_would_show():
    source = """kernel void f(global int *p)
    { int a[999]; for (int k = 0; k < p[0]; k++) a[p[k]] = k; p[0] = a[p[1]]; }"""
    assert resources("amd", source)["f"][1] > 0
    assert not shutil.which("ptxas") or resources("nvidia", source)["f"][1] > 0


def test_arguments_fit_the_least_that_opencl_allows(programs):
    for template, options in programs:
        for entry in source_for("amd", template, options).entry_points.values():
            assert 8 * (3 + len(entry.numbers) + 2 * len(entry.arrays + entry.scratch)) <= 1024


def test_systematic_moves_at_most_20_bytes_a_particle():
    n = 2**16
    assert 8 <= sum(traffic("'systematic'", n).values()) / n <= 20
