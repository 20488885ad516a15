"""Array states, accumulators, the first observation, and simulation from given values."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import clresample as clr
from clresample._checks.ranks import on_ranks
from clresample.smc import Model, ParticleFilter
from clresample.smc._filtering import series

ONE_AT_A_TIME = "\nif (0) goto end; end:;"


def counting(ending="", **options):
    """It has no draws. H counts the pushes of a step, and W keeps what H was."""
    return Model(
        "H = 100; W[1][0] = rate;" + ending,
        "H += push; W[0][substep] = previous.H; W[1][1] += rate;" + ending,
        "return -fabs(cases - H) - deaths[1] * (W[1][1] - previous.W[1][1]);" + ending,
        {"rate": 1},
        states={"H": (), "W": (2, 2)},
        observed={"cases": (), "deaths": 2},
        inputs={"push": ()},
        substeps=2,
        accumulators=("H",),
        observe="cases = H; deaths[0] = t; deaths[1] = 3;" + ending,
        **options,
    )


PUSHES = {"push": [1, 2, 3]}
TABLE = {"deaths": [[0, 1], [0, 1], [0, 1]], "note": "abc", "cases": [2, 4, 5]}


@pytest.mark.parametrize("ending", ["", ONE_AT_A_TIME])
def test_the_first_observation_may_follow_a_transition(ending, layout, monkeypatch):
    model = counting(ending, observe_initial=False)
    states, drawn = model.simulate(3, inputs=PUSHES)
    named = model.unpack(states)
    assert_array_equal(named["H"], [2, 4, 6])
    assert_array_equal(named["W"], [[[0, k], [1, 2 * k]] for k in (1, 2, 3)])
    assert_array_equal(drawn, [[2, 0, 3], [4, 1, 3], [6, 2, 3]])
    for small in True, False:
        monkeypatch.setattr(series, "use_fused_kernel", lambda *_, small=small: small)
        result = ParticleFilter(model, 5).run(TABLE, inputs=PUSHES)
        assert_allclose(result.mean, states)
        assert_allclose(result.log_likelihoods, [-2, -4, -7])


def test_named_observations_in_steps_batches_and_ranks():
    model = counting(observe_initial=False)
    pf = ParticleFilter(model, 5)
    assert pf.step({"cases": 3, "deaths": [0, 1]}, inputs={"push": 1}).log_likelihood == -3
    assert pf.step({"cases": None, "deaths": None}, inputs={"push": 1}).log_likelihood == -3
    assert_allclose(pf.log_likelihood(TABLE, inputs={"push": [[1, 2, 3], [1, 2, 2.5]]}), [-7, -6])
    records = np.array([(2, [0, 1])], [(" Cases", float), ("deaths", float, 2)])
    assert pf.log_likelihood(records, inputs={"push": 1}) == -2

    def run(comm):
        shared = clr.distributed.ParticleFilter(model, 9, comm, threshold=1, rng=1, replay=True)
        return shared.run(TABLE, inputs=PUSHES).log_likelihood

    assert_allclose(on_ranks(2, run), -7)
    with pytest.raises(ValueError, match=r"no column 'deaths'\. They have 'cases'"):
        pf.run({"cases": [1]}, inputs={"push": 1})


def test_an_input_may_be_nan_where_nothing_reads_it():
    inputs = {"push": [np.nan, 2, 3]}
    assert_array_equal(counting().simulate(3, inputs=inputs)[0][:, 0], [100, 4, 6])
    with pytest.raises(ValueError, match="push is nan at time step 0"):
        counting(observe_initial=False).simulate(3, inputs=inputs)
    with pytest.raises(TypeError, match="Divide it by a unit"):
        counting().simulate(1, inputs={"push": np.array([1], "timedelta64[D]")})


def test_simulation_from_given_states_and_parameters(layout):
    model, first = counting(), np.arange(10.0).reshape(2, 5)
    given = {"inputs": {"push": [[1], [2]]}, "parameters": {"rate": [10, 20]}}
    assert_array_equal(model.simulate(1, initial=first, **given)[0][:, 0], first)
    states, drawn = model.simulate(1, initial=first, t=7, **given)
    assert_array_equal(states[:, 0], [[2, 0, 1, 3, 24], [4, 0, 2, 8, 49]])
    assert_array_equal(drawn[:, 0, 1], 7)
    assert_array_equal(
        model.simulate(1, initial={"H": 5}, inputs={"push": 1})[0], [[5, 0, 0, 0, 0]]
    )
    for options, words in [
        ({"t": 1}, "Pass initial="),
        ({"initial": [1, 2]}, "must end in 5"),
        ({"initial": first, "size": 3}, "2 for initial, 3 for size"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.simulate(1, inputs={"push": 1}, **options)


def test_a_batch_of_paths_draws_as_one_of_a_size_does():
    model = clr.smc.StochasticVolatility()
    batch = model.simulate(5, 1, parameters={"sigma": np.full(37, model.sigma)})
    assert_array_equal(batch, model.simulate(5, 1, size=37))


def test_a_stored_traced_model():
    """Its functions were in a module that no longer exists."""
    model = pickle.loads((ROOT / "tests/data/traced-v3.pickle").read_bytes())
    states, drawn = model.simulate(2, inputs={"push": [[1, 2], [3, 4]]})
    assert_array_equal(states, [[3, 2, 5], [7, 8, 5]])
    assert_array_equal(drawn[:, 0], [3, 7])
    with pytest.raises(IndexError, match=r"(?s)Line 3 of move \(gone.py\).*table\[t\]"):
        model.simulate(3, inputs={"push": np.full((3, 2), 2)})


def test_a_device_array_pickles_as_a_copy():
    counts = clr.random.default_rng(1).poisson(3, 4)
    assert_array_equal(pickle.loads(pickle.dumps(counts)), counts.get())


def test_very_many_named_states_get_advice_before_anything_is_compiled():
    Model("", "", "return 0;", states={"S": 1200})
    with pytest.raises(UserWarning, match=r"1,200 named states.*one array"):
        Model("no C", "", "return 0;", states=[f"s{k}" for k in range(1200)])
