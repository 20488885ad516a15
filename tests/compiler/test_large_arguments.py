"""Arithmetic over the whole range of the reals, and models with large arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from clresample._runtime.process import thread_stack_bytes
from clresample.smc import Model
from clresample.smc import functions as F
from clresample.smc._compiler.compiled import compile_model

EDGES = [0.0, -0.0, 1, -1, 3, -3, 0.1, np.inf, -np.inf]


@pytest.fixture(scope="module")
def arithmetic():
    """Each path starts from its own a and b. A NaN is coded as 12345, since a state has none."""

    def step(a, b):
        whole = np.floor(b)
        found = [a % b, np.fmod(a, b), a // b, np.sin(a), np.cos(a), a**whole, F.logit(a)]
        found = np.stack([*found, F.normal_cdf(b) - F.normal_cdf(a), 1 - F.normal_cdf(a)])
        return {"found": np.where(np.isnan(found), 12345, found)}

    model = Model(lambda: {}, step, lambda: 0, states={"a": (), "b": (), "found": 9})

    def run(a, b, dtype):
        a, b = (np.ravel(x).astype(dtype) for x in np.broadcast_arrays(a, b))
        found = model.simulate(1, initial={"a": a, "b": b}, t=1, dtype=dtype)[0][:, 0, 2:].T
        return a, b, np.where(found == 12345, np.nan, found)

    return run


def anywhere(dtype, seed, size=4000):
    noise, most = np.random.default_rng(seed), np.finfo(dtype).maxexp - 3
    return noise.uniform(-2, 2, size) * 2.0 ** noise.integers(-most // 2, most, size)


pytestmark = pytest.mark.filterwarnings("ignore:The initial state has")
precisions = pytest.mark.parametrize("dtype", ["f4", pytest.param("f8", marks=pytest.mark.slow)])


@precisions
def test_remainders_are_exact(arithmetic, dtype, layout):
    small = np.random.default_rng(0).integers(-50, 50, (2, 500)) / 10
    for given in (anywhere(dtype, 1), anywhere(dtype, 2)), np.meshgrid(EDGES, EDGES), small:
        a, b, found = arithmetic(*given, dtype)
        with np.errstate(all="ignore"):
            assert_array_equal(found[:3], [a % b, np.fmod(a, b), a // b])


@precisions
def test_sines_of_any_angle(arithmetic, dtype, layout):
    a, _, found = arithmetic(
        np.r_[anywhere(dtype, 3), 7e6, 2**17, np.finfo(dtype).max, EDGES], 1, dtype
    )
    with np.errstate(invalid="ignore"):
        expected = np.sin(a.astype(float)), np.cos(a.astype(float))
    assert_allclose(found[3:5], expected, 0, 2 * np.finfo(dtype).eps)


@precisions
def test_whole_powers(arithmetic, dtype, layout):
    a, b, found = arithmetic(
        *np.meshgrid([2, -2, 0.5, *EDGES[:4], np.inf], np.arange(-126, 127)), dtype
    )
    with np.errstate(all="ignore"):
        assert_array_equal(found[5], a**b)
        noise = np.random.default_rng(4)
        base = 1 + noise.normal(size=3000) * 10.0 ** noise.uniform(-6, -1, 3000)
        a, b, found = arithmetic(
            base, 32 + np.floor(noise.uniform(0, 30, 3000) / abs(np.log(base))), dtype
        )
        assert_allclose(found[5], a.astype(float) ** b, 2 * np.finfo(dtype).eps)
        a, b, found = arithmetic(*np.meshgrid(EDGES, [np.inf, -np.inf, 1e30, 401]), dtype)
        assert_allclose(found[5], a**b, 2 * np.finfo(dtype).eps)


def test_tails_and_the_edge_of_logit(arithmetic):
    a, b, found = arithmetic([-0.0, 6, -9, 11], [1, 6.5, -8, 12], "f4")
    assert found[6, 0] == -np.inf
    assert_allclose(
        found[7],
        stats.norm.sf(abs(a + b) / 2 - (b - a) / 2) - stats.norm.sf(abs(a + b) / 2 + (b - a) / 2),
        1e-4,
    )
    assert_allclose(found[8], stats.norm.sf(a), 1e-4)


def test_the_last_class_takes_a_small_rest():
    model = Model(
        lambda rng, q: rng.multinomial(10**9, [1 - q, 0])[1], "", "return 0;", {"q": 5e-7}
    )
    assert model.simulate(1, 1, size=400, dtype="f8")[0].mean() == pytest.approx(500, abs=6)


def slope(u):
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8


def runge_kutta(u):
    k1 = slope(u)
    k2 = slope(u + 0.005 * k1)
    k3 = slope(u + 0.005 * k2)
    return {"u": u + 0.01 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(u + 0.01 * k3))}


def diffusion(u, times=30):
    for _ in range(times):
        new = u.copy()
        new[1:-1, 1:-1] = (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]) / 4
        u = new
    return {"u": u}


def on_a_torus(u, times=30):
    for _ in range(times):
        u = u + 0.1 * (sum(np.roll(u, k, axis) for k in (1, -1) for axis in (0, 1)) - 4 * u)
    return {"u": u}


def smoothed(u, times=16):
    w = u
    for _ in range(times):
        w = (w[1:] + w[:-1]) / 2
    return {"u": u + w.mean()}


@pytest.mark.parametrize(
    ("step", "shape"),
    [
        (runge_kutta, 4096),
        pytest.param(diffusion, (50, 50), marks=pytest.mark.slow),
        pytest.param(on_a_torus, (50, 50), marks=pytest.mark.slow),
        pytest.param(smoothed, 1100, marks=pytest.mark.slow),
    ],
)
def test_stencils_stay_in_vectors(step, shape):
    model = Model(lambda: {}, step, lambda: 0, states={"u": shape})
    assert model.vectorised or thread_stack_bytes() < 2**23
    first = np.random.default_rng(0).normal(size=shape)
    found = model.simulate(1, initial={"u": first}, t=1)[0][0]
    assert_allclose(found, step(first)["u"].ravel(), 0, 1e-5)


@pytest.mark.parametrize(("step", "shape"), [(on_a_torus, (50, 50)), (smoothed, 1100)])
def test_the_text_grows_as_the_operations_do(step, shape):
    def length(times):
        model = Model(lambda: {}, lambda u: step(u, times), lambda: 0, states={"u": shape})
        return len(dict(model._description.snippets)["transition"])

    assert length(24) < 3.5 * length(8)


def covariances(d):
    noise, places = np.random.default_rng(d), np.linspace(0, 1, d)
    for rank in 1, 2, d // 2, d:
        root = noise.normal(size=(d, rank)) * 10 ** noise.uniform(-3, 3, (d, 1))
        yield root @ root.T
    for length in 0.05, 0.3, 3:
        yield np.exp(-(((places - places[:, None]) / length) ** 2)) + 1e-8 * np.eye(d)
    yield np.diag(np.arange(d) % 2)


@pytest.mark.parametrize("d", [3, 64])
def test_covariances_of_any_rank(d, layout):
    """Each entry of a sample's correlations has a standard error of at most 0.016."""
    model = Model(
        lambda rng, Q: rng.multivariate_normal(np.zeros(d), Q),
        "",
        "return 0;",
        {"Q": np.eye(d)},
        n_states=d,
    )
    assert model.vectorised
    compiled = compile_model(model._description, "float").snippets["initial"]
    assert "sqrt" in compiled.prologue
    assert "sqrt" not in compiled.vector
    for cov in covariances(d):
        draws = model.simulate(1, 1, size=8000, parameters={"Q": cov})[0][:, 0].astype(float)
        sd = np.sqrt(np.diag(cov)) + 1e-30
        assert_allclose(
            draws.T @ draws / len(draws) / np.outer(sd, sd), cov / np.outer(sd, sd), 0, 0.11
        )
    with pytest.raises(ValueError, match="became NaN"):
        model.simulate(1, parameters={"Q": 2 - np.eye(d)})


def test_small_entries_of_a_matrix_are_no_fine_steps():
    A = np.eye(40) + 1e-8
    model = Model(
        lambda: np.full(40, 9), lambda rng, x: x + A @ rng.normal(size=40), "return 0;", n_states=40
    )
    assert model.simulate(2, 1, size=500)[0][:, 1].std() == pytest.approx(1, abs=0.05)
