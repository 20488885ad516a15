"""Runs generated programs on every path of the compiler, and without draws through gcc too.

Usage: fuzz.py FIRST_SEED SEEDS [PROGRAMS_FOR_EACH]. `PYOPENCL_CTX` chooses the device.
"""

import ctypes
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from programs import PARAMETERS, STATES, model_text

from clresample.smc import Model

PATHS, SUBSTEPS = 301, 3  # more than a strip, and no whole number of vectors
INITIAL = (
    f"for (int k = 0; k < {len(STATES)}; k++) x[k] = k % 2 ? floor(9 * uniform()) : 3 * normal();"
)
FOR_GCC = """
#include <stdbool.h>
#include <tgmath.h>
#undef I
#define constant const
typedef {real} real;
typedef unsigned uint;
#undef fabs
#define fabs(x) ((real)__builtin_fabs(x))  // in a snippet it is a real, even of a float
static int t, substep;
static real push;
static const real rate = {rate}, turns = {turns}, row[] = {row}, grid[2][3] = {grid};
{preamble}
{states}
static void transition(real *x, const real *previous) {{ {transition} }}
void step(real *x, int time, double given)
{{
    t = time, push = given;
    for (substep = 0; substep < {substeps}; substep++) {{
        real previous[{n}];
        for (int k = 0; k < {n}; k++) previous[k] = x[k];
        transition(x, previous);
    }}
}}
"""


def by_gcc(preamble, transition, first, pushes):
    single = first.dtype == np.float32

    listed = {name: str(np.ravel(x).tolist()).strip("[]") for name, x in PARAMETERS.items()}
    source = FOR_GCC.format(
        real="float" if single else "double",
        **{name: f"{{{text}}}" if "," in text else text for name, text in listed.items()},
        preamble=preamble,
        states="".join(f"#define {name} x[{k}]\n" for k, name in enumerate(STATES)),
        transition=transition,
        substeps=SUBSTEPS,
        n=len(STATES),
    )
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "step.so")
        options = ["-shared", "-fPIC", "-w", "-ffp-contract=off", "-o", library, "-xc", "-", "-lm"]
        options += ["-fsingle-precision-constant"] if single else []
        subprocess.run(["gcc", *options], input=source, text=True, check=True)
        step = ctypes.CDLL(str(library)).step
    paths = np.repeat(first[:, None], len(pushes), axis=1)
    for path in paths:
        for t in range(1, len(pushes)):
            path[t] = path[t - 1]
            step(ctypes.c_void_p(path[t].ctypes.data), t, ctypes.c_double(pushes[t]))
    return paths


def disagreements(seed, programs):
    """For each path that differs from the one-particle path, the first program at which it does."""
    draws, dtype = seed % 2 == 1, np.float64 if seed % 8 >= 6 else np.float32
    preamble, transition = model_text(seed, programs, draws)
    pushes = np.arange(programs + 1) / 4 - 1

    def run(layout, vectorised):
        # A goto sends a snippet one particle at a time, and moves no draw.
        text = transition + ("" if vectorised else "\nif (0) goto end; end:;")
        with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
            patch.setenv("CLRESAMPLE_LAYOUT", layout)
            warnings.simplefilter("ignore")
            options = {"states": STATES, "inputs": {"push": ()}, "substeps": SUBSTEPS}
            model = Model(INITIAL, text, "return 0;", PARAMETERS, preamble=preamble, **options)
            assert model.vectorised == vectorised, model.explain()
            given = {"size": PATHS, "inputs": {"push": pushes}, "dtype": dtype}
            return model.simulate(programs + 1, seed, **given)[0]

    expected = run("cpu", False)
    assert len(np.unique(expected[:, -1])) > 3  # the programs have not ended in a constant
    found = {"vectors": run("cpu", True), "gpu": run("gpu", True)}
    if not draws:
        found["gcc"] = by_gcc(preamble, transition, expected[:, 0], pushes)
    differ = {name: (each != expected).any(axis=(0, 2)) for name, each in found.items()}
    return {name: int(each.argmax()) for name, each in differ.items() if each.any()}


if __name__ == "__main__":
    first, seeds, programs = map(int, [*sys.argv[1:], 8][:3])
    failed = 0
    for seed in range(first, first + seeds):
        found = disagreements(seed, programs)
        failed += bool(found)
        print(seed, found or "agrees", flush=True)
    print(f"{failed} of {seeds} seeds disagree, with {programs} programs each.")
    sys.exit(bool(failed))
