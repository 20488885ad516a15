"""What snippets may call and name, and what becomes of slips in them."""

import hashlib
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import counts_follow, follows

from clresample._runtime.commands import Commands
from clresample.smc import Model, ParticleFilter
from clresample.smc.functions import log_vonmises


def evaluate(expressions, rows, dtype=np.float32):
    """The value of each expression in `a`, `b` and `c`, for each row of those."""
    text = "".join(f"x[{k}] = {each};" for k, each in enumerate(expressions))
    model = Model(
        text, text, "return 0;", n_states=len(expressions), inputs=dict.fromkeys("abc", ())
    )
    pf = ParticleFilter(model, 1, dtype=dtype, genealogy=True)
    inputs = dict(zip("abc", np.transpose(rows), strict=True))
    return pf.run(np.zeros(len(rows)), inputs=inputs).history[:, 0].T


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("step_by_step")
def test_mathematics(dtype):
    noise = np.random.default_rng(0)
    rows = (noise.normal(size=(500, 3)) * 10 ** noise.uniform(-4, 3, (500, 3))).astype(dtype)
    rows[:4, 0] = 0, 0.5, -2.5, 3
    a, b, _ = rows.T.astype(float)
    with np.errstate(all="ignore"):
        expected = {
            "sin(a)": np.sin(a),
            "cos(a)": np.cos(a),
            "atan2(a, b)": np.arctan2(a, b),
            "sqrt(a)": np.sqrt(a),
            "hypot(a, b)": np.hypot(a, b),
            "pow(fabs(a), 1.5)": abs(a) ** 1.5,
            "pow(a, 3)": a**3,
            "expm1(a)": np.expm1(a).astype(dtype),
            "log1p(a)": np.log1p(a),
            "tanh(a)": np.tanh(a),
            "floor(a)": np.floor(a),
            "round(a)": np.sign(a) * np.floor(abs(a) + 0.5),
            "fmin(a, b) + fmax(a, 0)": (np.fmin(a, b) + np.fmax(a, 0)),
            "abs(a)": abs(a),
            "erf(a)": special.erf(a),
            "erfc(fmin(a, 9))": special.erfc(np.fmin(a, 9)),
        }
    others = ["lgamma(fabs(a)) + lgamma(3)", "wrap_angle(a)"]
    *found, lgamma, wrapped = evaluate([*expected, *others], rows, dtype)
    eps = np.finfo(dtype).eps
    for values, (name, exact) in zip(found, expected.items(), strict=True):
        assert_allclose(values, exact, 16 * eps, eps * (name in ("sin(a)", "cos(a)")), err_msg=name)
    assert_allclose(lgamma, special.gammaln(abs(a)) + np.log(2), 16 * eps, 32 * eps)
    assert_allclose(wrapped, np.angle(np.exp(1j * a)), 0, 8 * eps)


@pytest.mark.usefixtures("step_by_step")
def test_densities_in_float32_from_the_edges_to_millions():
    rows = [[0, 0, 0], [0, 5, 0], [5, 5, 1], [1, 0, 0.5], [-1, 5, 0.5], [1.5, 5, 0.5], [1, 3, 0.25]]
    rows += [[7, 20, 0.375], [1e6, 1e6, 0.5], [4e6 + 2000, 4e6, 0.5], [1e6 + 500, 4e6, 0.25]]
    rows += [[3e6 - 2000, 1e6, 0.25]]
    a, b, c = np.transpose(rows)
    with np.errstate(all="ignore"):
        expected = {
            "log_poisson(a, b)": stats.poisson.logpmf(a, b),
            "log_binomial(a, b, c)": stats.binom.logpmf(a, b, c),
            "log_negative_binomial(a, b, c)": stats.nbinom.logpmf(a, b, c),
            "log_negative_binomial_mean(a, b, 10)": stats.nbinom.logpmf(a, 10, 10 / (10 + b)),
            "log_bernoulli(a, c)": stats.bernoulli.logpmf(a, c),
            "log_gamma_density(a, b, 1)": stats.gamma.logpdf(a, b),
            "log_beta_density(c, a, b)": stats.beta.logpdf(c, a, b),
            "log_lognormal(a, c, 2)": stats.lognorm.logpdf(a, 2, scale=np.exp(c)),
            "log_student_t(c, b, 1, 2)": stats.t.logpdf(c, b, 1, 2),
            "log_uniform(a, 0, b)": stats.uniform.logpdf(a, 0, b),
        }
    for found, (name, exact) in zip(evaluate(expected, rows), expected.items(), strict=True):
        known = ~np.isnan(exact)
        assert_allclose(found[known], exact[known], 1e-5, 1e-3, err_msg=name)


