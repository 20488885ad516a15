"""Values, tables and dates are matched with units by their labels, or else refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clresample.smc import Model, Panel, ParticleFilter, evaluate, if2, profile

# Its log-likelihood is the sum of y times (`own` + the first of `pair`), plus `all`.
CLERK = Model(
    "",
    "",
    "return y[0] < 0 ? log(y[0] + 1) : y[0] * (own + pair[0]) + all;",
    {"own": 0.0, "all": 0.0, "pair": pd.Series({"young": 0.0, "old": 0.0})},
)
SERIES, OWN = {"b": [1], "a": [10], "c": [100]}, {"a": 1, "b": 2, "c": 3}
PANEL, NUMBERED = Panel(SERIES, ["own", "pair"]), Panel({1: [1], 2: [10], 3: [100]}, ["own"])
PAIRS = pd.DataFrame({"old": 9, "young": OWN})


def total(panel, parameters=None):
    return ParticleFilter(CLERK, 8, rng=1).log_likelihood(panel, parameters)


def test_a_batch_by_unit():
    by_unit = {unit: [x, 2 * x, 3 * x] for unit, x in OWN.items()}
    table = pd.DataFrame(by_unit)
    for own in by_unit, table, table.T, [x for _, x in table.iterrows()], table.to_dict("records"):
        assert_allclose(total(PANEL, {"own": own}), [312, 624, 936])


def test_labelled_entries_take_the_models_order():
    rows = dict(PAIRS.iterrows()) | {"c": PAIRS.loc["c"][::-1]}
    for pair in PAIRS, rows, [rows[unit] for unit in SERIES]:
        assert total(PANEL, {"pair": pair}) == pytest.approx(312)
        assert total(pickle.loads(pickle.dumps(Panel(SERIES, {"pair": pair})))) == pytest.approx(
            312
        )


@pytest.mark.parametrize("panel", [PANEL, NUMBERED])
def test_the_rows_of_a_table_are_sets_of_parameters(panel):
    table = pd.DataFrame({"own": np.arange(6.0), "all": 0.0})
    for rows in table, table[::-1], table[:3], table.iloc[[5, 4]]:
        assert_allclose(total(panel, rows), 111 * rows["own"], atol=1e-6)


def test_numbers_are_units_if_they_are_just_those_or_have_a_name():
    own = pd.Series({3: 3, 1: 2, 2: 1, 7: 0})
    assert total(NUMBERED, {"own": own[:3]}) == pytest.approx(312)
    assert total(NUMBERED, {"own": own.rename_axis("plot")}) == pytest.approx(312)
    with pytest.raises(ValueError, match="may be units or rows"):
        total(NUMBERED, {"own": own})


def test_refusals():
    with pytest.raises(ValueError, match="all is shared"):
        total(PANEL, pd.DataFrame({"own": OWN, "all": 1}))
    with pytest.raises(ValueError, match="all is shared"):
        total(Panel({0: [1], 1: [1]}, ["own"]), pd.DataFrame({"own": [1, 2], "all": 1}))
    with pytest.raises(ValueError, match="lacks the unit 'A'"):
        Panel({"a": [1], "A": [1]}, {"own": {"a": 1}})
    with pytest.raises(ValueError, match=r"gives pair the shape \(\)"):
        total(Panel(SERIES, {"pair": [1, 2, 3]}))
    with pytest.raises(ValueError, match="a bound of own"):
        pf, bounds = ParticleFilter(CLERK, 8), {"own": (0, None)}
        profile(pf, PANEL, ("own", "a"), range(5), {"own": 1}, {"own": 1}, 1, constraints=bounds)


def test_a_warning_has_the_earliest_step_at_which_weights_vanished():
    with pytest.warns(UserWarning, match="units 'a', 'b', first at time step 1"):
        total(Panel({"a": [1, 1, 1, -1], "b": [1, -1]}))


def test_units_that_count_time_from_different_dates():
    model = Model("", "x[0] = time;", "return x[0];", dt=1)
    dates = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-07-01", "2024-07-02"])
    table = pd.DataFrame({"town": list("aabb"), "date": dates, "y": 1.0})
    pf = ParticleFilter(model, 8)
    with pytest.warns(UserWarning, match="those of 'a' and 'b' differ"):
        own = pf.log_likelihood(Panel.from_table(table, "town", "date", time_unit="day"))
    common = Panel.from_table(table, "town", "date", time_unit="day", t0=dates[0])
    assert pf.log_likelihood(common) > own + 300


@pytest.mark.parametrize("observed", [(), {"cases": 3}])
def test_coupled_units(observed):
    model = Model(
        "",
        "",
        f"for (int u = 0; u < 3; u++) terms[u] = own[u] * log({'cases' if observed else 'y'}[u]);",
        {"own": pd.Series(OWN, dtype=float)},
        n_states=3,
        units=3,
        **({"observed": observed} if observed else {"n_observed": 3}),
    )
    pf, table = ParticleFilter(model, 8, blocks=1), pd.DataFrame(SERIES, dtype=float)

    def named(y):
        return {"cases": y} if observed else y

    assert_array_equal(*(pf.log_likelihood(named(y)) for y in (table, table[["a", "b", "c"]])))
    with pytest.raises(ValueError, match="lacks the unit 'a'"):
        pf.run(named(table.rename(columns={"a": "x"})))
    with pytest.raises(ValueError, match="lacks the unit 'a'"):
        pf.step(named(table.rename(columns={"a": "x"}).iloc[0]))
    with pytest.warns(UserWarning, match="none of the model's labels"):
        pf.run(named(table.add_prefix("cases_")))
    for call in pf.log_likelihood, lambda y: evaluate(pf, y):
        with pytest.warns(UserWarning, match="weights of a block vanished"):
            call(named(0 * table))
    with pytest.raises(TypeError, match="lists names"):
        if2(pf, named(table), {}, {"own": 0.1}, 1, specific={"own": [1, 2, 3]})
