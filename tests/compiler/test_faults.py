"""Slips in a model get errors and warnings that name their cause. Edges get limiting laws."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import FALSE_ALARM, counts_follow, follows

from clresample.smc import LinearGaussian, Model, ParticleFilter, WeightsVanished
from clresample.smc.functions import log_vonmises

ONE_AT_A_TIME = "\nif (0) goto end; end:;"
# Each fault is found by the one of these branches that the input selects.
SLIPS = Model(
    states=("S", "I"),
    parameters={"a": [1, 2]},
    inputs={"slip": ()},
    initial="S = 740; I = 1;",
    transition="""
        if (slip == 1) { S = 0.97 * 763; I += binomial(S, 0.1); }
        if (slip == 2) I = fmax(poisson(-S), 1);
        if (slip == 3) I = (t == 1) & a[t + 2] > 1;
        if (slip == 4) { real own[2] = {1, 2}; I = own[S]; }
        if (slip == 5) { S = 8e7; const real ill = binomial(S, 2e-8); S -= ill; I += ill; }
        if (slip == 6) { S = 5.4e6; S += normal(0, 0.05); }
        if (slip == 7) I = (real)(t / (t - 1));
        if (slip == 8) I = normal(0, -1);
        if (slip == 9) { I = uniform() < 0.5 ? 1 : -1; S = poisson(I); }
        if (slip == 10) { S = 5.4e6; S += normal(0, 50); I = 1e-9 * normal(); }
        if (slip == 12) { S = 8e7; const int ill = binomial(S, 2e-8); S -= ill; }""",
    log_likelihood="""
        if (slip >= 8 && slip <= 9) return I > 0 ? 0 : -INFINITY;
        return log_poisson(y[0], slip == 11 ? -2 : fmax(I, 1e-6));""",
)


@pytest.fixture(params=["vectors", "gpu", "one at a time"])
def run(request, monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu" if request.param == "gpu" else "cpu")
    ending = ONE_AT_A_TIME if request.param == "one at a time" else ""
    texts = {name: text + ending for name, text in SLIPS._description.snippets}
    model = Model(**texts, parameters=SLIPS.parameters, states=SLIPS.states, inputs={"slip": ()})

    def run(slip, **options):
        pf = ParticleFilter(model, 100, rng=1, **options)
        return pf.run([1, 1, 1], inputs={"slip": [0, slip, 0]})

    return run


def test_errors_name_the_snippet_line_value_and_time(run):
    for slip, kind, words in [
        (
            1,
            ValueError,
            r"Line 2 of the transition .* binomial .* 740\.11\d* at time step 1\. .*whole",
        ),
        (3, IndexError, "Line 4 .* gives a the index 3 at time step 1"),
        (4, IndexError, "Line 5 .* gives own the index 740 at time step 1"),
        (8, WeightsVanished, "(?s)time step 1.*Line 9 .* normal the standard deviation -1"),
        (11, ValueError, "Line 3 of the log_likelihood snippet gives log_poisson the mean -2"),
    ]:
        with pytest.raises(kind, match=words):
            run(slip)


def test_faults_that_do_not_stop_a_filter(run):
    with pytest.warns(
        UserWarning, match="Line 3 .* poisson the mean -740 .* reached no state"
    ) as caught:
        run(2)
    assert [each.filename for each in caught] == [__file__]
    assert np.isfinite(run(9).mean).all()  # only particles that lose their weight have a NaN
    run(10)


@pytest.mark.parametrize(
    "slip, words",
    [
        (5, "Line 6 .* moves S, .*float64"),
        (6, "Line 7 .* moves S, .*float64"),
        (12, "Line 12 .* moves S, .*float64"),
        (7, "Line 8 .* by 0"),
    ],
)
def test_lost_precision_and_division_by_zero(slip, words, layout):
    pf = ParticleFilter(SLIPS, 100, rng=1)
    with pytest.warns(UserWarning, match=words):
        pf.run([1, 1], inputs={"slip": [0, slip]})


@pytest.mark.usefixtures("step_by_step")
def test_a_linear_model_far_from_its_origin():
    model = LinearGaussian(1, 0.05**2, 1, 1, mean=5.4e6)
    with pytest.warns(UserWarning, match="float64"):
        ParticleFilter(model, 100).run([5.4e6] * 2)
    ParticleFilter(model, 100, dtype=np.float64).run([5.4e6] * 2)


def test_a_simulation_and_a_batch_name_a_bad_draw():
    with pytest.raises(ValueError, match=r"Line 2 .* binomial .* at time step 2"):
        SLIPS.simulate(3, inputs={"slip": [0, 0, 1]})
    with pytest.raises(ValueError, match="Line 1 of the observe snippet gives poisson the mean -1"):
        Model("", "", "return 0;", observe="y[0] = poisson(-1);").simulate(1)
    pf = ParticleFilter(Model("x[0] = bernoulli(p);", "", "return 0;", {"p": 0.5}), 10)
    with pytest.raises(
        ValueError, match=r"probability 1\.5 at time step 0 in member 2 of the batch"
    ):
        pf.log_likelihood([0], {"p": [0, 1, 1.5]})


@pytest.mark.parametrize(
    "text, words",
    [
        ("x[0] = -1/2 * x[0];", "Write 1.0/2"),
        ("x[0] = cos(2 * M_PI_F * (t / 52));", "divides integers"),
        ("\nx[0] += substep / 4;" + ONE_AT_A_TIME, "Line 2 .* divides integers"),
        ("\nx[0] == 1;", "Line 2 .* To assign, write ="),
        ("real drift; x[0] += drift;", "declares drift, which hides the parameter"),
    ],
)
def test_slips_that_compile_warn(text, words):
    with pytest.warns(UserWarning, match=words):
        Model("", text, "return 0;", {"drift": 1})


def test_what_is_meant_does_not_warn():
    text = """int week = t / 7; x[0] = w[t / 7] + floor(t / 7) + (real)(t / 7) + week + 4 / 2;
        for (int drift = 0; drift < 2; drift++) x[0] += t / 7 % 2;"""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Model("", text, "return 0;", {"w": [1, 2], "drift": 1}).vectorised


@pytest.mark.parametrize(
    "text, words",
    [
        ("x[0] = x[0] ** 2;", r"Write pow\(a, b\)"),
        ("x[0] = x[0] ? 1 : 2;", "Compare the condition"),
        ("x[0] = binomial(3);", r"binomial\(n, p\)"),
        ("x[0] = rbinom(3, 0.5);", r"unknown function `rbinom`. Write binomial\(n, p\)"),
        ("x[0] = poison(3);", "Write poisson, or define it"),
        (
            "real r[2], e[2]; euler_multinomial(2, x[0], r, 0.1, e);",
            r"\(n, k, rates, dt, exits\), in",
        ),
        ("x[0] = 1\nx[0] = 2;", "Line 1 .* Is a ; missing"),
        ("if (t > 1 and t < 3) x[0] = 1;", "Write &&"),
        ("x[0] = 1; # a note", "begins with //"),
        ("\n#if 1 +\n#endif", "Line 2 .* condition"),
        ("previous[0] = 1;", "Line 1 of the transition snippet does not compile"),
    ],
)
def test_other_slips_say_what_to_write(text, words):
    with pytest.raises(ValueError, match=words):
        ParticleFilter(Model("", text, "return 0;"), 1)


def test_a_draw_is_refused_in_the_likelihood_under_any_name():
    for preamble in "#define runif uniform", "real runif(void) { return uniform(); }":
        with pytest.raises(ValueError, match="Line 1 of the log_likelihood snippet draws"):
            Model("", "", "return runif();", preamble=preamble)


def test_limiting_laws_and_a_rare_exit():
    expressions = {
        "negative_binomial_mean(7, 0) + negative_binomial(0, 0.5) + normal(3, 0)": 3,
        "log_negative_binomial_mean(0, 7, 0) + log_negative_binomial(0, 0, 0.5)": 0,
        "log_negative_binomial_mean(1, 7, 0)": -np.inf,
        "log_negative_binomial_mean(5, 7, INFINITY)": stats.poisson.logpmf(5, 7),
        "log_normal(1, 2, 0)": -np.inf,
        "log_student_t(1, INFINITY, 2, 3)": stats.norm.logpdf(1, 2, 3),
    }
    text = "x[0] = negative_binomial_mean(7, INFINITY); x[1] = student_t(INFINITY);"
    text += "euler_multinomial(1e7, 2, rates, 1, x + 2);"
    text += "".join(f"x[{k}] = {each};" for k, each in enumerate(expressions, 4))
    model = Model(text, "", "return 0;", {"rates": [1, 5e-8]}, n_states=10)
    x = model.simulate(1, 1, size=2**16)[0][:, 0]
    assert counts_follow(x[:, 0], stats.poisson(7))
    assert follows(x[:, 1], stats.norm.cdf)
    rare = stats.binomtest(int(x[:, 3].sum()), 2**16 * 10**7, -np.expm1(-1) * 5e-8)
    assert rare.pvalue > FALSE_ALARM
    assert_allclose(x[0, 4:], list(expressions.values()), 1e-6)


@pytest.mark.parametrize(
    "name, initial, likelihood",
    [
        ("vonmises", "x[0] = vonmises(a / b, c / d);", "return x[0];"),
        ("log_vonmises", "", "return log_vonmises(y[0], a / b, c / d);"),
    ],
)
def test_bad_von_mises_parameters(name, initial, likelihood, layout):
    model = Model(initial, "", likelihood, inputs=dict.fromkeys("abcd", ()))
    for values, words in [
        ((0, 1, -1, 1), "concentration -1"),
        ((0, 1, 0, 0), "concentration NaN"),
        ((1, 0, 1, 1), "mean direction inf"),
        ((0, 0, 1, 1), "mean direction NaN"),
    ]:
        with pytest.raises(ValueError, match=f"Line 1 .* gives {name} the {words}"):
            ParticleFilter(model, 10).step(0, inputs=dict(zip("abcd", values, strict=True)))


def test_the_von_mises_density_at_its_edges():
    rows = [[1, 2, np.inf], [np.inf, 0, 1], [np.nan, 0, 1], [2, 2, np.inf], [0, 0, -1]]
    rows += [[0, np.inf, 1], [1e30, -5, 0]]
    expected = [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan, -np.log(2 * np.pi)]
    assert_allclose(log_vonmises(*np.transpose(rows)), expected)
    text = "x[0] = log_vonmises(1, 2, INFINITY); x[1] = log_vonmises(INFINITY, 0, 1);"
    text += "x[2] = log_vonmises(1e30, -5, 0);"
    found = Model(text, "", "return 0;", n_states=3).simulate(1)[0][0]
    assert_allclose(found, [*expected[:2], expected[-1]], 1e-6)


def test_many_exits_keep_their_shares():
    rates = np.r_[1e6, np.geomspace(1, 1e-3, 18), 0]
    model = Model(
        "euler_multinomial(1e7, 20, r, 1, x);", "", "return 0;", {"r": rates}, n_states=20
    )
    x = model.simulate(1, 1, size=2**14)[0][:, 0].astype(float)
    assert_array_equal(x.sum(axis=1), 1e7)
    for total, share in zip(x.sum(axis=0)[1:], rates[1:] / rates.sum(), strict=True):
        assert stats.binomtest(int(total), 2**14 * 10**7, share).pvalue > FALSE_ALARM / 19


def test_nothing_is_missing_where_observe_draws():
    model = Model("x[0] = missing;", "x[0] = missing;", "return 0;", observe="y[0] = missing;")
    pf = ParticleFilter(model, 5)
    assert pf.step(None).mean == 1
    assert not np.any(model.simulate(3))
    assert not np.any(pf.forecast(2, 3))
    guided = Model("", "x[0] = missing ? 5 : y[0];", "return 0;", observe="y[0] = missing;")
    assert_array_equal(np.squeeze(guided.simulate(2)), [[0, 5], [0, 0]])


@pytest.mark.parametrize("scheme, first", [("systematic", 1), ("residual", 1), ("residual", 6)])
def test_the_cause_of_vanishing_is_not_hidden_by_faults_at_other_times(scheme, first):
    mean = "(x[0] < 0.1 && t >= first) || t == 5 ? -t : 1"
    density = f"return log_poisson(y[0], {mean}) < 0 ? 0 : -INFINITY;"
    model = Model("x[0] = 1;", "x[0] = uniform();", density, {"first": first})
    with pytest.raises(WeightsVanished, match=r"(?s)likely cause.* -5 at time step 5"):
        ParticleFilter(model, 50_000, scheme, rng=1).run(np.ones(12))
