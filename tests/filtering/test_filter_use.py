"""Models and filters as people use them: snippets, stepping, and what goes wrong."""

import contextlib

import numpy as np
import pyopencl as cl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import follows, to_device

import clresample as clr
from clresample._runtime.call import Call
from clresample._runtime.queues import runtime_for
from clresample.smc import LinearGaussian, Model, ParticleFilter, StochasticVolatility
from clresample.smc._models import pace

WALK = {
    "initial": "x[0] = normal();",
    "transition": "x[0] += sigma * normal();",
    "log_likelihood": "return y[0] == 7 ? -INFINITY : y[0] == 8 ? NAN : log_normal(y[0], x[0], 1);",
    "parameters": {"sigma": 0.5},
}
Y = np.sin(np.arange(40))


def run(series=Y, **options):
    return ParticleFilter(Model(**WALK), 1000, **{"rng": 1, **options}).run(series)


def test_steps_give_what_a_run_gives():
    whole, particles = run(), ParticleFilter(Model(**WALK), 1000, rng=1)
    particles.run(Y[:25])
    steps = [particles.step(y) for y in Y[25:]]
    assert [step.t for step in steps] == list(range(25, 40))
    assert [step.log_likelihood for step in steps] == list(whole.log_likelihoods[25:])
    assert_array_equal([step.mean for step in steps], whole.mean[25:])
    assert_array_equal(particles.particles.get(), whole.particles)
    assert_allclose(
        clr.normalize(particles.log_weights, log=True).get(), np.exp(whole.log_weights), 1e-5
    )
    assert particles.run(Y).log_likelihood != whole.log_likelihood


@pytest.mark.parametrize("steps", [1, 2])
def test_a_result_is_the_users_to_change(steps):
    particles = ParticleFilter(Model(**WALK), 1000, rng=1)
    for field in vars(particles.run(Y[:steps])).values():
        if isinstance(field, np.ndarray):
            field += 1000
    assert particles.step(Y[steps]).log_likelihood == run().log_likelihoods[steps]


def test_forms_of_observations_and_queues(queue, modest_queue):
    expected = run().log_likelihood
    for form in Y.tolist(), Y[:, None], Y.astype(">f8"), np.repeat(Y, 2)[::2], to_device(Y):
        assert run(form).log_likelihood == expected
    unordered = cl.CommandQueue(
        queue.context, properties=cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
    )
    for other in unordered, modest_queue:
        assert run(queue=other).log_likelihood == expected
    with pytest.raises(clr.DeviceError, match="float64"):
        run(queue=modest_queue, dtype=np.float64)


def test_a_missing_observation_moves_particles_and_weighs_nothing():
    result = run([0.5, np.nan, np.nan], threshold=0)
    assert result.log_likelihoods == pytest.approx([result.log_likelihoods[0]] * 3, abs=1e-6)
    assert np.all(np.diff(result.var[:, 0]) > 0.15)
    text = "return isnan(y[1]) ? -1 : -2;"
    for partial, expected in (False, -2), (True, -3):
        particles = ParticleFilter(Model("", "", text, n_observed=2, partial=partial), 3)
        with contextlib.nullcontext() if partial else pytest.warns(match="partial=True"):
            particles.run([[0, 0], [0, np.nan]])
        assert particles.step(np.nan).log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("scheme", ["systematic", "butterfly", "metropolis"])
@pytest.mark.parametrize("y, words", [(7, "vanished at time step 35"), (8, "NaN.* time step 35")])
def test_failed_weights_name_the_step_and_lose_nothing(scheme, y, words):
    with pytest.raises(ValueError, match=words):
        run(np.where(np.arange(40) == 35, y, Y), scheme=scheme)
    particles = ParticleFilter(Model(**WALK), 1000, scheme, rng=1)
    before = particles.run(Y[:35])
    with pytest.raises(ValueError, match=words):
        particles.step(y)
    assert_array_equal(particles.particles.get(), before.particles)
    assert particles.step(np.nan).log_likelihood == pytest.approx(before.log_likelihood, abs=1e-5)


