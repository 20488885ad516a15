"""Iterated filtering, against the maximum of the Kalman filter's likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import kalman, scalar_likelihood, simulate
from scipy import optimize

from clresample.smc import LinearGaussian, Model, ParticleFilter, if2
from clresample.smc import functions as F
from clresample.smc._filtering import groups, series

ONE = np.eye(1)
Y = simulate(120, 0.7 * ONE, 2 * ONE, ONE, 0.5 * ONE, [0], ONE)[:, 0]
Y[5] = np.nan
MODEL = Model(
    lambda rng: rng.normal(),
    lambda rng, x, f, q: rng.normal(f * x, np.sqrt(q)),
    lambda y, x, r: F.log_normal(y, x, np.sqrt(r)),
    {"f": 0.0, "q": 1.0, "r": 0.5},
)
SD, CONSTRAINTS = {"f": 0.03, "q": 0.03}, {"f": (-1, 1), "q": (0, None)}


def greatest(r):
    found = optimize.minimize(lambda p: -scalar_likelihood(Y, p[0], np.exp(p[1]), r), [0.5, 0])
    return -found.fun


def test_far_starts_reach_the_maximum_and_a_fixed_parameter_makes_a_profile():
    start = {"f": [-0.8, 0, 0.95], "q": [10, 0.1, 0.1], "r": [0.5, 0.5, 2]}
    pf = ParticleFilter(MODEL, 500, rng=1)
    fit = if2(pf, Y, start, SD, 90, constraints=CONSTRAINTS, cooling=0.1)
    assert (fit.trace["f"].shape, fit.log_likelihoods.shape) == ((3, 91), (3, 90))
    assert_array_equal(fit.trace["q"][:, 0], start["q"])
    assert_array_equal(fit.parameters["r"], start["r"])
    best = np.array([greatest(r) for r in start["r"]])
    assert np.all(scalar_likelihood(Y, *map(np.array, start.values())) < best - 3)
    assert_allclose(scalar_likelihood(Y, *fit.parameters.values()), best, atol=0.4)
    assert MODEL.parameters["f"] == 0


def test_no_group_path_or_layout_changes_a_search(layout, monkeypatch):
    def run():
        pf = ParticleFilter(MODEL, 130, rng=1)
        return if2(pf, Y[:9], {"f": [0, 0.1, 0.2]}, SD, 3, constraints=CONSTRAINTS)

    whole = run()
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "cpu")
    monkeypatch.setattr(series, "use_fused_kernel", lambda *_: False)
    monkeypatch.setattr(groups, "_group_size", lambda *_: 2)
    assert_array_equal(run().log_likelihoods, whole.log_likelihoods)
    assert_allclose(run().trace["q"], whole.trace["q"], 1e-5)


def test_a_linear_model_with_covariances():
    given = {
        "F": 0.8 * np.eye(2),
        "Q": np.array([[1, 0.7], [0.7, 1]]),
        "H": np.eye(2),
        "R": np.eye(2),
    }
    y = simulate(150, *given.values(), np.zeros(2), np.eye(2))
    pf, start = ParticleFilter(LinearGaussian(**given), 500, rng=1), {"Q": 4 * np.eye(2), "R": 0.3}
    constraints = {"Q": "covariance", "R": (0, None)}
    fit = if2(pf, y, start, {"Q": 0.02, "R": 0.02}, 80, constraints=constraints, cooling=0.1)
    found = {**given, "Q": fit.parameters["Q"], "R": fit.parameters["R"] * np.eye(2)}
    ours, truth = (kalman(y, *x.values(), np.zeros(2), np.eye(2))[0] for x in (found, given))
    assert ours > truth - 0.5
    assert fit.trace["Q"].shape == (81, 2, 2)


def test_shares_and_an_initial_value_in_c_one_particle_at_a_time():
    model = Model(
        "x[0] = first;",
        "",
        "if (0) goto end; end: return log(share(y[0])) + log_normal(y[1], x[0], 1);",
        {"shares": [0.1, 0.1, 0.8], "first": 0},
        n_observed=2,
        preamble="real share(real k) { return shares[k]; }",
    )
    y = np.c_[np.arange(60) % 4 % 3, np.full(60, 3)]
    options = {"constraints": {"shares": "simplex"}, "initial": "first", "cooling": 0.1}
    fit = if2(
        ParticleFilter(model, 300, rng=1), y, {}, {"shares": 0.03, "first": 0.5}, 50, **options
    )
    assert_allclose(fit.parameters["shares"], [0.5, 0.25, 0.25], atol=0.04)
    assert fit.parameters["first"] == pytest.approx(3, abs=0.1)


def test_a_search_goes_on_where_all_weights_vanish():
    model = Model("", "", "return log_uniform(y[0], 0, top);", {"top": 1})
    y, options = np.tile([1, 2, 0.5, 1.5], 10), {"constraints": {"top": (0, None)}}
    fit = if2(ParticleFilter(model, 200, rng=1), y, {"top": 0.3}, {"top": 0.05}, 50, **options)
    assert fit.failures[0] > 1
    assert_array_equal(np.isneginf(fit.log_likelihoods), fit.failures > 0)
    assert not fit.failures.all()
    # The likelihood ends at its maximum, 2, so the swarm stays a few steps above that.
    assert 2 < fit.parameters["top"] < 2.3


def test_nothing_is_lost_to_an_interrupt_or_an_error():
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    arguments = ParticleFilter(MODEL, 130), Y[:9], {}, SD, 5
    options = {"constraints": CONSTRAINTS, "rng": 1}
    whole, part = (if2(*arguments, progress=x, **options) for x in (False, interrupt))
    assert (whole.interrupted, part.interrupted) == (False, True)
    assert_array_equal(part.trace["f"], whole.trace["f"][:3])
    with pytest.raises(ValueError, match=r"(?s)standard deviation NaN.*constraints") as caught:
        if2(arguments[0], Y, {}, {"f": 0.03, "q": 1}, 5, constraints={"f": (-1, 1)})
    assert caught.value.fit.trace["q"][0] == 1
    for sd, words in (
        ({"g": 1}, "no parameter 'g'"),
        ({"f": -1}, "at least 0"),
        ({}, "at least one"),
    ):
        with pytest.raises(ValueError, match=words):
            if2(arguments[0], Y, {}, sd, 1)
