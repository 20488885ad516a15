"""Each method of a filter that runs a series takes `parameters` and `rng`, with one meaning."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import ROOT

import clresample as clr
from clresample.smc import ParticleFilter, StochasticVolatility

Y, CHANGE = np.sin(np.arange(12)), {"sigma": 0.8}


def filter_of(rng=None, scheme="systematic", **parameters):
    return ParticleFilter(StochasticVolatility(**parameters), 300, scheme, 0.9, rng=rng)


@pytest.mark.parametrize("scheme", ["systematic", "metropolis"])
def test_one_seed_gives_one_result(scheme):
    expected, pf = filter_of(5, scheme, **CHANGE).run(Y), filter_of(1, scheme)
    assert_array_equal(pf.run(Y, CHANGE, rng=5).particles, expected.particles)
    assert_array_equal(pf.run_batch(Y, CHANGE, rng=5).particles[0], expected.particles)
    assert pf.log_likelihood(Y, CHANGE, rng=5) == expected.log_likelihood
    batch = filter_of(5, scheme, **CHANGE).log_likelihood(Y, size=3)
    assert_array_equal(pf.log_likelihood(Y, CHANGE, size=3, rng=5), batch)
    assert_array_equal(pf.run_batch(Y, CHANGE, size=3, rng=5).log_likelihood, batch)
    # Neither the filter's generator nor its model has changed.
    assert pf.run(Y).log_likelihood == filter_of(1, scheme).run(Y).log_likelihood


def test_a_generator_goes_on_from_call_to_call():
    pf, twin, rng = filter_of(), filter_of(5), clr.random.default_rng(5)
    found = [pf.log_likelihood(Y, rng=rng), pf.run(Y, rng=rng).log_likelihood]
    assert found == [twin.run(Y).log_likelihood for _ in range(2)]
    assert found[0] != found[1]


def test_steps_and_forecasts_go_on_with_what_the_run_was_given():
    pf, twin = filter_of(1), filter_of(5, **CHANGE)
    pf.run(Y[:6], CHANGE, rng=5)
    twin.run(Y[:6])
    assert_array_equal(pf.forecast(2, 9, rng=1), twin.forecast(2, 9, rng=1))
    expected = [twin.step(y).log_likelihood for y in Y[6:]]
    stored = pickle.loads((ROOT / "tests/data/filter-v2.pickle").read_bytes())
    for each in pickle.loads(pickle.dumps(pf)), pf:
        assert [each.step(y).log_likelihood for y in Y[6:]] == expected
    assert stored.t == 6
    assert stored.forecast(1, 4000, rng=1)[0].std() > 0.8  # as with CHANGE, and not with 0.16
    assert stored.forecast(1, 4000, {"alpha": 0, "sigma": 0}, rng=1)[0].std() == 0
    pf.reset()
    assert pf.step(1).log_likelihood == filter_of(1).step(1).log_likelihood


def test_bad_arguments_lose_nothing(other_queue):
    pf = filter_of(1)
    pf.run(Y)
    with pytest.raises(ValueError, match="no parameter 'sgima'"):
        pf.run(Y, {"sgima": 1})
    with pytest.raises(ValueError, match=r"sigma is given with shape \(2,\)"):
        pf.run(Y, {"sigma": [1, 2]})
    with pytest.raises(ValueError, match="different OpenCL contexts"):
        pf.run(Y, rng=clr.random.XORWOW(1, queue=other_queue))
    assert pf.t == len(Y)


def test_a_pickle_has_the_parameters_of_a_run_under_their_public_names():
    pf = clr.smc.ParticleFilter(clr.smc.LinearGaussian(1, 1, 1, 1), 50, rng=1)
    pf.run([0.5, 1], {"R": 4})
    assert pf.__getstate__()["run"]["parameters"] == {"R": [[4]]}
    assert pickle.loads(pickle.dumps(pf)).step(9).log_likelihood == pf.step(9).log_likelihood


def test_a_filter_does_not_find_the_path_that_its_seed_simulated():
    model = StochasticVolatility()
    states, y = model.simulate(1, rng=1, size=20)
    particles = ParticleFilter(model, 100, threshold=0, rng=1).run(y[0]).particles
    assert not np.isin(states, particles).any()
