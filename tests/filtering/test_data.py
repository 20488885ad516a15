"""`Data`: the forms of its times and covariates, and what is refused. No kernel runs here."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import run_python

from clresample.smc import Data, Model
from clresample.smc._models.series import read_series

NAMES = {"observed": ("cases",), "inputs": {"rain": ()}}
DAILY = Model("", "x[0] += rain * dt + time;", "return cases;", **NAMES, dt=1)
DATES = pd.to_datetime(["2021-03-13", "2021-03-14", "2021-03-17", "2021-03-28"])
CASES = [3.0, 1, 4, 1]
TABLE = pd.DataFrame({"date": DATES, "cases": CASES, "note": list("abcd")})
RAIN = pd.DataFrame(
    {"rain": [0.0, 40], "sky": ["a", "b"]}, pd.to_datetime(["2021-03-01", "2021-04-10"])
)
OPTIONS = {"t0": "2021-03-10", "time_unit": "day", "covariates": RAIN}


def read(data, model=DAILY, dtype="f4"):
    return read_series(model._description, data, None, np.dtype(dtype), False)


def substeps(data, model=DAILY, dtype="f4"):
    """Each substep's time, dt and inputs."""
    return read(data, model, dtype).substeps.rows[0, 1:]


EXPECTED = np.column_stack([np.arange(18), np.ones(18), 9 + np.arange(18)])
TEXT = TABLE.assign(date=DATES.strftime("%Y-%m-%d"))
FORMS = {
    "a column": (TABLE, "date"),
    "an index": (TABLE.set_index("date"), None),
    "a named index": (TABLE.set_index("date"), "date"),
    "a level": (TABLE.set_index(["note", "date"]), "date"),
    "text": (TEXT, "date"),
    "a header's case": (TEXT.rename(columns={"date": " Date"}), "date"),
    "day first": (TABLE.assign(date=DATES.strftime("%d/%m/%Y")), "date"),
    "month names": (TABLE.assign(date=DATES.strftime("%d %b %Y")), "date"),
    "digits": (TABLE.assign(date=DATES.strftime("%Y%m%d").astype(int)), "date"),
    "periods": (TABLE.set_index(DATES.to_period("D")), None),
    "a filtered table": (TABLE.set_axis([9, 2, 7, 4]), "date"),
    "a mapping": ({"cases": CASES, "date": list(TEXT["date"])}, "date"),
    "a mapping of Series": ({"cases": pd.Series(CASES, DATES)}, None),
    "records": (TABLE.to_records(), "date"),
    "datetime64": (CASES, DATES.to_numpy().astype("M8[D]")),
    "date objects": (CASES, [each.date() for each in DATES]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_times(form):
    data = Data(*FORMS[form], **OPTIONS)
    assert_array_equal(substeps(data), EXPECTED)
    assert read(data).y.ravel().tolist() == CASES


@pytest.mark.parametrize(
    "covariates",
    [
        RAIN["rain"],
        RAIN[::-1],
        RAIN.reset_index(names="date"),
        RAIN.reset_index(names="measured"),
        pd.read_csv(io.StringIO(RAIN.to_csv()), index_col=0),
        {"rain": RAIN["rain"]},
        {"date": ["2021-03-01", "2021-04-10"], "rain": [0, 40]},
        pd.DataFrame({"rain": [0, 40]}, [-9.0, 31]),
        pd.DataFrame({"rain": [0, 40], "days_since_start": [-9, 31]}),
        RAIN.reset_index(names="date").rename_axis("id"),
    ],
)
def test_forms_of_the_covariates(covariates):
    assert_array_equal(
        substeps(Data(TABLE, "date", **{**OPTIONS, "covariates": covariates})), EXPECTED
    )


@pytest.mark.parametrize(
    "t0", [datetime.date(2021, 3, 10), pd.Timestamp("2021-03-10"), "10 March 2021"]
)
def test_forms_of_t0(t0):
    assert_array_equal(substeps(Data(TABLE, "date", **{**OPTIONS, "t0": t0})), EXPECTED)


def test_time_zones_count_the_time_that_passes():
    zoned = TABLE.set_index(
        DATES.tz_localize("America/New_York")
    )  # whose clocks change on the 14th
    data = Data(zoned, t0="2021-03-10", time_unit="hour", inputs={"rain": 0})
    assert read(data).timeline.counts.tolist() == [72, 24, 71, 264]
    with pytest.raises(ValueError, match="dates with a time zone"):
        read(Data(zoned, **OPTIONS))


def test_weeks_and_years_are_whole_days():
    weeks = pd.date_range("1950-01-06", periods=730, freq="7D")
    for unit, days, start in ("week", 7, 0), ("years", 365.25, 1970 - 7307 / 365.25):
        model = Model("", "x[0] += time;", "return 0;", dt=1 / days)
        rows = substeps(Data(np.zeros(730), weeks, t0="1949-12-30", time_unit=unit), model, "f8")
        assert_allclose(rows[:, 0], start + np.arange(7 * 730) / days, 1e-14)
        assert_allclose(rows[:, 1], 1 / days, 1e-9)
    rounded = (1950 + np.arange(730) * 7 / 365.25).astype("f4")
    assert read(Data(np.zeros(730), rounded), model).timeline.counts.tolist() == [0] + [7] * 729


def test_the_column_of_times_is_no_observation():
    model = Model("", "", "return y[0];", dt=1)
    for table in TABLE[["date", "cases"]], {"date": DATES, "cases": CASES}:
        assert read(Data(table, "date", time_unit="day"), model).y.ravel().tolist() == CASES


def test_inputs_are_matched_with_the_times():
    rain = pd.Series(np.arange(31.0), pd.date_range("2021-03-01", periods=31))
    data = Data(CASES, DATES, t0="2021-03-10", time_unit="day", inputs={"rain": rain})
    assert_array_equal(substeps(data)[:, 2], np.repeat([12, 13, 16, 27], [3, 1, 3, 11]))


def test_without_dt_a_row_is_a_step_and_covariates_are_read_at_its_time():
    model = Model("", "", "return rain;", **NAMES)
    with pytest.warns(UserWarning, match="have a hole"):
        read(Data(TABLE, "date", covariates=RAIN.assign(rain=1)), model)
    found = read(Data(TABLE, "date", covariates=RAIN), model)  # an input that follows the clock
    assert found.substeps is None
    assert found.inputs.ravel().tolist() == [12, 13, 16, 27]
    with pytest.warns(UserWarning, match="t0 is before the first time"):
        read(Data(TABLE[:2], "date", **OPTIONS), model)


def test_wide_covariates_take_the_order_of_the_parameters():
    parameters = {"size": pd.Series([1.0, 2], ["Hull", "York"])}
    model = Model("", "x[0] += births[0];", "return 0;", parameters, inputs={"births": 2}, dt=1)
    births = pd.DataFrame({"York": [10.0, 12], "Hull": [0.0, 2]}, [0, 2.0])
    found = substeps(Data([0, 0], [0, 2], covariates={"births": births}), model)
    assert found[:, 2:].tolist() == [[0, 10], [1, 11]]


def test_a_covariate_need_only_be_known_where_it_is_read():
    rain = pd.Series(
        [np.nan, *range(9, 27), np.nan], pd.date_range("2021-03-09", periods=20), name="rain"
    )
    for known in rain, rain.dropna():
        assert_array_equal(
            substeps(Data(TABLE, "date", **{**OPTIONS, "covariates": known})), EXPECTED
        )


def test_later_changes_to_a_table_do_not_reach_it():
    table = TABLE.copy()
    data = Data(table, "date", **OPTIONS)
    table.loc[0, "cases"] = 9
    assert read(data).y.ravel().tolist() == CASES


HOLED = pd.DataFrame(
    {"rain": [0, np.nan, 40]}, pd.to_datetime(["2021-03-01", "2021-03-20", "2021-04-10"])
)
REFUSED = {
    "2021-03-17 in row 1 follows 2021-03-28. Sort": {"y": TABLE[::-1]},
    "in one row": {"y": TABLE.iloc[[0, 1, 1]]},
    "in row 2, which is no time": {"y": TABLE.assign(date=DATES.where(DATES.day != 17))},
    "n/a in row 1, which is no time": {"y": TEXT.replace("2021-03-14", "n/a")},
    "no date": {"y": TEXT.replace("2021-03-14", "2021-02-30")},
    "its day or its month first": {"t0": "01/02/2021"},
    "must be numbers or dates": {"times": "note"},
    "y has the columns 'date'": {"times": "day"},
    "3 times for 4 rows": {"times": DATES[:3]},
    "after the first time, 2021-03-13": {"t0": "2021-03-14"},
    "t0 must be one too": {"t0": 0},
    "what its dt counts": {"time_unit": None},
    "must be one of second": {"time_unit": "month"},
    "4,320 substeps of 1, and the limit is 4,095": {"time_unit": "minute"},
    "to 2021-03-20, and the model reads it at 2021-03-21": {"covariates": HOLED[:2].fillna(1)},
    "the model reads it at 2021-02-01": {"t0": "2021-02-01"},
    "a NaN or an infinity at 2021-03-20": {"covariates": HOLED},
    "the time 2021-03-01 twice": {"covariates": RAIN.iloc[[0, 0, 1]]},
    "has numbers for its times": {"covariates": RAIN.reset_index(drop=True)},
    "and the observations have dates": {"covariates": pd.DataFrame({"rain": [1, 2]}, [0, 60])},
    "has no times": {"covariates": {"rain": [1, 2]}},
    "the covariates have 'sky'": {"covariates": RAIN[["sky"]]},
    "both the inputs and the covariates": {"inputs": {"rain": 1}},
    "has no observations": {"y": None, "times": DATES},
}


@pytest.mark.parametrize("complaint", REFUSED)
def test_bad_input(complaint):
    with pytest.raises(ValueError, match=complaint):
        read(Data(**{"y": TABLE, "times": "date", **OPTIONS, **REFUSED[complaint]}))


def test_accumulators_need_time_before_the_first_count():
    model = Model("", "H += dt;", "return H;", states=("H",), accumulators=("H",), dt=1)
    with pytest.raises(ValueError, match="accumulator H is still 0"):
        read([1, 2], model)
    assert read([np.nan, 2], model).timeline.counts.tolist() == [0, 1]


def test_warnings_of_times_that_are_lost_or_unused():
    epoch = Data(CASES, 1.7e9 + np.arange(4), inputs={"rain": 0})
    with pytest.warns(UserWarning, match="float32 cannot tell 1700000000.0 from the next"):
        read(epoch)
    assert len(substeps(epoch, dtype="f8")) == 3
    assert len(substeps(epoch, Model("", "x[0] += dt * rain;", "return 0;", **NAMES, dt=1))) == 3
    with pytest.warns(UserWarning, match=r"pass Data\(y, times='date'\)"):
        read(Data(TABLE, inputs={"rain": 0}))
    weekly = pd.DataFrame({"week": [1, 2, 5, 9], "cases": CASES})
    with pytest.warns(UserWarning, match="they have a column 'week'"):
        read(Data(weekly.drop(1), inputs={"rain": 0}))
    with pytest.warns(UserWarning, match="202352, are taken as plain numbers"):
        read(Data([1, 2], [202352, 202401], time_unit="week", inputs={"rain": 0}))


def test_dates_need_no_pandas():
    code = """import sys
sys.modules["pandas"] = sys.modules["matplotlib"] = None
import clresample as clr
from clresample.smc._models.series import read_series
import numpy as np
model = clr.smc.Model("", "x[0] += rain;", "return 0;", inputs={"rain": ()}, dt=1)
rain = {"time": np.array(["2021-03-01", "2021-03-11"], "M8[D]"), "rain": [0, 10]}
data = clr.smc.Data([1, 2], ["2021-03-03", "2021-03-05"], time_unit="day", covariates=rain)
print(read_series(model._description, data, None, np.dtype("f4"), False).substeps.rows[0, 1:, 2])
clr.smc.mcap(range(9), -(np.arange(9.0) - 4) ** 2).to_frame()"""
    done = run_python("-c", code)
    assert done.stdout == "[2. 3.]\n", done.stderr
    assert "to_frame needs pandas" in done.stderr
