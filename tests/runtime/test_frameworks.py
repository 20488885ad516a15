"""Real PyTorch, JAX and pandas, and the recipes of docs/frameworks.md."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import bell, code_in

import clresample as clr
from clresample._runtime.arguments import as_numbers

pytestmark = pytest.mark.frameworks


def test_the_recipes():
    names = {}
    exec(code_in("docs/frameworks.md"), names)
    # Weighting a standard normal by exp(-x^2) leaves a variance of 1/3.
    assert float(names["survivors"].detach().var()) == pytest.approx(1 / 3, abs=0.05)
    assert float(names["moved"].var()) == pytest.approx(1 / 3, abs=0.05)
    assert names["survivors"].requires_grad
    gaps = [[1, 2], [np.nan, np.nan], [3, 4]]
    expected = clr.smc.ParticleFilter(names["model"], 1000, rng=1).run(gaps).mean
    assert_array_equal(names["means"], expected)


def test_torch_in():
    import torch

    for dtype in torch.bfloat16, torch.float16, torch.float64, torch.int64:
        assert clr.resample(torch.tensor([0, 1, 0], dtype=dtype)).tolist() == [1, 1, 1]
    w = torch.tensor(bell(100), requires_grad=True)
    assert_array_equal(clr.resample(w, rng=1), clr.resample(bell(100), rng=1))
    assert as_numbers(w, "w").ctypes.data == w.data_ptr()
    assert clr.gather(w, torch.tensor([3])) == bell(100)[3]
    assert clr.resample_adaptive(w, threshold=torch.tensor(1.0, requires_grad=True)).stages == 1
    assert clr.random.default_rng(1).gamma(w).shape == (100,)
    with pytest.raises(TypeError, match=r"torch\.randint"):
        clr.resample(w, rng=torch.Generator())


def test_torch_out():
    import torch

    for out in torch.zeros(100, dtype=torch.int32), torch.zeros(200, dtype=torch.int32)[::2]:
        assert clr.resample(bell(100), rng=1, out=out) is out
        assert_array_equal(out, clr.resample(bell(100), rng=1))
    normals = clr.random.default_rng(1).normal(out=torch.empty(5, 3, dtype=torch.float64))
    assert_array_equal(normals, clr.random.default_rng(1).normal(size=(5, 3), dtype="f8").get())
    x = torch.arange(8)
    assert clr.gather(x, np.arange(8)[::-1], out=x).tolist() == [7, 6, 5, 4, 3, 2, 1, 0]
    assert clr.gather_inplace(x, [0] * 8).tolist() == [7] * 8
    with pytest.raises(clr.OutputTypeError):
        clr.resample([1.0], out=torch.zeros(1))
    with pytest.raises(TypeError, match="gradient"):
        clr.cumsum([1.0], out=torch.zeros(1, dtype=torch.float64, requires_grad=True))


def test_jax():
    import jax
    import jax.numpy as jnp

    for dtype in jnp.bfloat16, jnp.float32, jnp.float8_e5m2:
        assert clr.resample(jnp.array([0, 1, 0], dtype)).tolist() == [1, 1, 1]
    w = jnp.asarray(bell(1000))
    assert as_numbers(w, "w").ctypes.data == w.unsafe_buffer_pointer()
    assert clr.gather(jnp.array([1, 2], jnp.bfloat16), [1]).dtype == jnp.bfloat16
    for key in jax.random.key(0), jax.random.PRNGKey(0):
        with pytest.raises(TypeError, match="key_data"):
            clr.resample(w, rng=key)
    with pytest.raises(ValueError, match="read-only"):
        clr.resample(w, out=jnp.zeros(1000, jnp.int32))


def test_pandas():
    import pandas as pd

    table = pd.DataFrame({"a": [0, 2], "b": [1, 0], "c": [0.5, 0]}).convert_dtypes()
    assert clr.resample(table["b"]).tolist() == [0, 0]
    assert clr.resample(table[["a", "b"]]).tolist() == [[1, 1], [0, 0]]
    assert clr.to_offspring(table[["a", "b"]], 3).tolist() == [[1, 1, 0], [1, 0, 1]]
    with pytest.raises((TypeError, ValueError), match="at index 1"):
        clr.resample(pd.Series([1, None], dtype="Int64"))


@pytest.mark.filterwarnings("ignore::FutureWarning")  # its import announces a new version
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_arviz_reads_a_chain_and_a_dataframe_gives_inputs():
    import arviz
    import pandas as pd

    step = "x[0] += drift * dt + normal();"
    model = clr.smc.Model(
        step, step, "return log_normal(y[0], x[0], 1);", {"drift": 1}, inputs={"dt": ()}
    )
    table = pd.DataFrame({"y": [1, 3, 3.5], "dt": [1, 2, 0.5]})
    pf = clr.smc.ParticleFilter(model, 100, rng=1)
    chain = clr.smc.pmmh(pf, table["y"], lambda _: 0, {"drift": 1}, 300, inputs=table)
    assert arviz.summary(chain.samples).loc["drift", "mean"] == pytest.approx(1, abs=0.3)


def test_tables_are_read_by_their_labels():
    import pandas as pd

    model = clr.smc.Model(
        lambda: 0,
        lambda: 0,
        lambda cases, dt, rate: -((cases - rate * dt) ** 2),
        {"rate": 1},
        observed="cases",
        inputs={"dt": ()},
    )
    dates = pd.date_range("2020-01-01", periods=3)
    table = pd.DataFrame({"place": "here", "dt": [1, 2, 5], "cases": [1, None, 4]}, dates)
    pf = clr.smc.ParticleFilter(model, 2)
    longer = pd.concat([table, table.set_index(dates + pd.Timedelta(days=9))])
    for inputs in table, table[::-1], {"dt": table["dt"][::-1]}, table.reset_index(), longer:
        assert pf.log_likelihood(table, inputs=inputs) == -1
        assert pf.log_likelihood(table["cases"], inputs=inputs) == -1
    with pytest.warns(UserWarning, match="no row for the observations' label 2020-01-01"):
        assert pf.log_likelihood(table, inputs=longer[3:]) == -1
    assert pf.log_likelihood(table.reset_index(), inputs=table.reset_index()[::-1]) == -1
    numbered, row = table.reset_index(drop=True), list(table.itertuples())[2]
    with pytest.warns(UserWarning, match="different orders"):
        assert pf.log_likelihood(numbered, inputs=numbered[::-1]) == -25
    with pytest.raises(TypeError, match="at index 1, 'few'"):
        pf.run(table.assign(cases=["1", "few", "4"]), inputs=table)
    assert clr.smc.ParticleFilter(model, 2).step(row, inputs=row).log_likelihood == -1
    assert pf.step(table.iloc[2], inputs=table.iloc[2]).log_likelihood == -1
    assert pf.log_likelihood(table, pd.Series({"rate": 0}), inputs=table) == -17
    assert list(pf.log_likelihood(table, pd.DataFrame({"rate": [0, 1]}), inputs=table)) == [-17, -1]
    with pytest.raises(TypeError, match="Divide it by a unit"):
        pf.run(table, inputs={"dt": dates.diff()})