COUNTS = {
    "poisson(3)": stats.poisson(3),
    "poisson(1e5)": stats.poisson(1e5),
    "binomial(20, 0.9)": stats.binom(20, 0.9),
    "binomial(poisson(400), 0.25)": stats.poisson(100),
    "negative_binomial(2.5, 0.25)": stats.nbinom(2.5, 0.25),
    "negative_binomial_mean(30, 10)": stats.nbinom(10, 0.25),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "exits[0]": stats.binom(500, -np.expm1(-0.6) / 6),
    "exits[2]": stats.binom(500, -np.expm1(-0.6) / 2),
}
REALS = {
    "normal(3, 2)": stats.norm(3, 2),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "gamma(0.5, 3)": stats.gamma(0.5, scale=3),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "student_t(4)": stats.t(4),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_have_their_laws_and_do_not_depend_on_the_layout(dtype, monkeypatch):
    text = "real exits[3]; euler_multinomial(500, 3, rates, 0.1, exits);"
    text += "".join(f"x[{k}] = {draw};" for k, draw in enumerate(COUNTS | REALS))
    model = Model("", text, "return 0;", {"rates": [1, 2, 3]}, n_states=14, substeps=2)
    found = model.simulate(2, 1, size=2**16, dtype=dtype)[0][:, 1]
    for column, (name, law) in zip(found.T, (COUNTS | REALS).items(), strict=True):
        assert counts_follow(column, law) if name in COUNTS else follows(column, law.cdf), name
    correlations = np.corrcoef(np.delete(found, 7, axis=1).T)
    assert np.all(abs(correlations - np.eye(13)) < 6 / 2**8)
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")
    assert_array_equal(model.simulate(2, 1, size=5000, dtype=dtype)[0][:, 1], found[:5000])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_von_mises_draws_from_uniform_to_a_point(dtype, monkeypatch):
    text = "x[0] = vonmises(mu, kappa); x[1] = vonmises(0, 1 + x[0] * x[0]); x[2] = normal();"
    text += "x[3] = vonmises(2, INFINITY);"
    model = Model(text, text, "return 0;", n_states=4, inputs={"mu": (), "kappa": ()})
    rows = [[1, 0], [0, 1e-30], [-2, 1e-4], [3, 0.5], [-7, 4], [100, 300], [np.pi, 1e6], [1e30, 9]]
    rows += [[-9e4, 1e4], [0, 1e12], [0, np.finfo(dtype).max]]
    mu, kappa = np.array(rows, dtype).T.astype(float)
    options = {"dtype": dtype, "inputs": {"mu": mu, "kappa": kappa}}
    found = model.simulate(len(rows), 1, size=2**16, **options)[0]
    angles = found[..., 0].astype(float)
    assert np.all(abs(angles) <= np.pi)
    assert_array_equal(found[..., 3], 2)
    gaps = np.angle(np.exp(1j * angles) * np.exp(-1j * mu))
    for gap, k in zip(gaps.T, kappa, strict=True):
        law = stats.norm(0, k**-0.5) if k > 1e6 else stats.vonmises(k)
        assert follows(gap, law.cdf), k
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")
    assert_array_equal(model.simulate(len(rows), 1, size=999, **options)[0], found[:999])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("step_by_step")
def test_the_von_mises_density_to_rounding(dtype):
    noise = np.random.default_rng(0)
    kappa = np.r_[0, 1e-30, np.arange(1, 200) / 8, np.geomspace(25, 1e12, 200), 3e38]
    mu = noise.uniform(-9, 9, kappa.size)
    near = mu + noise.normal(size=kappa.size) / np.sqrt(1 + kappa)
    turned = near + 2 * np.pi * noise.integers(-3, 4, kappa.size)
    rows = np.vstack([np.c_[x, mu, kappa] for x in (near, turned, mu + 1)]).astype(dtype)
    x, mu, kappa = rows.T.astype(float)
    # The gap less its whole turns, in exact arithmetic.
    turn = Fraction("6.283185307179586476925286766559005768394338798750")
    gaps = [Fraction(a) - Fraction(b) for a, b in zip(x, mu, strict=True)]
    gap = np.array([float(each - turn * round(each / turn)) for each in gaps])
    fall, peak = 2 * kappa * np.sin(gap / 2) ** 2, -np.log(2 * np.pi * special.i0e(kappa))
    (found,) = evaluate(["log_vonmises(a, b, c)"], rows, dtype)
    for values, kind in (found, dtype), (log_vonmises(x, mu, kappa), float):
        assert np.all(abs(values - (peak - fall)) < 6 * np.finfo(kind).eps * (1 + fall + abs(peak)))


def test_functions_keep_their_bits(layout):
    """A change in these has to be listed in docs/upgrading.md. No driver may make one."""
    text = "real z = normal(); x[0] = log_normal(z, 0.1, 0.7) + exp(z) * log(z * z);"
    pf = ParticleFilter(Model(text, text, "return 0;"), 1000, threshold=0, rng=1)
    pf.step(0.0)
    assert hashlib.sha256(pf.particles.get()).hexdigest()[:16] == "6514b780ab247934"


def test_many_simulated_paths_do_not_depend_on_the_layout(monkeypatch):
    text = "x[0] += binomial(40, 0.3);"
    model, found = Model(text, text, "return 0;", observe="y[0] = poisson(x[0]);"), []
    for layout in "cpu", "gpu":
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        found.append(model.simulate(4, rng=1, size=20_001))
    assert_array_equal(*found)


def test_named_states_inputs_substeps_and_the_preamble():
    model = Model(
        states=("total", "last"),
        parameters={"grid": np.arange(6).reshape(2, 3), "M_PI": 100},
        inputs={"dt": (), "push": 3},
        substeps=3,
        preamble="real cell(real i, int j) { return grid[i][j] + binomial(1, 1); }",
        initial="total = M_PI * dt;",
        transition="total += dt * push[substep]; last = cell(1, substep);",
        log_likelihood="return 0;",
        observe="y[0] = total - previous[0];",
    )
    inputs = {"dt": [1, 2, 0.5], "push": np.arange(9).reshape(3, 3)}
    states, observations = model.simulate(3, inputs=inputs)
    assert_array_equal(states, [[100, 0], [124, 6], [134.5, 6]])
    assert_array_equal(observations[:, 0], [100, 24, 10.5])
    pf = ParticleFilter(model, 5)
    assert_array_equal(pf.run(observations, inputs=inputs).mean, states)
    assert pf.step(None, inputs={"dt": 1, "push": [1, 1, 1]}).mean[0] == 137.5
    for wrong, words in (
        (None, "needs the input 'dt'"),
        ({**inputs, "dt": [1, np.nan, 1]}, "step 1"),
    ):
        with pytest.raises(ValueError, match=words):
            pf.run(observations, inputs=wrong)


def test_a_users_own_names_keep_their_meaning():
    model = Model(
        "real poisson = 2; x[0] = binomial(4, 2) + substep + poisson + tanh(1) + log_poisson;",
        "",
        "return 0;",
        {"substep": 10, "log_poisson": 100},
        preamble="#define tanh(a) (1000 * a)\nreal binomial(int n, int k) { return n * k; }",
    )
    assert ParticleFilter(model, 3).step(0).mean == 1120


@pytest.mark.parametrize("n", [100, 200_000])
def test_a_subscript_out_of_range(n, layout):
    text = "x[1] = 0;\nx[0] = u[t] + grid[y[0]][1];"
    model = Model(text, text, "return 0;", {"u": [0, 2, 3], "grid": np.ones((2, 2))}, n_states=2)
    pf = ParticleFilter(model, n)
    for series, words in [
        (np.zeros(6), "Line 2 of the transition snippet gives u the index 3 at time step 3"),
        ([-1e6], "initial snippet gives grid the index -1000000 on axis 0 at time step 0"),
        ([0, 0.5], "index 0.5 on axis 0 at time step 1"),
    ]:
        with pytest.raises(IndexError, match=words):
            pf.run(series)
    assert_array_equal(pf.run([0, 1, 0]).mean[:, 0], [1, 3, 4])


@pytest.mark.core
@pytest.mark.usefixtures("step_by_step")
def test_a_subscript_that_changes_with_time_reads_the_particles_own_value(layout):
    likelihood = "real m[2] = {x[0], x[1]}; return x[1 - t] + m[t];"
    first, step = "x[0] = normal(); x[1] = normal();", "x[0] = previous[t % 2];"
    pf = ParticleFilter(Model(first, step, likelihood, n_states=2), 256, threshold=0, rng=1)
    pf.step(0)
    before = pf.particles.get()
    assert_allclose(pf.log_weights.get(), before.sum(axis=1), atol=1e-6)
    pf.step(0)
    assert_array_equal(pf.particles.get(), before[:, [1, 1]])


@pytest.mark.usefixtures("step_by_step")
def test_a_large_parameter_is_uploaded_only_when_it_changes(monkeypatch):
    sizes, upload = [], Commands.upload
    monkeypatch.setattr(Commands, "upload", lambda self, a: sizes.append(a.size) or upload(self, a))
    model = Model("", "x[0] = c * grid[t][0];", "return 0;", {"grid": np.ones((99, 99)), "c": 1})
    pf = ParticleFilter(model, 10)
    pf.run(np.zeros(3))
    model.update(c=2)
    assert pf.step(0).mean == 2
    assert sizes.count(99**2) == 1
    model.update(grid=np.full((99, 99), 3))
    assert pf.step(0).mean == 6


@pytest.mark.usefixtures("step_by_step")
def test_whole_numbers_that_float32_loses():
    with pytest.warns(UserWarning, match="67000001.*dtype=np.float64"):
        Model("", "", "return 0;", {"N": 67_000_001}).simulate(1)
    with pytest.warns(UserWarning, match="input a .*dtype=np.float64"):
        evaluate(["a"], [[1_700_000_060, 0, 0]])


@pytest.mark.parametrize("ending", ["", "goto end; end:;"])
def test_the_keywords_of_later_opencl_are_names(ending):
    step = f"real pipe = 2; generic = pipe * rate; {ending}"
    model = Model(step, "", "return 0;", {"rate": 3}, states=("generic",))
    assert model.simulate(1)[0].tolist() == [[6]]
