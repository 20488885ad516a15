"""Generated programs give the same on every path of the compiler, and what gcc makes of them."""

import shutil

import pytest
from fuzz import disagreements
from support import ROOT, run_python

from clresample.smc._compiler import cache
from clresample.smc._compiler.ir import divergence

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is the reference")


@pytest.mark.core
@pytest.mark.parametrize("seed", [pytest.param(0, marks=needs_gcc), 3])
def test_all_paths_agree(seed):
    """The programs of an odd seed have draws."""
    assert disagreements(seed, 5) == {}


@pytest.mark.slow
def test_that_would_catch_a_missing_mask(monkeypatch):
    monkeypatch.setattr(divergence._Masking, "select", lambda self, active, new, old: new)
    monkeypatch.setattr(cache, "_living", {})
    assert set(disagreements(3, 5)) == {"vectors"}


@pytest.mark.slow
def test_a_model_has_the_same_text_in_every_process():
    """Otherwise the driver's cache would not know it, and each process would compile it anew."""
    script = """
import sys, warnings
sys.path.insert(0, "tests/compiler")
from programs import PARAMETERS, STATES, model_text
from clresample._runtime.parameters import Parameters
from clresample._runtime.quirks import Target
from clresample._runtime.templates import render
from clresample.smc import Model
from clresample.smc._compiler.compiled import compile_model
from clresample.smc._compiler.step import Purpose
from clresample.smc.functions import log_poisson

warnings.simplefilter("ignore")
preamble, moves = model_text(3, 8, True)
options = {"states": STATES, "inputs": {"push": ()}, "preamble": preamble}
written = Model("S = 1;", moves, "return 0;", PARAMETERS, **options)
traced = Model(
    lambda: {"a": 1},
    lambda rng, a, b: {"a": rng.binomial(b, a / (1 + a)), "b": rng.poisson(a + b)},
    lambda y, a, b: log_poisson(y, a * b),
    states=("a", "b"),
)
for model in written, traced:
    given = {"model": compile_model(model._description, "float"), "purpose": Purpose.FILTER}
    for layout in Parameters("cpu", 1, 256, 8, 1, 1), Parameters("gpu", 64, 5, 1, 1, 1):
        print(render("models/move", layout, Target(), kind="linear", space="global", **given).text)
"""
    script = script.replace("tests/compiler", str(ROOT / "tests/compiler"))
    first, second = (run_python("-c", script, PYTHONHASHSEED=seed) for seed in "12")
    assert "strip_transition" in first.stdout, first.stderr
    assert first.stdout.splitlines() == second.stdout.splitlines()
