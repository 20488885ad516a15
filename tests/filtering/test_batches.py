"""Whole series in one launch, and many filters at once. The path never shows in the result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import means_agree

import clresample as clr
from clresample._checks.ranks import on_ranks
from clresample._runtime.commands import Commands
from clresample.smc import (
    LinearGaussian,
    Model,
    ParticleFilter,
    StochasticVolatility,
    WeightsVanished,
)
from clresample.smc._filtering import groups as _groups
from clresample.smc._filtering import series as _series

GUIDED = Model(
    states=("a", "b"),
    parameters={"rate": 3.0},
    inputs={"push": 2},
    substeps=2,
    initial="a = normal();",
    transition="a += push[substep] + normal(); b = poisson(rate * fabs(a));",
    proposal="a += push[substep] + 0.5 * normal(); b = poisson(rate); return -0.1 * b;",
    log_likelihood="return y[0] > 90 ? sqrt(4 - rate) * -INFINITY : log_normal(y[0], a, 1);",
    statistics="s[0] += b;",
    n_statistics=1,
)
Y = np.where(np.arange(12) == 4, np.nan, np.sin(np.arange(12)))
INPUTS = {"push": np.cos(np.arange(24)).reshape(12, 2)}
SV = StochasticVolatility(sigma=0.8)
EXACT = "particles", "genealogy", "history", "stages", "quantiles", "ess", "log_likelihoods"


def on_the_general_path(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(_series, "use_fused_kernel", lambda *_: False)
        return ParticleFilter(*arguments, **options)


def assert_same(found, expected):
    for name in EXACT:
        assert_array_equal(getattr(found, name), getattr(expected, name), name)
    for name in "mean", "var", "statistics":
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-4, 1e-5)


@pytest.mark.parametrize(
    "scheme, threshold, dtype, n",
    [
        ("systematic", 0.5, "f4", 250),
        ("stratified", 1, "f8", 1300),
        ("multinomial", 0.8, "f4", 999),
    ],
)
def test_both_paths_give_the_same(scheme, threshold, dtype, n, layout, monkeypatch):
    arguments = GUIDED, n, scheme, threshold
    options = {"rng": 1, "dtype": dtype, "genealogy": True, "quantiles": (0.1, 0.5)}
    whole = ParticleFilter(*arguments, **options)
    assert isinstance(whole._stepper, _series.SeriesStepper)
    general = on_the_general_path(monkeypatch, *arguments, **options)
    assert_same(whole.run(Y, inputs=INPUTS), general.run(Y, inputs=INPUTS))


@given(st.integers(1, 9000), st.floats(0, 1), st.integers(1, 12), st.sampled_from(["f4", "f8"]))
def test_steps_a_run_and_a_likelihood_agree(n, threshold, steps, dtype):
    model = StochasticVolatility(beta=0.05 if n % 2 else 1, sigma=0.8)  # log-weights of both signs
    stepped, whole, bare = (
        ParticleFilter(model, n, threshold=threshold, rng=1, dtype=dtype) for _ in range(3)
    )
    result, taken = whole.run(Y[:steps]), [stepped.step(y) for y in Y[:steps]]
    assert [each.log_likelihood for each in taken] == list(result.log_likelihoods)
    for name in "mean", "var", "ess", "stages":
        assert_array_equal([getattr(each, name) for each in taken], getattr(result, name))
    assert_array_equal(stepped.particles, result.particles)
    assert bare.log_likelihood(Y[:steps]) == result.log_likelihood
    assert bare.t == 0


@pytest.mark.parametrize("n", [4095, 4096])
def test_brief_records_give_the_likelihoods_of_whole_ones(n, layout):
    """Equal weights have the largest sum, which passes 64 bits at 4,096 particles."""
    model = Model(
        "", "x[0] = normal();", "return t == end ? -INFINITY : a * x[0];", {"a": 0, "end": 99}
    )
    pf, parameters = ParticleFilter(model, n), {"a": [0, 0.3, 2, 1], "end": [99, 99, 99, 2]}
    found = pf.log_likelihood(np.zeros(6), parameters, rng=1)
    assert (found[0], found[3]) == (0, -np.inf)
    assert_array_equal(found, pf.run_batch(np.zeros(6), parameters, rng=1).log_likelihood)


def test_threads_read_a_batch_as_one_does(monkeypatch):
    pf = ParticleFilter(SV, 20)
    expected = pf.run_batch(Y, size=23, rng=1).log_likelihoods
    monkeypatch.setattr("clresample.smc._filtering.likelihood._RECORDS_IN_A_PART", 50)
    assert_array_equal(pf.run_batch(Y, size=23, rng=1).log_likelihoods, expected)
    assert_array_equal(pf.log_likelihood(Y, size=23, rng=1), expected[:, -1])
    with monkeypatch.context() as as_after_the_main_thread:
        as_after_the_main_thread.setattr("concurrent.futures.thread._shutdown", True)
        assert_array_equal(pf.log_likelihood(Y, size=23, rng=1), expected[:, -1])


def test_a_member_depends_on_no_split_and_no_path(layout, monkeypatch):
    parameters, options = {"sigma": np.linspace(0.2, 1, 7)}, {"rng": 1, "genealogy": True}
    whole = ParticleFilter(SV, 200, **options).run_batch(Y, parameters)
    assert whole.mean.shape == (7, 12, 1)
    assert np.all(np.diff(whole.var.mean(axis=(1, 2))) > 0)
    assert_array_equal(
        ParticleFilter(SV, 200, rng=1).log_likelihood(Y, parameters), whole.log_likelihood
    )
    monkeypatch.setattr(_groups, "_group_size", lambda *_: 3)
    monkeypatch.setattr(_series.SeriesStepper, "steps_per_wait", lambda *_: 5)
    assert_same(ParticleFilter(SV, 200, **options).run_batch(Y, parameters), whole)
    monkeypatch.setattr(_series, "use_fused_kernel", lambda *_: False)
    assert_same(ParticleFilter(SV, 200, **options).run_batch(Y, parameters), whole)


@pytest.mark.parametrize(
    "scheme, options",
    [
        ("residual", {"quantiles": (0.2, 0.9), "genealogy": True}),
        ("systematic", {"in_place": True}),
        (clr.Systematic(shuffle=True), {}),
        (clr.Megopolis(), {}),
        (clr.Rejection(3.0), {}),  # whose chains fail, and are redrawn
        (clr.Blocks(), {}),
        (clr.Butterfly(6), {"one_stage": True}),
    ],
    ids=repr,
)
def test_a_batch_of_any_scheme_takes_the_launches_of_one(scheme, options, monkeypatch):
    launches, launch = [], Commands.launch
    monkeypatch.setattr(Commands, "launch", lambda *a, **k: launches.append(1) or launch(*a, **k))
    y = np.tile(Y[:, None], (4, 1, 1))
    y[1] = np.nan  # so that it never resamples

    def run():
        launches.clear()
        return ParticleFilter(SV, 203, scheme, 0.9, rng=1, **options).run_batch(y), len(launches)

    together, few = run()
    assert list(together.stages.any(axis=1)) == [True, False, True, True]
    assert len(set(together.log_likelihood)) == 4
    monkeypatch.setattr(_groups, "_group_size", lambda *_: 1)
    apart, many = run()
    assert_same(together, apart)
    assert many == 4 * few


def test_a_hundred_thousand_filters_are_unbiased():
    totals = ParticleFilter(LinearGaussian(1, 1, 1, 1), 100, rng=1).log_likelihood(
        [2, 2.5, 3], size=100_000
    )
    assert len(np.unique(totals)) > 99_000
    assert means_agree(np.exp(totals + 5.72165), 1)


@pytest.mark.parametrize("scheme", ["systematic", "residual"])
def test_members_that_fail(scheme):
    pf, series = ParticleFilter(GUIDED, 250, scheme, rng=1), np.tile(Y[:, None], (3, 1, 1))
    healthy = ParticleFilter(GUIDED, 250, scheme, rng=1).run_batch(series, inputs=INPUTS)
    series[1, 6] = 95
    result = pf.run_batch(series, inputs=INPUTS)
    assert_array_equal(np.isneginf(result.log_likelihoods[1]), np.arange(12) >= 6)
    assert_array_equal(result.mean[::2], healthy.mean[::2])
    assert np.isnan(result.mean[1, 6:]).all()
    assert pf.log_likelihood(series[1], inputs=INPUTS) == -np.inf
    with pytest.raises(WeightsVanished) as caught:
        pf.run(series[1], inputs=INPUTS)
    assert caught.value.t == 6
    with pytest.raises(ValueError, match=r"NaN.* time step 6 .*2"):
        pf.log_likelihood(series[1], {"rate": [1, 2, 8]}, inputs=INPUTS)
    with pytest.raises(ValueError, match="one number of filters"):
        pf.log_likelihood(series, {"rate": [1, 2]}, inputs=INPUTS)
    assert pf.log_likelihood(Y, size=0, inputs=INPUTS).shape == (0,)


def test_an_error_on_ranks_keeps_its_time():
    def run(comm):
        pf = clr.distributed.ParticleFilter(GUIDED, 999, comm, rng=1)
        with pytest.raises(ValueError, match="NaN") as caught:
            pf.run(np.r_[Y[:3], 95, Y[4:]], {"rate": 8}, inputs=INPUTS)
        return caught.value.t, caught.value.member

    assert on_ranks(2, run) == [(3, None)] * 2


@pytest.mark.parametrize("replay", [False, True])
def test_ranks_take_inputs_and_counts(replay):
    def run(comm):
        pf = clr.distributed.ParticleFilter(GUIDED, 999, comm, rng=1, replay=replay)
        return pf.run(Y, inputs=INPUTS).particles

    expected = ParticleFilter(GUIDED, 999, rng=1).run(Y, inputs=INPUTS).particles
    assert_array_equal(np.concatenate(on_ranks(3, run)), expected)
