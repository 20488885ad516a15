"""Panels: their forms, their likelihoods and their simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood

import clresample as clr
from clresample.smc import Data, LinearGaussian, Model, Panel, ParticleFilter, evaluate
from clresample.smc._filtering import groups, series
from clresample.smc._filtering.local import LocalStepper
from clresample.smc._filtering.series import SeriesStepper

RNG = np.random.default_rng(1)
SERIES = {"a": RNG.normal(size=7), "b": RNG.normal(size=20), "c": [0.3], "d": RNG.normal(size=7)}
SERIES["b"][3] = np.nan
Q = [0.5, 1, 2, 3]
PANEL = Panel(SERIES, {"Q": Q})
LINEAR = LinearGaussian(0.8, 1, 1, 2)
# Its log-likelihood is the sum of y times `own` times the integral of the input so far, plus `all`.
CLERK = Model(
    "x[0] = 0;",
    "x[0] += rate * dt;",
    "return y[0] < 0 ? log(y[0] + 1) : y[0] * own * x[0] + all;",
    {"own": 1.0, "all": 0.0},
    inputs={"rate": ()},
    observe="y[0] = own * x[0] + all;",
    dt=1,
)


def test_against_the_kalman_filter():
    pf, f = ParticleFilter(LINEAR, 50_000, rng=1), np.array([0.8, -0.3])
    expected = np.array(
        [scalar_likelihood(y, f, q, 2) + 0 * f for y, q in zip(SERIES.values(), Q, strict=True)]
    )
    assert pf.log_likelihood(PANEL) == pytest.approx(expected[:, 0].sum(), abs=0.06)
    found = evaluate(pf, PANEL, {"F": f}, 4)
    assert_allclose(found.by_unit, expected.T, atol=0.03)
    assert_allclose(found.log_likelihood, found.by_unit.sum(axis=1))
    assert_allclose(found.se**2, (found.se_by_unit**2).sum(axis=1))
    assert found.replicates.shape == (2, 4)
    assert evaluate(pf, PANEL, replicates=2).by_unit.shape == (4,)


def clerks(gaps):
    units = {
        k: Data(
            1.0 + np.arange(len(each)),
            np.cumsum(each),
            t0=0,
            inputs={"rate": np.full(len(each), k + 1)},
        )
        for k, each in enumerate(gaps)
    }
    return units, np.array([(k + 1) * x.y @ x.times for k, x in units.items()])


@pytest.mark.parametrize("fused", [True, False])
@given(
    st.lists(st.lists(st.integers(1, 6), min_size=1, max_size=9), min_size=1, max_size=7),
    st.integers(1, 4),
    st.integers(1, 9),
    st.integers(1, 5),
)
def test_each_filter_has_its_units_times_data_and_parameters(fused, gaps, size, group, steps):
    units, sums = clerks(gaps)
    own, common = 1 + np.arange(size * len(gaps)).reshape(size, -1), np.arange(size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "use_fused_kernel", lambda *_: fused)
        patch.setattr(groups, "_group_size", lambda *_: group)
        patch.setattr(SeriesStepper if fused else LocalStepper, "steps_per_wait", lambda *_: steps)
        found = evaluate(
            ParticleFilter(CLERK, 3), Panel(units, ["own"]), {"own": own, "all": common}, 2
        )
    assert_allclose(found.by_unit, own * sums + np.outer(common, list(map(len, gaps))), 1e-6)


def test_a_batch_is_its_units_runs(layout):
    pf, changes = ParticleFilter(LINEAR, 100), {"Q": np.outer([1, 2, 3], Q)}
    runs = pf.run_batch(PANEL, changes, rng=1)
    assert list(runs) == list(SERIES)
    assert runs["b"].mean.shape == (3, 20, 1)
    totals = sum(each.log_likelihood for each in runs.values())
    assert_array_equal(pf.log_likelihood(PANEL, changes, rng=1), totals)
    assert (
        runs["a"].log_likelihood[0]
        != pf.run_batch(Panel({1: SERIES["a"], 2: SERIES["a"]}), rng=1)[2].log_likelihood
    )
    assert pf.log_likelihood(PANEL, size=0).shape == (0,)


def test_a_short_unit_costs_only_its_own_steps(monkeypatch):
    steps, advance = [], SeriesStepper.advance

    def counted(stepper, last, segment):
        steps.append((segment.filters, segment.steps))
        return advance(stepper, last, segment)

    monkeypatch.setattr(SeriesStepper, "advance", counted)
    monkeypatch.setattr(SeriesStepper, "steps_per_wait", lambda *_: 1000)
    units = {k: np.zeros(3) for k in range(50)} | {"long": np.zeros(400)}
    ParticleFilter(LINEAR, 20).log_likelihood(Panel(units), size=2)
    assert steps == [(102, 3), (2, 397)]


FORMS = {
    "mapping": {"own": {"y": 3, "x": 2, "other": 9}},
    "Series": {"own": pd.Series({"Y ": 3, "x": 2})},
    "table": pd.DataFrame({"own": [3, 2]}, ["y", "x"]),
    "table with a column of labels": pd.DataFrame({"unit": ["y", "x"], "own": [3, 2]}),
    "table in order": pd.DataFrame({"own": [2, 3]}),
    "records": np.array([("y", 3), ("x", 2)], [("unit", "U1"), ("own", float)]),
    "list": {"own": [2, 3]},
}
(ONE, TWO), SUMS = clerks([[1, 2], [3]])[0].values(), clerks([[1, 2], [3]])[1]
XY = {"x": ONE, "y": TWO}


@pytest.mark.parametrize("form", FORMS)
def test_specific_values_are_matched_by_label(form):
    panel = pickle.loads(pickle.dumps(Panel(XY, FORMS[form])))
    assert ParticleFilter(CLERK, 3).log_likelihood(panel) == pytest.approx(SUMS @ [2, 3])


@pytest.mark.parametrize(
    "changes, own",
    [
        ({"own": 5}, [5, 5]),
        ({"own": pd.Series({"y": 3, "x": 2})}, [2, 3]),
        ({"own": {"y": 3, "x": 2}}, [2, 3]),
        ({"own": [[1], [2]]}, [[1, 1], [2, 2]]),
        ({"own": pd.DataFrame({"y": [3, 5], "x": [2, 4]})}, [[2, 3], [4, 5]]),
        (pd.DataFrame({"own": [1, 2]}), [[1, 1], [2, 2]]),
        (pd.DataFrame({"own": [3, 2]}, ["y", "x"]), [2, 3]),
    ],
)
def test_a_call_gives_specific_values_an_axis_of_units(changes, own):
    found = ParticleFilter(CLERK, 3).log_likelihood(Panel(XY, "own"), changes)
    assert np.shape(found) == np.shape(own)[:-1]
    assert_allclose(found, own @ SUMS)


LONG = pd.DataFrame(
    {
        "town": list("xyx"),
        "date": ["2020-01-04", "2020-01-05", "2020-01-02"],
        "n": [2.0, 1, 1],
        "rate": [1, 2, 1],
    }
)
STARTS = {"y": "2020-01-02", "x": "2020-01-01"}


@pytest.mark.parametrize(
    "table",
    [LONG, LONG.set_index(["town", "date"]), LONG.to_dict("list"), LONG.to_records(index=False)],
)
def test_the_long_form(table):
    specific = pd.DataFrame({"town": ["y", "x"], "own": [3, 2]})
    panel = Panel.from_table(
        table, "town", "date", specific=specific, t0=STARTS, time_unit="day", inputs="rate"
    )
    assert panel.units == ("x", "y")
    assert ParticleFilter(CLERK, 3).log_likelihood(panel) == pytest.approx(SUMS @ [2, 3])


def test_covariates_and_inputs_by_unit_or_for_all():
    pf, reports = ParticleFilter(CLERK, 3), LONG.drop(columns="rate")
    census = pd.DataFrame({"town": list("yxxy"), "date": ["2020-02-01"] * 2 + ["2020-01-01"] * 2})
    census["rate"] = [2, 1, 1, 2]
    options = {"t0": STARTS, "time_unit": "day"}
    own = Panel.from_table(reports, "town", "date", covariates=census, **options)
    assert pf.log_likelihood(own) == pytest.approx(SUMS.sum())
    common = census[census.town == "x"].drop(columns="town").sort_values("date")
    panel = Panel.from_table(reports, "town", "date", covariates=common, **options)
    assert pf.log_likelihood(panel) == pytest.approx(SUMS @ [1, 0.5])
    bare = Panel.from_table(reports, "town", "date", **options)
    assert pf.log_likelihood(bare, inputs={"rate": 2}) == pytest.approx(SUMS @ [2, 1])
    by_unit = {"y": {"rate": [2]}, "x": {"rate": [1, 1]}}
    assert pf.log_likelihood(bare, inputs=by_unit) == pytest.approx(SUMS.sum())


def test_simulations():
    paths = CLERK.simulate(Panel(XY, {"own": [2, 3]}), parameters={"all": [0, 100]})
    assert_allclose(paths["x"][1][..., 0], [[2, 6], [102, 106]])
    assert_allclose(paths["y"][1][..., 0], [[18], [118]])
    same = Panel({1: np.zeros(5), 2: np.zeros(5)}, ["beta"])
    first, again = (clr.smc.StochasticVolatility().simulate(same, 1) for _ in range(2))
    assert first[1][0].shape == (5,)
    assert_array_equal(first[2], again[2])
    assert not np.any(first[1][0] == first[2][0])


def test_vanished_weights_name_their_unit():
    pf, panel = (
        ParticleFilter(CLERK, 3),
        Panel({**XY, "z": Data([1, -1], [1, 2], inputs={"rate": 1})}),
    )
    for estimate in pf.log_likelihood, lambda y: evaluate(pf, y).log_likelihood:
        with pytest.warns(match="vanished in the unit 'z', first at time step 1"):
            assert estimate(panel) == -np.inf
    with pytest.raises(ValueError, match="by time step 1 in the unit 'z'"):
        clr.smc.pmmh(pf, panel, lambda _: 0, {"all": 0.0}, 5)


def likelihood(units, specific=None, changes=None):
    return ParticleFilter(CLERK, 3).log_likelihood(Panel(units, specific), changes)


@pytest.mark.parametrize(
    "call, complaint",
    [
        (lambda: Panel({}), "at least one unit"),
        (lambda: Panel(LONG), "from_table"),
        (lambda: Panel({"a": [1], "b": []}), "unit 'b' has no observations"),
        (lambda: Panel({"b": LONG[:0]}), "unit 'b' has no observations"),
        (lambda: Panel(XY, {"own": {"x": 1, "z": 2}}), "lacks the unit 'y'"),
        (lambda: Panel(XY, pd.DataFrame({"own": [1, 2, 3]}, list("xyy"))), "unit 'y' 2 times"),
        (lambda: Panel(XY, {"own": [1, 2, 3]}), "3 values, and there are 2 units"),
        (lambda: Panel(XY, {"own": [1, np.nan]}), "NaN for the unit 'y'"),
        (lambda: Panel.from_table(LONG, "city"), "unit names 'city'"),
        (lambda: Panel.from_table(LONG.assign(town=["x", None, "x"]), "town"), "no unit in row 1"),
        (lambda: Panel.from_table(LONG.assign(date=1), "town", "date"), "In the unit 'x'"),
        (lambda: likelihood(XY, ["rho"]), "specific has 'rho'"),
        (lambda: likelihood(XY, ["own"], {"own": [1, 2, 3]}), "the panel has 2 units"),
        (lambda: likelihood({**XY, "z": Data([1], [2])}), "In the unit 'z': .* input 'rate'"),
        (
            lambda: likelihood({**XY, "z": Data([-2], [2], inputs={"rate": 1})}),
            "step 0 of the unit 'z'",
        ),
        (lambda: ParticleFilter(CLERK, 3).run(Panel(XY)), r"such as panel\['x'\]"),
        (lambda: ParticleFilter(LINEAR, 3).smooth(PANEL, 1), r"such as panel\['a'\]"),
    ],
)
def test_refusals(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call()