def test_a_failed_first_step_leaves_no_trace_in_the_genealogy():
    particles = ParticleFilter(Model(**WALK), 1000, threshold=0, rng=1, genealogy=True)
    with pytest.raises(ValueError, match="vanished at time step 0"):
        particles.step(7)
    assert particles.step(0).log_likelihood == pytest.approx(
        stats.norm(0, 2**0.5).logpdf(0), abs=0.1
    )
    assert_array_equal(particles.genealogy, [np.arange(1000)])
    assert_array_equal(particles.history, [particles.particles.get()])


def test_a_scheme_that_refuses_names_the_step_and_in_place_starts_over():
    with pytest.raises(ValueError, match=r"time step 0: .* exceeds max_weight"):
        run(scheme=clr.Rejection(-5.0), threshold=1)
    particles = ParticleFilter(Model(**WALK), 100, in_place=True)
    particles.step(0)
    with pytest.raises(TypeError):
        particles.step("a")
    assert particles.t == 1
    with pytest.raises(ValueError, match="vanished"):
        particles.step(7)
    assert particles.t == 0


def test_parameters_change_without_a_build(queue):
    model, built = Model(**WALK), runtime_for(queue).builder.programs
    particles = ParticleFilter(model, 1000, rng=1)
    before, count = particles.run([np.nan] * 2).var[-1], len(built)
    model.update(sigma=30)
    assert particles.step(np.nan).var > 500 > before
    run([0, 1])
    assert len(built) == count
    with pytest.raises(ValueError, match=r"no parameter 'sigam'\. It has sigma"):
        model.update(sigam=1)
    with pytest.raises(ValueError, match="shape"):
        model.update(sigma=[1, 2])
    assert model.parameters == {"sigma": 30}


@pytest.mark.parametrize("stepper", ["local", "series"])
def test_nothing_but_records_leaves_the_device_and_memory_is_flat(queue, monkeypatch, stepper):
    monkeypatch.setattr(f"clresample.smc._filtering.{stepper}.MOST_RECORDS", 32)  # for each wait
    if stepper == "local":
        monkeypatch.setattr("clresample.smc._filtering.sharing._MOST_BYTES", 32)
    sizes, held, download = [], [], Call.download
    monkeypatch.setattr(
        Call, "download", lambda self, a, *rest: sizes.append(a.nbytes) or download(self, a, *rest)
    )
    monkeypatch.setattr(pace, "LAUNCH_SECONDS", 1e3)  # so that no clock decides the waits
    particles = ParticleFilter(Model(**WALK), 200_000, rng=1)
    particles.run(np.zeros(128), progress=lambda *_: held.append(runtime_for(queue).pool.nbytes))
    assert sum(sizes[:-2]) < 100 * 128  # the last two are the result's
    assert len(held) == 4
    assert held[-1] <= held[1]


def test_progress(capsys):
    ParticleFilter(Model(**WALK), 10).run(Y, progress=True)
    assert capsys.readouterr().err.endswith("step 40 of 40\n")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("step_by_step")
