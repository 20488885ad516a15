"""`mcap`, `profile`, and an `if2` that goes on."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood, simulate
from scipy import optimize, stats
from support import FALSE_ALARM, ROOT

import clresample as clr
from clresample.smc import ParticleFilter, if2, mcap, profile
from clresample.smc.functions import log_normal

MODEL = clr.smc.Model(
    lambda rng: rng.normal(),
    lambda rng, x, f, q: rng.normal(f * x, np.sqrt(q)),
    lambda y, x, r: log_normal(y, x, np.sqrt(r)),
    {"f": 0.8, "q": 1.0, "r": 1.0},
)
Y = simulate(60, *np.reshape([0.8, 1, 1, 1], (4, 1, 1)), [0], [[1]], seed=3).ravel()
POSITIVE = {"q": (0, None), "r": (0, None)}
START, SD = {"f": [0.1, 0.5, 0.9], "q": [3, 0.3, 1]}, {"f": 0.05, "q": 0.05}


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(5, 40), st.sampled_from([0.5, 0.95]))
def test_an_exact_quadratic(centre, se, count, level):
    z = np.random.default_rng(count).permutation(np.linspace(-3, 4, count))
    curve = mcap(centre + se * z, -4000 - z**2 / 2, level)
    assert_allclose((np.array(curve.interval) - centre) / se, stats.norm.interval(level), 1e-4)
    assert curve.estimate == pytest.approx(centre, abs=se / 200)
    assert curve.se_statistical == pytest.approx(se, rel=1e-6)
    assert curve.se_monte_carlo < 1e-6 * se


def test_the_formulas_on_noisy_points():
    x = np.linspace(0, 1, 40)
    totals = -30 * (x - 0.4) ** 2 + np.random.default_rng(1).normal(0, 0.5, 40)
    curve = mcap(x, totals)
    distances = abs(x - curve.estimate)
    near = distances < np.sort(distances)[29]
    weights = (1 - (distances[near] / np.sort(distances)[29]) ** 3) ** 3
    (a, b, _), V = np.polyfit(x[near], totals[near], 2, w=np.sqrt(weights), cov=True)
    a, V[0, 1] = -a, -V[0, 1]
    monte_carlo = (V[1, 1] - 2 * b / a * V[0, 1] + (b / a) ** 2 * V[0, 0]) / (4 * a * a)
    assert_allclose([curve.se_statistical**2, curve.se_monte_carlo**2], [1 / (2 * a), monte_carlo])
    assert curve.smooth.max() - curve.cutoff == pytest.approx(
        stats.chi2.ppf(0.95, 1) * (a * monte_carlo + 0.5)
    )
    assert_allclose(np.interp(curve.interval, curve.grid, curve.smooth), curve.cutoff)


def test_points_far_below_the_top_do_not_bend_the_interval():
    """A mean's profile from three Poisson counts, which is a cliff on one side."""
    x = np.geomspace(0.02, 12, 40)

    def fall(mean):
        return 3 * (np.log(mean) - mean + 1) - 0.1 * np.maximum(0.15 / mean - 1, 0) ** 4

    exact = [optimize.brentq(lambda m: fall(m) + 1.92, *ends) for ends in ((0.1, 1), (1, 9))]
    assert_allclose(mcap(x, fall(x), span=0.4).interval, exact, 0.12)
    with pytest.warns(UserWarning, match="misses the profile's highest points"):
        mcap(np.linspace(-1, 1, 41), -4.5 * abs(np.linspace(-1, 1, 41)) ** 0.3, span=1)


@pytest.mark.filterwarnings("ignore:The interval reaches")
@pytest.mark.parametrize("x", [np.geomspace(0.01, 100, 15), np.linspace(0.1, 10, 15)])
def test_a_skewed_profile_on_a_coarse_grid_gets_a_warning(x):
    with pytest.warns(UserWarning, match="on another scale"):
        mcap(x, -2 * np.log(x) ** 2)
    assert_allclose(mcap(np.log(x), -2 * np.log(x) ** 2).interval, [-0.98, 0.98], 1e-3)


