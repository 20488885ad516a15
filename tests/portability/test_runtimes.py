"""`clresample check` on each runtime and layout: one seed, the same ancestors."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import run_python

import clresample as clr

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


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
@pytest.mark.parametrize("runtime", RUNTIMES)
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
    assert ("no fp64" in done.stdout) == (runtime == "rusticl")


def test_functions_of_snippets_have_the_same_bits():
    script = Path(__file__).with_name("snippet_bits.py")
    first, *others = (run_python(script, **choosing(each)) for each in RUNTIMES[:-1])
    assert first.returncode == 0, first.stderr
    assert [each.stdout for each in others] == [first.stdout] * len(others)
    plain = run_python(script, "--plain", **choosing("rusticl"))
    assert plain.returncode == 0, plain.stderr
    assert plain.stdout.splitlines() == first.stdout.splitlines()[:16]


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
