"""The examples in docstrings, and those in examples/."""

import doctest
import importlib
import pkgutil
import re
import runpy

import numpy as np
import pytest
from reference_filters import influenza
from scipy import stats
from support import ROOT, code_in, holed, run_python

import clresample as clr
from clresample._runtime import templates


@pytest.mark.core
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


def test_the_switching_nile_against_all_its_histories():
    flows = np.loadtxt(ROOT / "examples/nile.txt")[20:38]
    totals, mean, variance = np.zeros(1), np.array([1000.0]), np.array([1e5])
    for t, y in enumerate(flows):
        if t:
            totals = np.r_[totals + np.log(0.95), totals + np.log(0.05)]
            mean, variance = np.r_[mean, mean], np.r_[variance + 100, variance + 50_000]
        totals += stats.norm.logpdf(y, mean, np.sqrt(variance + 15099))
        gain = variance / (variance + 15099)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    found, error, year, _ = map(float, re.findall(r"-?\d+(?:\.\d+)?", example("nile_switching.py")))
    assert found == pytest.approx(np.logaddexp.reduce(totals), abs=5 * error)
    assert (error < 0.02, year) == (True, 1899)


def test_gibbs():
    rows = re.findall(r"^\S+(?: \d+)? +([\d.]+) +([\d.]+)$", example("gibbs.py"), re.M)
    sampled, exact = np.array(rows, float).T
    assert len(rows) == 11
    np.testing.assert_allclose(sampled, exact, rtol=0.01)


@pytest.mark.core
def test_nile_on_the_device(tmp_path):
    printed = example("nile_smc.py", "--particles", 2**16, "--plot", tmp_path / "nile.png")
    total, mean = map(float, re.findall(r"-?\d+\.\d+", printed)[:2])
    assert total == pytest.approx(-639.30072, abs=0.25)
    assert mean == pytest.approx(798.3703, abs=2)
    assert (tmp_path / "nile.png").stat().st_size > 10_000


@pytest.mark.slow
def test_tracking_beats_the_gps(tmp_path):
    printed = example("tracking.py", "--particles", 2**13, "--plot", tmp_path / "track.png")
    gps, filtered = map(float, re.findall(r"\d+\.\d+", printed)[:2])
    assert filtered < gps / 2
    assert (tmp_path / "track.png").stat().st_size > 10_000


@pytest.mark.slow
def test_influenza_and_its_fit(tmp_path):
    printed = example("influenza.py", "--plot", tmp_path / "band.png")
    total, low, high = map(float, re.findall(r"-?\d+\.\d+", printed))
    assert total == pytest.approx(influenza([1, 6, 26, 73, 222, 293, 258, 236, 191]), abs=0.25)
    assert 50 < low < 124 < high < 200
    printed = example("influenza_pmmh.py", "--draws", 200, "--plot", tmp_path / "fit.png")
    assert float(re.search(r"recovery: (\S+)", printed)[1]) == pytest.approx(0.5, abs=0.1)
    assert [each.stat().st_size > 10_000 for each in tmp_path.iterdir()] == [True, True]


@pytest.mark.slow
def test_age_groups_a_profile_and_particle_gibbs(tmp_path):
    def numbers(name, *arguments):
        printed = example(f"{name}.py", *arguments, "--plot", tmp_path / f"{name}.png")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return [float(each) for each in re.findall(r"\d+(?:\.\d+)?", printed)]

    reports, filtered = numbers("age_groups")
    assert filtered < reports / 2
    blocks_loss, blocks_error, plain_loss, plain_error = numbers("metapopulation")
    assert blocks_loss < plain_loss - 1000
    assert blocks_error < plain_error / 2
    best, low, high = numbers("influenza_profile")
    assert 0.38 < low < best < high < 0.62
    alpha, _, _, _, sigma, _, _, held = numbers("volatility_gibbs", "--sweeps", 400)
    assert (alpha, sigma) == (pytest.approx(0.95, abs=0.07), pytest.approx(0.35, abs=0.12))
    assert held > 75


@pytest.mark.slow
def test_the_robot_finds_itself(tmp_path):
    printed = example("robot.py", "--plot", tmp_path / "robot.png")
    first, last = map(float, re.findall(r"\d+\.\d+", printed))
    assert last < 2 < first
    assert (tmp_path / "robot.png").stat().st_size > 10_000


def test_the_reference_is_that_of_the_docstrings():
    written = runpy.run_path(ROOT / "docs/make_reference.py")["page"]()
    assert (ROOT / "docs/reference.md").read_text("utf-8") == written


def test_the_guide_adds_a_scheme(layout):
    template = re.search(r"```mako\n(.*?)```", (ROOT / "docs/design.md").read_text(), re.S)[1]
    templates._lookup().put_string("/resampling/paired.cl.mako", template)
    names, weights = {"__name__": __name__}, holed((2, 3001))
    exec(code_in("docs/design.md"), names)
    independent = clr.resample(weights, clr.Multinomial(sorted=False), rng=1)
    found = clr.resample(weights, names["Paired"](), rng=1)
    np.testing.assert_array_equal(found, independent[:, np.arange(3001) & ~1])


def test_the_guide_adds_an_inference_method():
    names = {"__name__": __name__}
    exec(code_in("docs/design.md"), names)
    pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 300)
    y, grid = np.sin(np.arange(12)), {"sigma": [3, 0.2, 5]}
    found = names["best_on_a_grid"](pf, y, grid, rng=1)
    assert found == pf.log_likelihood(y, grid, rng=1).argmax() == 1


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/resampling.md",
        "docs/random.md",
        "docs/filters.md",
        "docs/models.md",
        "docs/snippets.md",
        "docs/time.md",
        pytest.param("docs/units.md", marks=pytest.mark.slow),
        pytest.param("docs/inference.md", marks=pytest.mark.slow),
    ],
)
def test_the_manual_runs(page):
    names = {}
    exec(code_in(page), names)
    assert "clr" in names


@pytest.mark.slow
def test_the_tutorial_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec(code_in("docs/tutorial.md"), names)
    table, truth = names["estimates"], list(names["model"].parameters.values())
    assert np.all((table["low"] < truth) & (truth < table["high"]))
    np.testing.assert_allclose(table["high"] - table["low"], 3.92 * table["se"], 0.35)
    assert len([x for x in tmp_path.glob("*.png") if x.stat().st_size > 10_000]) == 3