def test_snippets_draw_from_the_samplers(dtype):
    laws = {
        "normal()": stats.norm(),
        "uniform()": stats.uniform(),
        "-normal()": stats.norm(),
        "exponential()": stats.expon(),
        "normal() + 1": stats.norm(1),
        "gamma(shapes[1])": stats.gamma(0.3),
        "loggamma(2)": stats.loggamma(2),
        "beta(beta, half_of(3))": stats.beta(2, 1.5),
        "integers(-2, 5) + uniform()": stats.uniform(-2, 7),
    }
    text = "".join(f"x[{k}] = {draw};" for k, draw in enumerate(laws))
    helper = "real half_of(real a) { return a / 2; }"
    model = Model(
        text, text, "return 0;", {"shapes": [1, 0.3], "beta": 2}, n_states=9, preamble=helper
    )
    history = ParticleFilter(model, 2**16, rng=1, dtype=dtype, genealogy=True).run([0, 0]).history
    for k, law in enumerate(laws.values()):
        assert follows(history[..., k], law.cdf)
    neighbours = [np.roll(history[0, :, 0], k) for k in (1, 16, 32, 48)]
    correlations = np.corrcoef(np.vstack([*history.transpose(0, 2, 1), neighbours]))
    assert np.all(abs(correlations - np.eye(22)) < 6 / 2**8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("step_by_step")
def test_exp_and_log_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    values = np.array([0, -1, 1, 1e-3, 0.99, 30, -80, 800, -800, info.max, info.tiny / 64], dtype)
    text = "x[0] = exp(y[0]), x[1] = log(y[0]), x[2] = log(x[0] * INFINITY), x[3] = exp(x[1]);"
    particles = ParticleFilter(
        Model(text, text, "return 0;", n_states=4), 1, dtype=dtype, genealogy=True
    )
    found = particles.run(values).history[:, 0].T
    with np.errstate(all="ignore"):
        assert_allclose(found[:2], [np.exp(values), np.log(values)], rtol=3 * info.eps)
        assert_array_equal(found[2], np.log(found[0] * np.inf))
    assert_array_equal(np.isnan(found[3]), values < 0)


@pytest.mark.parametrize(
    "change, words",
    [
        (
            {"transition": "x[0] = 1;\r\n\r\n\r\n\r\nx[0] += sigam;"},
            r"Line 5 of the transition .*sigam",
        ),
        ({"log_likelihood": "return 0"}, "Line 1 of the log_likelihood"),
        ({"log_likelihood": "y[0] - x[0]; // return"}, "must give its value with `return"),
        (
            {"initial": "\nx[1] = 0;"},
            r"Line 2 of the initial snippet uses x\[1\], but x has length 1",
        ),
        ({"log_likelihood": "return normal();"}, "Line 1 of the log_likelihood .* may draw"),
        ({"log_likelihood": "return gamma(2);"}, "Line 1 of the log_likelihood"),
        ({"initial": "#define NONE 0\nx = NONE;"}, "Line 2 of the initial"),
        ({"initial": "if (t) { x[0] = 0;"}, "brace still open"),
        ({"preamble": "\nreal f(real a) { return b; }"}, "Line 2 of the preamble"),
        ({"parameters": {"sigma": 1, "x": 1}}, "'x' is taken"),
        (
            {"parameters": {"sigma": 1, "sizeof": 1}},
            "'sizeof' is taken",
        ),
        ({"parameters": {"sigma": np.nan}}, "sigma has a NaN"),
        ({"parameters": {"sigma": 1e300}}, "too large for float32"),
        ({"statistics": "s[0] += 1;"}, "both statistics and n_statistics"),
        ({"n_states": 10**6}, "limit is 4096"),
    ],
)
def test_faulty_models(change, words):
    with pytest.raises(ValueError, match=words):
        ParticleFilter(Model(**{**WALK, **change}), 10).run([0])


@pytest.mark.parametrize(
    "call, kind, words",
    [
        (lambda: run([]), ValueError, "T at least 1"),
        (lambda: run(np.zeros((3, 2))), ValueError, r"shape \(T, 1\)"),
        (lambda: run([0, 1, np.inf]), ValueError, "time step 2 is inf"),
        (lambda: run(threshold=500), ValueError, "fraction of N"),
        (lambda: run(one_stage=True), ValueError, "for the butterfly"),
        (lambda: ParticleFilter(Model(**WALK), 0), ValueError, "at least 1"),
        (lambda: ParticleFilter(Model(**WALK), 2**31), ValueError, "limit"),
        (lambda: ParticleFilter(Model(**WALK, n_states=4096), 2**30), MemoryError, "at most"),
        (
            lambda: ParticleFilter(Model(**WALK), 2**24, genealogy=True).run(np.zeros(10**6)),
            MemoryError,
            "genealogy",
        ),
        (lambda: ParticleFilter(Model(**WALK), 5).particles, ValueError, "no particles yet"),
        (lambda: ParticleFilter(WALK, 5), TypeError, "must be a clresample.smc.Model"),
        (lambda: StochasticVolatility(1.0, stationary=True), ValueError, "stationary"),
        (lambda: StochasticVolatility().update(beta=0), ValueError, "beta positive"),
        (lambda: LinearGaussian(np.eye(2), np.eye(3), 1, 1), ValueError, "Q has shape"),
        (lambda: LinearGaussian(1, -1, 1, 1), ValueError, "Q is no covariance"),
        (lambda: LinearGaussian(1, 1, 1, 0), ValueError, "R is singular"),
    ],
)
def test_bad_arguments(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
