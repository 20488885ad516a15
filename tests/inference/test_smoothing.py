"""Backward sampling and conditional SMC, against the exact law of a linear model's paths."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference_filters import smoother
from scipy import stats
from support import follows

import clresample as clr
from clresample._runtime import templates
from clresample.smc import LinearGaussian, Model, ParticleFilter, WeightsVanished
from clresample.smc import functions as F
from clresample.smc._filtering import series

MODEL = LinearGaussian(0.8, 1, 1, 2)
Y = np.array([1.0, 2.5, np.nan, -1, 0.3, 4])
MEAN, COVARIANCE = smoother(Y, 0.8, 1, 2)
PARTS = {
    "initial": lambda rng: rng.normal(),
    "transition": lambda rng, x: rng.normal(0.8 * x),
    "log_likelihood": lambda y, x: F.log_normal(y, x, 2**0.5),
}


def have_the_law(paths, mean=MEAN, covariance=COVARIANCE):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths[..., 0] - mean).T)
    return all(follows(each, stats.norm.cdf) for each in white)


@pytest.mark.parametrize("scheme, threshold", [("systematic", 0.5), ("residual", 1)])
def test_smoothed_paths(scheme, threshold):
    pf = ParticleFilter(MODEL, 200_000, scheme, threshold, rng=1)
    paths = pf.smooth(Y, 3000)
    assert (paths.shape, pf.t) == ((3000, 6, 1), 0)
    assert have_the_law(paths)
    assert not have_the_law(pf.smooth(Y, 3000, {"F": 0.4}))


def test_far_back_they_still_differ_and_depend_on_no_layout_or_launch(layout, monkeypatch):
    model = clr.smc.StochasticVolatility()
    y = model.simulate(400, 1)[1]
    paths = ParticleFilter(model, 200).smooth(y, 200, rng=1)
    assert len(np.unique(paths[:, 0])) > 70
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "cpu")
    monkeypatch.setattr(series.SeriesStepper, "steps_per_wait", lambda *_: 7)
    assert_array_equal(ParticleFilter(model, 200).smooth(y, 200, rng=1), paths)


def test_an_observation_that_reads_the_states_before():
    """It is of each step, with an input. Leaving it out of the backward density would show."""
    model = Model(
        lambda rng: rng.normal(),
        lambda rng, x, push: rng.normal(x + push),
        lambda y, x, previous: F.log_normal(y, x - previous, 0.5),
        inputs={"push": ()},
        log_transition=lambda x, previous, push: F.log_normal(x, previous + push, 1),
    )
    y, push = np.array([np.nan, 2, -1]), np.array([np.nan, 1, 3])
    paths = ParticleFilter(model, 200_000, rng=1).smooth(y, 2000, inputs={"push": push})
    sums, steps = np.tri(3), np.r_[0, (4 * y + push)[1:] / 5]
    assert have_the_law(paths, sums @ steps, sums @ np.diag([1, 0.2, 0.2]) @ sums.T)


def keeps_the_law(model, n=3):
    first = np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCE, 40_000)[..., None]
    pf, paths = ParticleFilter(model, n, rng=1), first
    for _ in range(4):
        paths = pf.conditional_path(Y, paths)
    return have_the_law(paths), np.mean(abs(paths - first)[:, 0] > 1e-5)


def test_conditional_paths_keep_the_law_with_three_particles():
    (backward, many), (ancestral, few) = keeps_the_law(MODEL), keeps_the_law(Model(**PARTS))
    assert backward
    assert ancestral
    assert 0.01 < few < 0.5 < many


def test_that_catches_a_held_particle_that_replaces_a_sorted_ancestor(monkeypatch):
    name, lookup = "/filtering/series.cl.mako", templates._lookup()
    text, moved_on = lookup.get_template(name).source, "last = record,"
    text = text.replace("n - ${int(conditional)}", "n").replace("ancestors[-1] = 0", "(void)0")
    monkeypatch.setitem(lookup._collection, name, None)
    lookup.put_string(name, text.replace(moved_on, f"ancestors[0] = 0, {moved_on}"))
    assert not keeps_the_law(Model(**PARTS, parameters={"so_that_it_is_built_anew": 0}))[0]


@pytest.mark.slow
def test_a_conditional_path_forgets_its_start(layout):
    pf, paths = ParticleFilter(MODEL, 20, rng=1), np.full((300, 6, 1), 9.0)
    for _ in range(8):
        paths = pf.conditional_path(Y, paths, {"F": np.full(300, 0.8)})
    assert have_the_law(paths)
    assert pf.conditional_path(Y, paths[0]).shape == (6, 1)


def test_what_is_refused():
    pf = ParticleFilter(Model(**PARTS), 9)
    with pytest.raises(ValueError, match="log_transition"):
        pf.smooth(Y, 1)
    with pytest.raises(ValueError, match=r"must have \(6, 1\)"):
        pf.conditional_path(Y, np.zeros((5, 1)))
    model = Model("", "", "return y[0] > 0 ? -INFINITY : 0;", log_transition="return log(1.0 - t);")
    with pytest.raises(WeightsVanished, match="time step 1:"):
        ParticleFilter(model, 9).smooth([0, 1, 0], 2)
    y = np.array([[0, 0], [0, 0], [0, 1]])[..., None]
    with pytest.raises(WeightsVanished, match="time step 1 in member 2 of the batch:"):
        ParticleFilter(model, 9).smooth(y, 2)
    with pytest.raises(WeightsVanished, match="time step 1 in member 2 of the batch:"):
        ParticleFilter(model, 9).conditional_path(y, np.zeros(2))
    with pytest.raises(ValueError, match=r"log_transition gave NaN at time step 2\."):
        ParticleFilter(model, 9).smooth([0, 0, 0], 2)
    with pytest.raises(ValueError, match=r"time step 2\."):
        ParticleFilter(model, 9).conditional_path([0, 0, 0], np.zeros(3))
    with pytest.raises(ValueError, match="time step 2 in member 0 of the batch"):
        ParticleFilter(model, 9).smooth(np.zeros((1, 3, 1)), 2)
