"""`clresample check` on each runtime and layout: one seed, the same ancestors."""

import os
import platform
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from main_cases import MAIN_CASES
from support import run_python

import clresample as clr
from clresample._runtime.parameters import LAYOUTS

pytestmark = pytest.mark.portability
RUNTIMES = ["driver 3.0", "driver 3.1", "driver 7", "rusticl"]
RUSTICL = {"RUSTICL_ENABLE": "llvmpipe", "LP_CL": "1"}


def choosing(runtime):
    """The variables that select a runtime."""
    settings = RUSTICL if runtime == "rusticl" else {}
    if runtime == "driver 7":  # the variable names the conda environment that has it
        settings = {"OCL_ICD_VENDORS": os.environ["CONDA_POCL"] + "/etc/OpenCL/vendors"}
    listed = run_python("-m", "clresample", "devices", **settings).stdout.splitlines()
    choice = next(line for line in listed if runtime in line)[2:].split()[0]
    return {"PYOPENCL_CTX": choice, **settings}


def test_functions_of_snippets_have_the_same_bits():
    script = Path(__file__).with_name("snippet_bits.py")
    first, *others = (run_python(script, **choosing(each)) for each in RUNTIMES[:-1])
    assert first.returncode == 0, first.stderr
    assert [each.stdout for each in others] == [first.stdout] * len(others)
    plain = run_python(script, "--plain", **choosing("rusticl"))
    assert plain.returncode == 0, plain.stderr
    assert plain.stdout.splitlines() == first.stdout.splitlines()[:16]


def test_the_main_cases_on_rusticl():
    # rusticl has no fp64. It runs every main case, float64 weights too, and skips float64 gamma.
    names = [*MAIN_CASES, "gamma, float64"]
    code = f"""from clresample._checks import cases, report
import clresample
report.all_cases = lambda: [x for x in cases.all_cases() if x.name in {names}]
report.check(clresample.default_queue())"""
    done = run_python("-c", code, timeout=900, CLRESAMPLE_LAYOUT="gpu", **choosing("rusticl"))
    assert f"{len(MAIN_CASES)} passed, 0 failed, 1 skipped" in done.stdout, (
        done.stdout + done.stderr
    )
    assert "rusticl" in done.stdout
    assert "no fp64" in done.stdout


# Oclgrind checks the cpu layout's code for compilers other than PoCL.
@pytest.mark.parametrize("runtime, layout", list(product(RUNTIMES[:-1], LAYOUTS)))
def test_check(runtime, layout):
    command = (
        "-m",
        "clresample",
        "check",
        *["--small"] * (runtime != "driver 3.1" and layout == "gpu"),
    )
    done = run_python(*command, timeout=900, CLRESAMPLE_LAYOUT=layout, **choosing(runtime))
    assert done.returncode == 0, done.stdout + done.stderr
    assert runtime in done.stdout
    assert "no fp64" not in done.stdout


def test_a_model_runs_on_rusticl_whatever_layout_is_asked_for():
    code = """import clresample as clr
model = clr.smc.Model("x[0] = integers(0, 9);", "x[0] += 1;", "return -x[0];")
print(clr.smc.ParticleFilter(model, 40, rng=1).run([0, 0]).particles.ravel())"""
    found = run_python("-c", code, CLRESAMPLE_LAYOUT="cpu", **choosing("rusticl"))
    assert found.returncode == 0, found.stderr
    assert found.stdout == run_python("-c", code).stdout


def test_arrays_past_2_to_the_31_bytes(layout):
    n = 2**28 + 2**10
    w = np.zeros(n)
    w[[5, n - 7, n - 1]] = 1, 2, 1
    ancestors = clr.resample(w, size=4)
    assert ancestors.tolist() == [5, n - 7, n - 7, n - 1]
    assert clr.gather(w, ancestors).tolist() == [1, 2, 2, 1]
    assert clr.resample(w.reshape(2, -1), size=3)[1].tolist() == [
        n // 2 - 7,
        n // 2 - 7,
        n // 2 - 1,
    ]


def test_the_wheel_alone_on_a_cpu_that_its_llvm_does_not_know(tmp_path):
    """QEMU has no AVX-512, so the target shows that the flags came from CPUID."""
    qemu = "qemu-x86_64-static", "-cpu", "EPYC-Milan,family=99,model=2"
    script = Path(__file__).with_name("few_cases.py")
    done = run_python(script, "x86_64", prefix=qemu, timeout=900, OCL_ICD_VENDORS=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert "driver 3.0" in done.stdout
    assert "-DCLRESAMPLE_CPU=haswell" in done.stdout


def test_the_pocl_of_a_conda_environment_is_found_but_never_beside_another_llvm(tmp_path):
    conda = {"CONDA_PREFIX": os.environ["CONDA_POCL"]}
    beside = run_python("-m", "clresample", "devices", **conda).stdout
    assert "driver 7" not in beside
    assert "its LLVM could crash beside" in beside
    alone = {**conda, "OPENCL_VENDOR_PATH": str(tmp_path)}  # which stands for /etc/OpenCL/vendors
    listed = run_python("-m", "clresample", "devices", **alone).stdout
    assert re.search(r"^\* 0:0 .*driver 3\.0.*\n  1:0 .*driver 7.*\n\* is", listed, re.M), listed
    script = Path(__file__).with_name("few_cases.py")
    done = run_python(script, platform.machine(), PYOPENCL_CTX="1:0", **alone)
    assert done.returncode == 0, done.stderr
    assert "driver 7" in done.stdout
