"""Tables are matched by their labels, and dates that are no steps get a warning."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from clresample.smc import Model, ParticleFilter
from clresample.smc._models.series import read_series

SCALAR = Model(lambda: 0, lambda: 0, lambda y, u: u - y, observed=None, inputs={"u": ()})
NAMED = Model(lambda: 0, lambda: 0, lambda cases: cases, observed="cases")
YEAR = pd.date_range("2021-01-01", "2021-12-31")
BY_DAY = pd.Series(np.arange(365.0) ** 2, YEAR)


def read(model, y, **inputs):
    found = read_series(model._description, y, inputs or None, np.dtype("f4"), batch=True)
    return found.y[0], found.inputs[0]


def days_of(index, u=BY_DAY):
    return np.sqrt(read(SCALAR, pd.Series(0.0, index), u=u)[1].ravel()).tolist()


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d", "%d.%m.%y", "%d %b %Y", "%Y/%m/%d 00:00"]
)
def test_dates_as_text(spelling):
    assert days_of(YEAR[:20].strftime(spelling)) == list(range(20))
    assert days_of(YEAR[3:9], BY_DAY.set_axis(YEAR.strftime(spelling))) == list(range(3, 9))


def test_text_that_can_be_read_both_ways():
    with pytest.warns(UserWarning, match="'02/01/2021' may have its day or its month first"):
        days_of(YEAR[:5].strftime("%d/%m/%Y"))


def test_periods_and_plain_dates():
    assert days_of(YEAR[5:8].to_period("D")) == days_of(pd.Index(YEAR[5:8].date)) == [5, 6, 7]
    monthly = pd.Series(np.arange(12.0) ** 2, pd.period_range("2021-01", periods=12, freq="M"))
    assert days_of(YEAR[29:33], monthly) == [0, 0, 1, 1]


def test_labels_that_cannot_be_matched_are_named():
    assert days_of(YEAR[5:8], pd.concat([BY_DAY[:1], BY_DAY])) == [5, 6, 7]
    for u, words in [
        (pd.concat([BY_DAY[6:7], BY_DAY]), "has the label 2021-01-07 00:00:00 twice"),
        (BY_DAY.drop(YEAR[6:8]), "no row for the observations' label 2021-01-07"),
        (BY_DAY.tz_localize("UTC"), "2021-01-06.* only one .* has a time zone"),
    ]:
        with pytest.raises(ValueError, match=f"The input u .*{words}"):
            days_of(YEAR[5:8], u)


def test_tables_with_a_column_of_dates():
    model = Model(lambda: 0, lambda: 0, lambda cases, u: u, observed="cases", inputs={"u": ()})
    y = pd.read_csv(io.StringIO("Date,cases\n2021-01-03,1\n2021-01-04,2"))
    inputs = BY_DAY.rename("u").rename_axis("date").reset_index()[::-1].reset_index(drop=True)
    assert read_series(
        model._description, y, inputs, np.dtype("f4"), False
    ).inputs.ravel().tolist() == [4, 9]


def inputs_for(y, inputs):
    model = Model(lambda: 0, lambda: 0, lambda cases, u: u, observed="cases", inputs={"u": ()})
    return read_series(model._description, y, inputs, np.dtype("f4"), False).inputs.ravel().tolist()


def test_which_column_has_the_dates():
    days, u = YEAR[5:9], pd.Series(np.arange(365), YEAR)
    cases = pd.DataFrame({"published": YEAR[7:11], "date": days, "cases": 0})
    assert inputs_for(cases, {"u": u}) == [5, 6, 7, 8]
    with pytest.warns(UserWarning, match="by the column 'published', which may not be"):
        inputs_for(cases.rename(columns={"date": "onset"}), {"u": u})
    backward = {"Unnamed: 0": YEAR[::-1].strftime("%Y-%m-%d"), "u": u.to_numpy()[::-1]}
    assert inputs_for(cases, pd.DataFrame(backward)) == [5, 6, 7, 8]
    assert inputs_for(cases, {"date": YEAR[::-1].to_numpy(), "u": backward["u"]}) == [5, 6, 7, 8]
    steps = pd.Index([1, 2, 3, 4], name="step")
    issued = pd.DataFrame({"issued_date": YEAR[8:4:-1], "u": [1, 2, 3, 4]}, steps)
    assert inputs_for(cases.set_axis(steps), issued[::-1]) == [1, 2, 3, 4]
    years = pd.DataFrame({"year": [2003, 2002, 2001], "u": [3, 2, 1]})
    assert inputs_for(pd.DataFrame({"year": [2001, 2002], "cases": 0}), years) == [1, 2]


def test_an_index_that_identifies_no_rows_yields_to_the_dates():
    cases = pd.DataFrame({"date": YEAR[5:8], "cases": 0})
    inputs = pd.DataFrame({"date": YEAR[:9], "u": range(9)})
    for index in (
        (lambda n: pd.Index(["Hull"] * n, name="town")),
        (lambda n: pd.RangeIndex(1, n + 1, name="id")),
    ):
        assert inputs_for(cases.set_axis(index(3)), inputs.set_axis(index(9))) == [5, 6, 7]


def test_columns_that_only_look_like_times():
    stamps = pd.date_range("2021-01-01", periods=4, freq="12h")
    daily = pd.DataFrame({"date": YEAR[:3], "u": range(3)})
    for column in {"hour": stamps.hour}, {"timestamp": stamps}:
        cases = pd.DataFrame({"date": stamps.normalize(), **column, "cases": 0})
        assert inputs_for(cases, daily) == [0, 0, 1, 1]
        with pytest.warns(UserWarning, match="descend"):
            inputs_for(cases[::-1], daily)
    for column in {"time": [200111, 200112, 200201]}, {"revised": YEAR[[4, 9, 2]]}:
        assert inputs_for(pd.DataFrame({**column, "cases": 0}), daily) == [0, 1, 2]
    tenths = pd.DataFrame({"time": np.arange(5) * 0.1, "u": range(5)})
    assert inputs_for(pd.DataFrame({"time": [0.2, 0.3], "cases": 0}), tenths) == [2, 3]


TRADING = pd.bdate_range("2021-03-01", "2021-05-01")
HOURS = pd.DatetimeIndex(
    [day + pd.Timedelta(hours=h) for day in TRADING[:12] for h in range(9, 17)]
)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=30, freq="MS"),
        pd.date_range("2020-01-01", periods=30, freq="QS").strftime("%d/%m/%Y"),
        pd.date_range("2021-03-20", periods=20, tz="Europe/London"),
        pd.period_range("2020", periods=9, freq="W"),
        TRADING.drop(pd.to_datetime(["2021-04-02", "2021-04-05", "2021-04-21"])),
        HOURS,
        YEAR[:40].strftime("%b-%d"),
        pd.date_range("1968", periods=20, freq="MS").strftime("%b-%y"),
        HOURS[HOURS.hour != 12],
        TRADING.delete(slice(10, 16)),
        pd.bdate_range("2021-01-01", periods=40, freq="C", weekmask="1111110"),
        pd.Index([f"{year}/{year % 100 + 1:02}" for year in range(2005, 2020)]),
        YEAR[:40].strftime("%y-%m-%d"),
        pd.date_range("1960", periods=20, freq="YS").strftime("%d/%m/%y"),
        pd.Index(["Bath", "Hull", "Bath"]),
        pd.Index([5, 3, 9]),  # as after sorting
    ],
)
def test_these_are_regular(index):
    assert len(read(NAMED, pd.DataFrame({"cases": 1}, index))[0]) == len(index)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (YEAR[:9][::-1], "descend: 2021-01-08.* follows 2021-01-09"),
        (YEAR[:20][::-1].strftime("%d/%m/%Y"), "descend: 19/01/2021 follows 20/01/2021"),
        (YEAR[:9][::-1].strftime("%Y%m%d"), "descend: 20210108"),
        (YEAR[::31][::-1].strftime("%b-%y"), "descend: Nov-21"),
        (YEAR[7::7][::-1].strftime("%G-W%V"), "descend: 2021-W51"),
        (YEAR[[0, 1, 3, 5, 7, 9, 10, 12]], "have a hole: 2021-01-04"),
        (YEAR[[0, 2, 1, 3]], "are out of order"),
        (YEAR[[0, 1, 1, 2]], "repeat: 2021-01-02"),
        (YEAR[:30].delete(11), "have a hole: 2021-01-13.* follows 2021-01-11"),
        (pd.date_range("2020-01-01", periods=9, freq="MS").delete(1), "have a hole: 2020-03-01"),
        (TRADING.delete(slice(10, 20)), "have a hole: 2021-03-29"),
        (HOURS.delete(3), "have a hole: 2021-03-01 13:00"),
        (pd.Index([1990, 1991, 1993, 1994], name="Year"), "have a hole: 1993 follows 1991"),
        (pd.Index(["2021-01-01", "2021-01-02", "Total"]), "have 'Total' in row 2"),
    ],
)
def test_these_are_not(index, words):
    table = pd.DataFrame({"cases": 1}, index)
    forms = [table, table["cases"], {"cases": table["cases"]}]
    for each in forms + [table.rename_axis("date").reset_index()] * (index.name is None):
        with pytest.warns(UserWarning, match=f"The observations' dates {words}"):
            read(NAMED, each)


def test_uneven_dates_suit_a_model_that_is_given_the_gaps():
    index = YEAR[[0, 1, 5, 6, 17]]
    assert read(SCALAR, pd.Series(0, index), u=[0, 1, 4, 1, 11])[1].sum() == 17
    with pytest.warns(UserWarning, match="hole"):
        read(SCALAR, pd.Series(0, index), u=1)


def test_times_that_float32_rounds():
    assert len(read(SCALAR, np.zeros(48), u=2459000.5 + np.arange(48))[1]) == 48
    with pytest.warns(UserWarning, match=r"input u has 2459000\.\d+, which float32 rounds"):
        read(SCALAR, np.zeros(48), u=2459000.5 + np.arange(48) / 24)


CASES = pd.DataFrame({"Bath": [1, 2, 3], "Hull": [4, 5, 6], "York": [7, 8, 9]}, YEAR[:3])


def towns(**parameters):
    options = {"observed": {"cases": 3}, "inputs": {"size": 3}}
    return Model(lambda: 0, lambda: 0, lambda: 0, parameters, **options)


def test_the_columns_of_wide_tables():
    for size in CASES.iloc[::-1, ::-1], CASES.assign(Ely=0).rename(columns=str.upper), CASES.T:
        assert read(towns(), {"cases": CASES}, size=size)[1].tolist() == CASES.to_numpy().tolist()
    turned = CASES.iloc[::-1, ::-1]
    for size in pd.concat({"births": turned}, axis=1), [turned, CASES]:
        assert read(towns(), {"cases": CASES}, size=size)[1].tolist() == CASES.to_numpy().tolist()
    numbered = CASES.set_axis(range(3), axis=1)
    with pytest.warns(UserWarning, match="number their columns in different orders"):
        read(towns(), {"cases": numbered}, size=numbered[[2, 1, 0]])
    renamed = CASES.rename(columns={"Hull": "Ely"})
    with pytest.warns(UserWarning, match="size lacks the label 'Hull'"):
        read(towns(), {"cases": CASES}, size=renamed)
    with pytest.raises(ValueError, match="size lacks the label 'Hull'"):
        read(towns(), {"cases": CASES}, size=renamed.assign(Wells=0))


def test_labelled_parameters_set_the_order_and_a_pickle_keeps_it():
    rho = pd.Series([3, 1, 2], ["York", "Bath", "Hull"])
    fresh = towns(rho=rho, psi=rho.sort_index())
    stored = pickle.loads((ROOT / "tests/data/labelled-v4.pickle").read_bytes())
    for model in fresh, stored:
        model.update(rho=rho[::-1])
        assert model.parameters["rho"].tolist() == model.parameters["psi"].tolist() == [3, 1, 2]
        assert read(model, {"cases": CASES}, size=CASES)[0][0].tolist() == [7, 1, 4]


@pytest.mark.frameworks
def test_xarray():
    import xarray

    cases = xarray.DataArray(CASES, dims=("time", "town"))
    for y in {"cases": cases}, xarray.Dataset({"cases": cases.T}):
        for size in cases[::-1, ::-1], cases.T, CASES.iloc[::-1, ::-1]:
            assert np.array_equal(read(towns(), y, size=size), [CASES, CASES])
    with pytest.warns(UserWarning, match="descend"):
        read(towns(), {"cases": cases[::-1]}, size=cases)
    by_name = Model(lambda: 0, lambda: 0, lambda: 0, observed=("York", "Bath"))
    assert read(by_name, cases)[0].tolist() == CASES[["York", "Bath"]].to_numpy().tolist()


def test_a_path_by_name():
    """Only the held particle has any weight."""
    model = Model("", "", "return -1e4 * (a != 5 || b != t);", states=("a", "b"))
    path, y = pd.DataFrame({"b": [0, 1, 2], "a": 5}, YEAR[:3]), pd.Series(0, YEAR[:3])
    pf = ParticleFilter(model, 2, rng=1)
    for each in path, path[::-1], dict(path), path.to_dict("list"):
        assert pf.conditional_path(y, each)[-1].tolist() == [5, 2]
    with pytest.raises(ValueError, match="path has no column 'a'"):
        pf.conditional_path(y, path.rename(columns={"a": "c"}))


def test_a_mark_for_a_gap_is_blamed():
    with pytest.raises(TypeError, match=r"at index 2, '\.'"):
        read(NAMED, pd.read_csv(io.StringIO("cases\n1.5\n.5\n.\n2")))


def test_series_in_a_function():
    first, second = pd.Series([1, 2], ["S", "I"]), pd.Series([10, 20], ["I", "S"])
    with pytest.raises(ValueError, match="pandas objects whose labels differ"):
        Model(lambda: {}, lambda x: x * first + second, lambda: 0, states=("S", "I"))
    model = Model(
        lambda: second, lambda S, I: pd.Series({"I": S, "S": 0}), lambda: 0, states=("S", "I")
    )
    assert model.simulate(2)[0].tolist() == [[20, 10], [0, 20]]


def test_observations_that_are_nan_in_part():
    masked, y = lambda y: np.sum(np.where(np.isnan(y), 0, y)), [[1, 1], [1, np.nan]]
    with pytest.warns(UserWarning, match=r"time step 1 is NaN in part.*partial=True"):
        read(Model(lambda: 0, lambda: 0, masked, n_observed=2), y)
    assert np.isnan(
        read(Model("", "", lambda y: np.maximum(y[0], y[1]), n_observed=2), y)[0][1]
    ).all()
    unmasked = Model(lambda: 0, lambda: 0, lambda y: y.sum(), n_observed=2, partial=True)
    with pytest.raises(ValueError, match=r"step 1\. That observation has a NaN") as caught:
        ParticleFilter(unmasked, 2).run(y)
    assert (caught.value.t, caught.value.member) == (1, None)
