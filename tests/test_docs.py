"""The examples in docstrings, and those in examples/."""

import doctest
import importlib
import pkgutil
import re

import numpy as np
import pytest
from support import ROOT, code_in, run_python

import clresample as clr


def test_docstrings():
    names = [each.name for each in pkgutil.walk_packages(clr.__path__, "clresample.")]
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for name in {"clresample", *names} - {"clresample.__main__"}:
        for test in finder.find(importlib.import_module(name), extraglobs={"clr": clr, "np": np}):
            runner.run(test)
    assert runner.tries > 15
    assert runner.failures == 0


def example(name, *arguments):
    done = run_python(ROOT / "examples" / name, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_nile():
    printed = example("nile.py", "--particles", 2**16)
    ours, exact = map(float, re.findall(r"-\d+\.\d+", printed))
    assert exact == pytest.approx(-639.30072, abs=1e-5)
    assert ours == pytest.approx(exact, abs=0.25)


def test_gibbs():
    rows = re.findall(r"^\S+(?: \d+)? +([\d.]+) +([\d.]+)$", example("gibbs.py"), re.M)
    sampled, exact = np.array(rows, float).T
    assert len(rows) == 11
    np.testing.assert_allclose(sampled, exact, rtol=0.01)


def test_nile_on_the_device(tmp_path):
    printed = example("nile_smc.py", "--particles", 2**16, "--plot", tmp_path / "nile.png")
    total, mean = map(float, re.findall(r"-?\d+\.\d+", printed)[:2])
    assert total == pytest.approx(-639.30072, abs=0.25)
    assert mean == pytest.approx(798.3703, abs=2)
    assert (tmp_path / "nile.png").stat().st_size > 10_000


def test_tracking_beats_the_gps(tmp_path):
    printed = example("tracking.py", "--particles", 2**13, "--plot", tmp_path / "track.png")
    gps, filtered = map(float, re.findall(r"\d+\.\d+", printed)[:2])
    assert filtered < gps / 2
    assert (tmp_path / "track.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "page", ["README.md", "docs/resampling.md", "docs/random.md", "docs/filters.md"]
)
def test_the_manual_runs(page):
    names = {}
    exec(code_in(page), names)
    assert "clr" in names
