"""Every kernel through the compilers for NVIDIA, AMD and Intel, with each vendor's defaults."""

import os
import re
import shutil
from unittest import mock

import numpy as np
import pytest
from compilers import resources, source_for
from gpu_counts import record
from support import from_bench

import clresample as clr
from clresample._checks.cases import all_cases
from clresample._runtime.commands import Commands
from clresample._runtime.templates import KERNELS
from clresample.smc._filtering import series

pytestmark = [pytest.mark.portability, pytest.mark.xdist_group("compilers")]  # one recording
VENDORS = ["nvidia", "amd", "intel"]
# The bytes that ptxas may spill, by template. Where it knows a work-group's size, it gives up a few
# words to fit one more group.
SPILLS = {
    "filtering/series": 256,
    "models/simulate": 32,
    "random/sorted_uniform": 8,
    "resampling/residual": 8,
}


@pytest.fixture(scope="module")
def launched():
    return record([case.run for case in all_cases() if not case.large])


@pytest.fixture(scope="module")
def programs(launched):
    distinct = dict.fromkeys((template, options) for template, options, _ in launched)
    return [(template, dict(options)) for template, options in distinct]


def test_the_cases_launch_every_kernel(launched, programs):
    """So a new kernel cannot miss the checks in this folder."""
    texts = {
        path.relative_to(KERNELS).as_posix(): path.read_text()
        for path in KERNELS.rglob("*.cl.mako")
    }
    with_kernels = {
        name.removesuffix(".cl.mako")
        for name, text in texts.items()
        if "<%declare:kernel" in text or "<%summary:kernels" in text
    }
    cpu_only = {"primitives/cumsum_single", "butterfly/cpu_stage"}
    only_included = {"resampling/expected"}  # its kernels are launched as those of residual and SSP
    assert with_kernels - cpu_only - only_included == {template for template, _ in programs}
    written = {
        (template, name)
        for template, options in programs
        for name in source_for("nvidia", template, options).entry_points
    }
    assert written == {(template, name) for template, _, name in launched}


@pytest.mark.parametrize("vendor", VENDORS)
def test_all_compile_within_their_caps_and_limits(programs, vendor):
    """In float32 only NVIDIA's compiler spills, and more than a few words only in a series."""
    faults, compiled, capped = [], set(), set()
    for template, options in programs:
        source = source_for(vendor, template, options)
        if source.text in compiled:
            continue
        compiled.add(source.text)
        cap = source.declarations.most_registers if vendor == "nvidia" else 0
        capped |= {template} if cap else set()
        allowed = SPILLS.get(template, 0) if vendor == "nvidia" else 0
        found = resources(vendor, source.text, cap)
        assert set(found) == set(source.entry_points)
        for name, (registers, spilled, local) in found.items():
            spills = spilled > allowed and options.get("real") != "double"
            if spills or local > 32 * 1024 or (cap and registers > cap):
                faults.append((template, name, options, registers, spilled, local))
    assert not faults, "\n".join(map(str, faults))
    if vendor == "nvidia":
        assert {"resampling/systematic", "filtering/resample", "filtering/series"} <= capped


def test_a_cap_on_registers_is_lost_on_a_kernel_that_fixes_its_group(programs):
    """Which is why a capped program leaves that attribute out, on NVIDIA's driver."""
    if not shutil.which("ptxas"):
        pytest.skip("clang alone allots no registers")
    options = next(
        x for name, x in programs if name == "resampling/stratified" and "one_launch" not in x
    )
    free = source_for("nvidia", "resampling/stratified", options).text
    fixed = free.replace(
        "kernel\nvoid", "kernel __attribute__((reqd_work_group_size(GROUP_SIZE, 1, 1)))\nvoid"
    )
    assert (
        resources("nvidia", free, 40)["emit"].registers
        <= 40
        < resources("nvidia", fixed, 40)["emit"].registers
    )


@pytest.fixture(scope="module")
def london_programs():
    """The programs of London's filter and of its `if2`. Nothing is built for this device."""
    london, found = from_bench("london"), {}

    def note(call, pipeline, _grid, *_, **__):
        options = dict(pipeline.options)
        job = "if2" if options["model"].description.variant else "filter"
        found[job, pipeline.template] = options
        raise InterruptedError

    data = [np.nan, 90], london.inputs_for(2)
    for fused in True, False:
        with (
            mock.patch.dict(os.environ, CLRESAMPLE_LAYOUT="gpu"),
            mock.patch.object(series, "use_fused_kernel", return_value=fused),
            mock.patch.multiple(Commands, launch=note, build=mock.DEFAULT),
        ):
            pf = clr.smc.ParticleFilter(london.MODEL, 1000, threshold=1, rng=1)
            with pytest.raises(InterruptedError):
                pf.log_likelihood(data[0], inputs=data[1])
            with pytest.raises(InterruptedError):
                london.search(pf, *data, 1)
    return found


WIDE = {"tuned_as": "filtering/wide_series", "wide": True}
# The most registers and spilled bytes, by vendor, job, template and further options.
# NVIDIA's caps force these spills, and an H100 runs faster with them.
LONDON = [
    ("nvidia", "filter", "models/move", {}, 64, 320),
    ("nvidia", "filter", "filtering/series", WIDE, 128, 448),
    ("nvidia", "filter", "filtering/series", {}, 128, 448),
    ("nvidia", "if2", "models/move", {}, 64, 320),
    ("nvidia", "if2", "filtering/series", {}, 128, 448),
    ("amd", "filter", "filtering/series", WIDE, 256, 0),
    ("amd", "if2", "filtering/series", {}, 256, 0),
    ("intel", "filter", "models/move", {}, 128, 0),
]


@pytest.mark.parametrize("vendor, job, template, more, registers, spilled", LONDON)
def test_londons_model(london_programs, vendor, job, template, more, registers, spilled):
    source = source_for(vendor, template, london_programs[job, template] | more)
    (found,) = resources(vendor, source.text, source.declarations.most_registers).values()
    assert found.registers <= registers
    assert found.spilled <= spilled
    assert found.local_memory <= 32 * 1024


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_spill_would_show(vendor):
    if vendor == "nvidia" and not shutil.which("ptxas"):
        pytest.skip("clang alone allots no registers")
    source = """kernel void f(global int *p)
    { int a[999]; for (int k = 0; k < p[0]; k++) a[p[k]] = k; p[0] = a[p[1]]; }"""
    assert resources(vendor, source)["f"].spilled > 0


def test_arguments_fit_the_least_that_opencl_allows(programs):
    for template, options in programs:
        for entry in source_for("amd", template, options).entry_points.values():
            assert 8 * (3 + len(entry.numbers) + 2 * len(entry.arrays + entry.scratch)) <= 1024


def test_a_program_for_a_device_without_fp64_has_no_double_literal(programs):
    double = re.compile(
        r"(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+|0x[\w.]+p[-+]?\d+)(?![\w.])"
    )
    assert double.findall("1.5f + 0.25 + 1e-3f + 0x1p-3 + v1.x") == ["0.25", "0x1p-3"]
    for template, options in programs:
        if "double" not in options.values():
            code = re.sub("//.*", "", source_for("intel", template, options).text)
            assert double.findall(code) == [], template
