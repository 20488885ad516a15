"""The tables and pictures of results."""

import dataclasses
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import clresample as clr

MODEL = clr.smc.Model(
    lambda rng: rng.normal(size=3),
    lambda rng, x: rng.normal(x),
    lambda cases, x: -((cases - x.sum()) ** 2) / 8,
    states={"level": (), "ess": (), "W": 1},
    observed=("cases",),
)
DAYS, Y = pd.date_range("2020-03-27", periods=5, name="day"), [1, 2, np.nan, 0, 3]


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def pf():
    return clr.smc.ParticleFilter(MODEL, 100, rng=1, quantiles=(0.95, 0.05))


INDEXES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/London"),
    "periods": pd.period_range("2020-01", periods=5, freq="M"),
    "text": DAYS.strftime("%Y-%m-%d"),
    "years": pd.Index(range(1871, 1876), name="year"),
    "words": pd.Index(list("abcde")),
    "levels": pd.MultiIndex.from_arrays([[2020] * 5, range(1, 6)], names=["year", "week"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_filters_frame_has_the_datas_index_even_after_a_pickle(pf, kind):
    result = pf.run(pd.DataFrame({"cases": Y}, INDEXES[kind]))
    assert b"pandas" not in pickle.dumps(result)
    for each in result, pickle.loads(pickle.dumps(result)):
        assert each.to_frame().index.equals(INDEXES[kind])
        assert each.to_frame().index.names == INDEXES[kind].names
        assert len(each.plot().axes) == 5


def test_a_filters_columns_and_panels(pf):
    result = pf.run(clr.smc.Data({"cases": Y, "day": DAYS}, "day"))
    table = result.to_frame()
    assert table.index.equals(DAYS)
    assert_array_equal(table[["level", "ess_", "W[0]"]], result.mean)
    assert_array_equal(table["level 5%"], result.quantiles[:, 1, 0])
    assert_array_equal(table["ess"], result.ess)
    assert_allclose(table["conditional_log_likelihood"].cumsum(), result.log_likelihoods)
    band, ess, terms = result.plot("W").axes
    assert_array_equal(band.lines[0].get_xydata(), np.c_[dates.date2num(DAYS), result.mean[:, 2]])
    assert set(band.collections[0].get_paths()[0].vertices[:, 1]) == set(
        result.quantiles[..., 2].flat
    )
    assert_array_equal(ess.lines[0].get_ydata(), result.ess)
    assert_array_equal(terms.lines[0].get_ydata(), table["conditional_log_likelihood"])
    assert list(vars(result)) == [each.name for each in dataclasses.fields(result)]
    with pytest.raises(ValueError, match="There are level, ess, W"):
        result.plot("S")


def test_batches_plain_series_and_old_results(pf):
    batch = pf.run_batch(pd.DataFrame({"cases": Y, "date": DAYS}), size=2)
    assert_array_equal(batch.to_frame().loc[1, "level"], batch.mean[1, :, 0])
    assert batch.to_frame().loc[1].index.equals(DAYS)
    assert len(batch.plot().axes[0].lines) == 2
    assert pf.run(Y).to_frame().index.equals(pd.RangeIndex(5))
    old = pickle.loads((ROOT / "tests/data/objects-v1.pickle").read_bytes())["result"]
    assert_array_equal(old.to_frame().iloc[:, :-2], old.mean)
    assert old.plot().axes[-1].get_xlabel() == "time step"


def test_fits_profiles_chains_and_posteriors():
    stored = pickle.loads((ROOT / "tests/data/inference-v2.pickle").read_bytes())
    fit, found, posterior = stored["fit"], stored["profile"], stored["posterior"]
    assert fit.to_frame().loc[1, 3].tolist() == [
        *(x[1] for x in fit.parameters.values()),
        fit.log_likelihoods[1, 2],
        0,
    ]
    assert [x.get_ylabel() for x in fit.plot().axes] == ["log-likelihood", "f", "q"]
    assert_array_equal(fit.plot("q").axes[1].lines[1].get_ydata(), fit.trace["q"][1])
    (axis,) = found.plot().axes
    assert_array_equal(axis.lines[0].get_xydata(), np.c_[found.values, found.log_likelihoods])
    assert "95% interval, -0.569 to 1.27" in axis.get_legend_handles_labels()[1]
    assert len(dataclasses.replace(found, curve=None).plot().axes[0].lines) == 1
    assert_array_equal(posterior.to_frame()["f"], posterior.samples["f"])
    assert [x.get_xlabel() for x in posterior.plot().axes] == ["f"]
    draws = np.arange(24.0).reshape(2, 3, 2, 2)
    chain = clr.smc.Chain({"Q": draws}, np.zeros((2, 3)), np.ones(2))
    assert chain.to_frame().loc[(1, 2), "Q[1, 0]"] == draws[1, 2, 1, 0]
    assert_array_equal(chain.plot("Q[0, 1]").axes[1].lines[1].get_ydata(), draws[1, :, 0, 1])
