"""Models with `dt`: their substeps, times and covariates, in every kind of call."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import uneven_kalman, uneven_walk
from support import ROOT, means_agree

import clresample as clr
from clresample.smc import Data, Model, ParticleFilter
from clresample.smc._filtering import series
from clresample.smc.functions import log_normal

# It counts its substeps, and sums what they are given.
CLERK = Model(
    initial=lambda time, rain: {"start": time, "wet": rain},
    transition=lambda n, clock, wet, dose, time, dt, rain, pill: {
        **{"n": n + 1, "clock": clock + time * dt},
        **{"wet": wet + rain * dt, "dose": dose + pill[1]},
    },
    log_likelihood=lambda y, time, dt, rain, pill: y[0] + time + 10 * dt + rain + pill[0],
    observe=lambda time, dt, rain, substep: time + 10 * dt + rain + substep,
    states=("start", "n", "clock", "wet", "dose"),
    accumulators=("n",),
    inputs={"rain": (), "pill": 2},
    dt=0.5,
)
IN_C = {
    "initial": "start = time; wet = rain;",
    "transition": "n += 1; clock += area(); wet += rain * dt; dose += pill[1];",
    "log_likelihood": "return y[0] + time + 10 * dt + rain + pill[0];",
}
RAIN = pd.DataFrame({"rain": [1.0, 4, 0, 2, 7]}, [-2, 0.7, 1.1, 6, 40])
TIMES, T0 = np.array([0.5, 0.6, 2.1, 7, 7.25]), -1
PILLS = np.arange(10.0).reshape(5, 2)


def clerk(times, t0, pills):
    """The states and the log-likelihood of each step, for observations of 0."""

    def rain(time):
        return np.interp(time, RAIN.index, RAIN["rain"])

    states, terms, clock, wet, dose = [], [], 0, rain(t0), 0
    for before, time, pill in zip([t0, *times], times, pills, strict=False):
        n = math.ceil(round((time - before) / 0.5, 9))
        for start in np.linspace(before, time, n, endpoint=False):
            dt = (time - before) / n
            clock, wet, dose = clock + start * dt, wet + rain(start) * dt, dose + pill[1]
        states.append([t0, n, clock, wet, dose])
        terms.append(time + 10 * (time - before) + rain(time) + pill[0])
    return np.array(states), np.array(terms)


def data_for(rows=slice(None), **changes):
    options = {"t0": T0, "covariates": RAIN, "inputs": {"pill": PILLS[rows]}, **changes}
    return Data(np.zeros(5)[rows], TIMES[rows], **options)


STATES, TERMS = clerk(TIMES, T0, PILLS)


def assert_right(result):
    assert_allclose(result.mean, STATES, 1e-5, 1e-6)
    assert_allclose(result.log_likelihoods, np.cumsum(TERMS), 1e-5)


@pytest.mark.core
def test_each_function_gets_its_own_time(layout, monkeypatch):
    assert_right(ParticleFilter(CLERK, 70).run(data_for()))
    monkeypatch.setattr(series.SeriesStepper, "steps_per_wait", lambda *_: 2)
    assert_right(ParticleFilter(CLERK, 70).run(data_for()))


@pytest.mark.parametrize("jump", ["", "goto end; end:;"], ids=["vectors", "verbatim"])
def test_snippets_get_the_same(jump, step_by_step):
    parts = {name: jump + text for name, text in IN_C.items()}
    names = {"states": CLERK.states, "accumulators": ("n",), "inputs": {"rain": (), "pill": 2}}
    model = Model(**parts, **names, preamble="real area(void) { return time * dt; }", dt=0.5)
    assert model.vectorised == (not jump)
    assert_right(ParticleFilter(model, 20).run(data_for()))


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(-10, 0))
def test_any_gaps(tenths, t0):
    times, pills = t0 / 10 + np.cumsum(tenths) / 10, np.ones((len(tenths), 2))
    data = Data(None, times, t0=t0 / 10, covariates=RAIN, inputs={"pill": pills})
    (states, drawn), (expected, terms) = CLERK.simulate(data), clerk(times, t0 / 10, pills)
    assert_array_equal(states[:, 1], [math.ceil(Fraction(k, 5)) for k in tenths])
    assert_allclose(states, expected, 1e-5, 1e-5)
    assert_allclose(drawn[:, 0], terms - 1 + states[:, 1], 1e-5, 1e-5)


def test_a_batch_with_inputs_of_its_own_in_several_groups(monkeypatch):
    monkeypatch.setattr("clresample.smc._filtering.groups._group_size", lambda *_: 2)
    pills = PILLS * np.arange(5)[:, None, None]
    result = ParticleFilter(CLERK, 70).run_batch(data_for(inputs={"pill": pills}))
    assert_allclose(result.mean, [clerk(TIMES, T0, x)[0] for x in pills], 1e-5, 1e-6)
    assert_allclose(CLERK.simulate(data_for(inputs={"pill": pills}))[0], result.mean, 1e-5, 1e-6)


def test_steps_checkpoints_and_forecasts_go_on_by_the_filters_clock():
    pf = ParticleFilter(CLERK, 70)
    pf.step(data_for(slice(1)))
    pf.step(0, time=TIMES[1], inputs={"pill": PILLS[1]})
    pf = pickle.loads(pickle.dumps(pf))
    later = Data(None, TIMES[2:], inputs={"pill": PILLS[2:]})
    assert_allclose(pf.forecast(later, 3)[0], [STATES[2:]] * 3, 1e-5)
    step = pf.step(0, time=TIMES[2], inputs={"pill": PILLS[2]})
    assert_allclose(step.mean, STATES[2], 1e-5)
    assert step.log_likelihood == pytest.approx(TERMS[:3].sum())
    for complaint, options in [("must increase", {"time": 2.1}), ("needs the next times", {})]:
        with pytest.raises(ValueError, match=complaint):
            pf.step(0, inputs={"pill": PILLS[2]}, **options)
    with pytest.raises(ValueError, match="needs the next times"):
        pf.forecast(3, 1)
    assert pf.t == 3


def test_an_input_stands_in_for_a_covariate_for_one_step():
    pf = ParticleFilter(CLERK, 70)
    wet = pf.run(data_for(slice(2))).mean[-1, 3]
    stand_in = pf.step(0, time=2.1, inputs={"pill": PILLS[2], "rain": 0})
    after = pf.step(0, time=7, inputs={"pill": PILLS[3]})
    assert_allclose(
        [stand_in.mean[3], after.mean[3] - wet], [wet, STATES[3, 3] - STATES[2, 3]], 1e-5
    )


def test_a_series_whose_first_row_is_missing_can_be_simulated():
    options = {"covariates": RAIN, "inputs": {"pill": PILLS[:2]}}
    assert CLERK.simulate(Data([np.nan, 1], [0, 2], **options))[0][:, 1].tolist() == [0, 4]
    with pytest.raises(ValueError, match="accumulator n is still 0"):
        CLERK.simulate(Data(None, [0, 2], **options))


def test_an_interrupt_leaves_the_clock_at_the_last_step(monkeypatch):
    def interrupt(done, _):
        raise KeyboardInterrupt

    monkeypatch.setattr(series.SeriesStepper, "steps_per_wait", lambda *_: 2)
    pf = ParticleFilter(CLERK, 70)
    with pytest.raises(KeyboardInterrupt):
        pf.run(data_for(), progress=interrupt)
    assert_allclose(pf.step(0, time=TIMES[2], inputs={"pill": PILLS[2]}).mean, STATES[2], 1e-5)


def test_a_simulation_goes_on_from_given_states():
    data = data_for(slice(2, None), t0=TIMES[1])
    assert_allclose(CLERK.simulate(data, initial=STATES[1], t=2)[0], STATES[2:], 1e-5)
    with pytest.raises(ValueError, match="Give the Data a t0"):
        CLERK.simulate(data_for(slice(2, None), t0=None), initial=STATES[1], t=2)


def test_the_longest_gap_and_rows_far_into_the_buffer():
    far = pd.DataFrame({"rain": [0.0, 1]}, [0, 2**15])
    data = Data(
        None, 2047.5 * np.arange(1, 9), t0=0, covariates=far, inputs={"pill": np.ones((8, 2))}
    )
    states = CLERK.simulate(data)[0]
    assert_array_equal(states[:, 1], 4095)
    assert_allclose(states[:, 3], data.times**2 / 2**16, 1e-3)


WALK = Model(
    initial=lambda rng: rng.normal(),
    transition=lambda rng, x, dt, sigma: rng.normal(x, sigma * np.sqrt(dt)),
    log_likelihood=lambda y, x: log_normal(y, x, 1),
    log_transition=lambda x, previous, dt, sigma: log_normal(x, previous, sigma * np.sqrt(dt)),
    parameters={"sigma": 0.7},
    dt=1,
)
VISITS = np.array([0, 1, 4.5, 5, 12, 12.2, 15])
SEEN = np.array([0.3, 1, np.nan, -1, 3, 2.5, 1])


def test_the_likelihood_is_unbiased():
    totals = ParticleFilter(WALK, 200, rng=1).log_likelihood(Data(SEEN, VISITS), size=4000)
    assert means_agree(np.exp(totals - uneven_kalman(SEEN, VISITS, 0.7)), 1)
    assert not means_agree(np.exp(totals - uneven_kalman(SEEN, np.arange(7), 0.7)), 1)


def test_a_plain_series_has_the_default_times():
    pf = ParticleFilter(WALK, 200)
    expected = pf.run(Data(SEEN, np.arange(7.0)), rng=1)
    assert_array_equal(pf.run(SEEN, rng=1).mean, expected.mean)
    pf.run(SEEN[:6], rng=1)
    assert_array_equal(pf.forecast(2, 5, rng=1)[0], pf.forecast(Data(None, [6, 7]), 5, rng=1)[0])
    assert_array_equal(pf.step(SEEN[6]).mean, expected.mean[6])
    indexed = pf.run(pd.Series(SEEN, VISITS), rng=1)
    assert_array_equal(indexed.mean, pf.run(Data(SEEN, VISITS), rng=1).mean)


@pytest.mark.slow
def test_smoothing_and_inference_take_the_times():
    data, pf = Data(SEEN, VISITS), ParticleFilter(WALK, 200, rng=1)
    mean, variance = uneven_walk(SEEN, VISITS, 0.7)
    paths = ParticleFilter(WALK, 20_000, rng=1).smooth(data, 400)
    assert means_agree(paths[..., 0], mean, variance)
    assert means_agree(pf.conditional_path(data, paths)[..., 0], mean, variance)
    grid, bounds = np.linspace(0.1, 3, 300), {"sigma": (0.1, 3)}
    exact = np.exp(uneven_kalman(SEEN, VISITS, grid))
    draws = {"sigma": np.random.default_rng(1).uniform(0.1, 3, 2000)}
    posterior = clr.smc.tempering(pf, data, lambda p: 0 * p["sigma"], draws, constraints=bounds)
    assert posterior.log_evidence == pytest.approx(np.log(exact.mean()), abs=0.1)
    chain = clr.smc.pmmh(pf, data, lambda _: 0, {"sigma": 1}, 600, constraints=bounds, paths=True)
    assert chain.samples["sigma"].mean() == pytest.approx(np.average(grid, weights=exact), abs=0.15)
    with pytest.raises(ValueError, match="other observations"):
        clr.smc.pmmh(pf, Data(SEEN, 2 * VISITS), lambda _: 0, chain, 1)
    fit = clr.smc.if2(pf, data, {"sigma": [2.0] * 8}, {"sigma": 0.1}, 150, constraints=bounds)
    assert fit.parameters["sigma"].mean() == pytest.approx(grid[exact.argmax()], abs=0.15)


def test_long_gaps_shorten_the_launches():
    stepper = ParticleFilter(WALK, 200)._stepper
    stepper.pacer.budget = 100
    costs = [Data(np.zeros(999), gap * np.arange(1, 1000), t0=0) for gap in (8, 800)]
    pf = ParticleFilter(WALK, 200)
    segments = [pf._batch_runner(each, None, None).batch.segment(0) for each in costs]
    assert [stepper.steps_per_wait(1, each.costs()) for each in segments] == [100, 1]


def test_names_and_options_that_clash_with_dt():
    for options, complaint in [
        ({"parameters": {"dt": 1}}, "Rename that parameter"),
        ({"inputs": {"time": ()}}, "Rename that input"),
        ({"states": ("time",)}, "Rename that state"),
        ({"substeps": 7}, "takes the place of substeps"),
        ({"observe_initial": False}, "give the `Data` a t0"),
        ({"dt": 0}, "must be above 0"),
        ({"dt": np.nan}, "must be above 0"),
        ({"preamble": "#define dt 0.1"}, "Drop that macro"),
        ({"preamble": "constant real dt = 0.1;"}, "declares dt"),
        ({"observe": "real time = t; y[0] = time;"}, "declares time"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            Model("", "", "return 0;", **{"dt": 1, **options})
    with pytest.raises(ValueError, match="Give the model dt="):
        Model(lambda: 0, lambda x, dt: x + dt, lambda: 0)


def test_what_was_stored_goes_on():
    stored = pickle.loads((ROOT / "tests/data/real-time-v1.pickle").read_bytes())
    step = stored["filter"].step(0, time="2020-01-04T02:24", inputs={"pill": PILLS[2]})
    expected = clerk(TIMES + 1, 0, PILLS)[0]
    assert step.mean[:2].tolist() == [0, 3]
    assert step.mean[2] == pytest.approx(expected[2, 2])
    assert step.mean[3] == pytest.approx(STATES[2, 3])
    result = ParticleFilter(stored["model"], 70).run(stored["data"])
    assert_allclose(result.mean[:, [1, 3, 4]], STATES[:, [1, 3, 4]], 1e-5)
    assert_allclose(result.log_likelihoods, np.cumsum(TERMS + 1), 1e-5)
    pd.testing.assert_frame_equal(stored["result"].to_frame(), result.to_frame(), rtol=1e-5)