def covers(count, of):
    return stats.binomtest(int(count), of, 0.95).pvalue > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (interval reaches|smooth misses)")
def test_intervals_cover_with_exact_likelihoods_and_noise():
    noise, grid, x = np.random.default_rng(1), np.linspace(0.1, 0.9, 17), np.zeros((200, 1000))
    for t in range(200):
        x[t] = 0.5 * x[t - 1] + noise.normal(size=1000)
    totals = scalar_likelihood((x + noise.normal(size=x.shape))[..., None], grid, 1, 1)
    totals += noise.normal(0, 0.3, totals.shape)
    held = [
        [low < 0.5 < high for low, high in (mcap(grid, each, level).interval for each in totals)]
        for level in (0.95, 0.85)
    ]
    assert [covers(sum(each), 1000) for each in held] == [True, False]


def test_profiles_that_give_no_whole_interval():
    x = np.linspace(-1, 1, 9)
    for totals in np.full(9, -50.0), x, x**2:
        with pytest.raises(ValueError, match="flat or curves upward"):
            mcap(x, totals)
    with pytest.warns(UserWarning, match="reaches the upper end of the values, 1,"):
        assert mcap(x, -4 * (x - 0.5) ** 2).interval[1] == 1
    with pytest.warns(UserWarning, match="nearly flat"):
        mcap(x, -(x**2))
    with pytest.warns(UserWarning, match="-inf at 1 of its points"):
        assert mcap(x, np.where(x < 1, -9 * x**2, -np.inf)).estimate == pytest.approx(0, abs=0.01)
    for arguments, complaint in [
        ((x[:4], x[:4]), "at least 5"),
        ((x, x[1:]), "one of each"),
        ((x, x * np.nan), "Point 0"),
        ((x, -(x**2), 95), "such as 0.95"),
        ((x, -(x**2), 0.9, 0), "span is 0"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            mcap(*arguments)


def assert_same(fit, whole):
    for name in whole.trace:
        assert_array_equal(fit.trace[name], whole.trace[name])
    assert_array_equal(fit.log_likelihoods, whole.log_likelihoods)
    assert_array_equal(fit.failures, whole.failures)


@pytest.mark.parametrize("start", [START, {"f": 0.1}], ids=["batch", "one"])
def test_a_fit_goes_on_as_one_long_run(start, layout):
    pf, options = (
        ParticleFilter(MODEL, 100),
        {"constraints": POSITIVE, "cooling": 0.1, "initial": "q"},
    )
    whole, part = (if2(pf, Y, start, SD, count, rng=1, **options) for count in (7, 3))
    stored = pickle.loads(pickle.dumps(part))
    assert_same(if2(pf, Y, if2(pf, Y, stored, dict(reversed(SD.items())), 1), SD, 3), whole)
    assert_same(if2(pf, Y, part, SD, 4, rng=2, **options), whole)


def test_it_goes_on_after_an_interrupt_and_after_weights_that_vanish():
    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    pf, y = ParticleFilter(MODEL, 100), np.r_[Y[:9], 1e30]
    options = {"constraints": POSITIVE, "rng": 1}
    part = if2(pf, y, START, SD, 5, progress=interrupt, **options)
    with pytest.warns(UserWarning, match="still vanished"):
        assert_same(if2(pf, y, part, SD, 3), if2(pf, y, START, SD, 5, **options))


def test_new_settings_take_over():
    pf = ParticleFilter(MODEL, 100, rng=1)
    fit = if2(pf, Y, START, SD, 3, constraints={"q": (0, None)}, cooling=1)
    cooled, same = if2(pf, Y, fit, SD, 2, cooling=1e-300), if2(pf, Y, fit, SD, 2)
    assert_array_equal(cooled.trace["f"][:, :5], same.trace["f"][:, :5])
    assert np.all(cooled.trace["f"][:, 5] != same.trace["f"][:, 5])
    other = if2(ParticleFilter(MODEL, 150), Y, fit, {"f": 0.05, "r": 0.05}, 2, constraints=POSITIVE)
    assert_array_equal(other.trace["q"][:, 3:].T, [fit.parameters["q"]] * 3)
    assert_array_equal(other.trace["r"] == 1, [[True] * 4 + [False] * 2] * 3)
    with pytest.raises(ValueError, match="another constraint on f"):
        if2(pf, Y, fit, SD, 1, constraints={"f": (-1, 1)})
    with pytest.warns(UserWarning, match="starts anew"):
        assert if2(pf, Y, dataclasses.replace(fit), SD, 1, constraints=POSITIVE).failures.shape == (
            3,
            1,
        )
    fit.parameters["f"][0] = 0.3
    with pytest.raises(ValueError, match="f has been changed"):
        if2(pf, Y, fit, SD, 1)


def stored(version):
    return pickle.loads((ROOT / f"tests/data/inference-v{version}.pickle").read_bytes())


def test_what_earlier_releases_stored():
    old, new, y = stored(1), stored(2), np.sin(np.arange(12))
    for each in old, new:
        assert_allclose(each["fit"].parameters["q"], [0.6585308, 1.3417897])
        assert each["fit"].to_frame().shape == (8, 4)
        assert each["posterior"].log_evidence == pytest.approx(-16.91189099)
    pf = ParticleFilter(MODEL, 16)
    with pytest.warns(UserWarning, match="starts anew"):
        again = if2(pf, y, old["fit"], SD, 2, constraints=POSITIVE)
    assert_array_equal(again.trace["q"][:, 0], old["fit"].parameters["q"])
    assert_array_equal(if2(pf, y, new["fit"], SD, 2).trace["q"][:, :4], new["fit"].trace["q"])
    assert_allclose(new["evaluation"].log_likelihood, [-15.74943719, -17.79294068])
    assert_allclose(new["profile"].interval, [-0.56944814, 1.27289996])
    assert new["errors"].se["f"] == pytest.approx(0.50268081)
    with pytest.raises(ValueError, match="Fit has version 4"):
        object.__new__(clr.smc.Fit).__setstate__({"version": 4})


def exact_profile(f):
    return -optimize.minimize_scalar(lambda u: -scalar_likelihood(Y, f, np.exp(u), 1)).fun


def test_a_profile_is_the_kalman_filters():
    grid, seen = np.linspace(0.2, 1.0, 11), []
    starts, pf = pd.DataFrame({"q": [0.2, 4], "f": 99}), ParticleFilter(MODEL, 500, rng=1)
    options = {"constraints": POSITIVE, "progress": lambda *each: seen.append(each)}
    found = profile(pf, Y, "f", grid, starts, SD, 20, **options)
    exact = [exact_profile(each) for each in grid]
    assert_allclose(found.log_likelihoods, exact, atol=1)
    assert_allclose(found.interval, mcap(grid, exact).interval, atol=0.04)
    assert found.interval == mcap(found.values, found.log_likelihoods).interval
    assert_allclose(scalar_likelihood(Y, grid, found.parameters["q"], 1), exact, atol=0.7)
    assert list(found.to_frame()) == ["f", "q", "log_likelihood", "se"]
    assert found.fit.parameters["f"].tolist() == np.repeat(grid, 2).tolist()
    assert seen == [(k, 21) for k in range(1, 22)]


def test_a_profile_from_a_fit_and_bad_ones():
    pf = ParticleFilter(MODEL, 100, rng=1)
    fit = if2(pf, Y, START, SD, 1, constraints=POSITIVE, initial=["f"])
    with pytest.warns(UserWarning, match="needs at least 5"):
        short = profile(pf, Y, "f", [0.7, 0.8], fit, {"q": 0.5}, 2)
    assert np.isnan([short.estimate, *short.interval]).all()
    assert np.all(short.fit.trace["q"] > 0)
    for name, grid, complaint in [
        ("g", [1], "no parameter 'g'"),
        ("q", [-1, 1], "breaks the constraint"),
        ("q", [], "grid must be"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            profile(pf, Y, name, grid, fit, SD, 1)
