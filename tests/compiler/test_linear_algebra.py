"""Linear algebra, table lookups and normal tails in models, against NumPy and SciPy."""

import itertools
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from scipy.special import logsumexp

import clresample as clr
from clresample.smc.functions import kalman_update, log_multivariate_normal, log_normal_interval


def model_of(function, points):
    """A model whose one step applies a function to its states, and what NumPy makes of a point."""

    def flat(x):
        return np.concatenate([np.ravel(each) for each in function(x)])

    width, count = points.shape[1], len(flat(points[0]))
    shapes = {"given": width, "found": count}
    step = {"transition": lambda given: {"found": flat(given)}, "observe_initial": False}
    return clr.smc.Model(lambda: {}, log_likelihood=lambda: 0, states=shapes, **step)


def on_device(model, points, dtype="f4"):
    states = model.simulate(1, initial={"given": points}, dtype=dtype)[0]
    return model.unpack(states[:, 0])["found"]


def as_float32(array):
    return np.asarray(array, "f4").astype(float)


@pytest.mark.parametrize("n", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_solve_inv_and_det(n, layout):
    def function(x):
        a, b = x[: n * n].reshape(n, n), x[n * n :]
        return np.linalg.solve(a, b), np.linalg.inv(a), np.linalg.det(a), *np.linalg.slogdet(a)

    noise = np.random.default_rng(n)
    matrices = noise.normal(size=(200, n, n))
    matrices[:50] = [noise.permutation(np.diag(noise.normal(size=n))) for _ in range(50)]
    points = as_float32(np.hstack([matrices.reshape(200, -1), noise.normal(size=(200, n))]))
    model = model_of(function, points)
    assert model.vectorised
    for point, found, matrix in zip(points, on_device(model, points), matrices, strict=True):
        parts = [np.ravel(each) for each in function(point)]
        scales = np.concatenate([np.full(len(x), max(abs(x).max(), 1e-3)) for x in parts])
        scales[-1] += 1  # a log has an absolute error
        assert np.all(abs(found - np.concatenate(parts)) <= 1e-6 * np.linalg.cond(matrix) * scales)


def test_stacks_and_tables():
    knots, heights = np.cumsum(np.arange(1, 41) % 3 + 1) / 8 - 5, np.sin(np.arange(40))

    def function(x):
        stack = x[:8].reshape(2, 2, 2) + 9 * np.eye(2)
        return (
            *(
                np.linalg.solve(stack, np.ones((2, 1))),
                np.linalg.det(stack),
                np.linalg.inv(x[:1, None] + 9),
            ),
            *(
                np.interp(x[:2], knots, heights),
                np.interp(x[0], [-1, 0, 2], x[1:4], left=7, right=x[4]),
            ),
            *(np.searchsorted(knots, x[2]), np.searchsorted(knots[15:20], x[:2], side="right")),
            *(logsumexp(99 * x), special.logsumexp(x.reshape(2, 4), axis=1, b=[0, 1, 2, 3])),
        )

    points = np.random.default_rng(1).integers(-48, 48, (300, 8)) / 8
    expected = [np.concatenate([np.ravel(x) for x in function(each)]) for each in points]
    assert_allclose(on_device(model_of(function, points), points, "f8"), expected, 1e-11, 1e-13)


def test_scipy_is_itself_during_and_after_a_trace():
    code, found = logsumexp.__code__, []

    def density(x):
        thread = threading.Thread(target=lambda: found.append(logsumexp([0, 1j], return_sign=True)))
        thread.start()
        thread.join()
        return logsumexp([x[0], logsumexp([0, 0])])

    clr.smc.Model(lambda: 0, lambda x: x, density)
    assert logsumexp.__code__ is code
    assert found[0] == logsumexp([0, 1j], return_sign=True)


def test_a_singular_matrix_is_an_error_unless_its_result_is_dropped():
    def function(x):
        a = x[:4].reshape(2, 2)
        return np.where(x[4] > 0, np.linalg.solve(a, np.ones(2)), 0), np.linalg.det(a)

    model = model_of(function, np.array([[1.0, 0, 0, 1, 1]]))
    for singular in [1, 2, 2, 4], [0, 0, 0, 0], [0.1, 0.2, 0.3, 0.6]:
        with pytest.raises(ValueError, match=r"(?s)gives solve the singular matrix.*linalg\.solve"):
            on_device(model, [[*singular, 1]])
    assert_array_equal(on_device(model, [[1, 2, 2, 4, 0]]), [[0, 0, 0]])
    assert_allclose(on_device(model, [[1, 1, 0, 1e-20, 1]]), [[-1e20, 1e20, 1e-20]], 1e-6)


def conditioned(mean, cov, y, H, R):
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, 0
    y, H, R = y[seen], H[seen], R[np.ix_(seen, seen)]
    new = np.linalg.inv(np.linalg.inv(cov) + H.T @ np.linalg.solve(R, H))
    centre = new @ (np.linalg.solve(cov, mean) + H.T @ np.linalg.solve(R, y))
    return centre, new, stats.multivariate_normal.logpdf(y, H @ mean, H @ cov @ H.T + R)


def kalman_problem(n, m, seed, gaps):
    noise = np.random.default_rng(seed)
    a, b = noise.normal(size=(n, n)), noise.normal(size=(m, m))
    y = np.where(noise.random(m) < gaps, np.nan, noise.normal(size=m))
    return (
        noise.normal(size=n),
        a @ a.T + np.eye(n),
        y,
        noise.normal(size=(m, n)),
        b @ b.T + np.eye(m),
    )


@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 999), st.sampled_from([0, 0.5, 1]))
def test_the_normal_on_plain_numbers(n, m, seed, gaps):
    problem = kalman_problem(n, m, seed, gaps)
    for found, expected in zip(kalman_update(*problem), conditioned(*problem), strict=True):
        assert_allclose(found, expected, 1e-9, 1e-11)
    x = np.random.default_rng(seed).normal(size=(3, n))
    exact = stats.multivariate_normal.logpdf(x, *problem[:2])
    assert_allclose(log_multivariate_normal(x, *problem[:2]), exact, 1e-10)


@pytest.mark.parametrize("n, m", [(3, 2), pytest.param(8, 8, marks=pytest.mark.slow)])
def test_the_kalman_update_on_the_device(n, m):
    problems = [kalman_problem(n, m, seed, 0.3) for seed in range(60)]
    H, R = problems[0][3:]

    def function(x):
        mean, cov, y = x[:n], x[n:-m].reshape(n, n), np.where(x[-m:] == 99, np.nan, x[-m:])
        return *kalman_update(mean, cov, y, H, R), log_multivariate_normal(np.ones(n), mean, cov)

    points = np.nan_to_num(
        [np.concatenate([np.ravel(x) for x in each[:3]]) for each in problems], nan=99
    )
    model = model_of(function, points)
    assert model.vectorised
    for found, (mean, cov, y, _, _) in zip(on_device(model, points), problems, strict=True):
        parts = (
            *conditioned(mean, cov, y, H, R),
            stats.multivariate_normal.logpdf(np.ones(n), mean, cov),
        )
        assert_allclose(found, np.concatenate([np.ravel(x) for x in parts]), 1e-4, 1e-4)
    points[0, n] = -50
    with pytest.raises(ValueError, match="singular or indefinite covariance"):
        on_device(model, points[:1])


def test_shapes_that_do_not_fit():
    for function, complaint in [
        (lambda x: np.linalg.det(x.reshape(2, 3)), "not square"),
        (lambda x: np.linalg.solve(np.eye(2), x)[0], "gives solve the shapes"),
        (lambda x: kalman_update(x, 1, x[:2], np.ones((6, 2)), 1)[2], r"needs \(2, 6\)"),
        (lambda x: log_multivariate_normal(x, 0, np.ones(6)), "cov of shape"),
        (lambda x: np.interp(x[0], [2, 1], [0, 1]), "not in increasing order"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            clr.smc.Model(lambda x: x, lambda x: x, function, n_states=6)


def log_area(low, high):
    """By quadrature of the density over its value at the interval's highest point."""
    top = np.clip(0, low, high)
    ends = max(low - top, -40 / max(abs(top), 4)), min(high - top, 40 / max(abs(top), 4))
    area = integrate.quad(lambda u: np.exp(-u * (top + u / 2)), *ends, epsabs=0, epsrel=1e-13)[0]
    return np.log(area) + stats.norm.logpdf(top)


@pytest.mark.parametrize("dtype, tolerance", [("f4", 1e-6), ("f8", 1e-13)])
def test_tails(dtype, tolerance):
    def function(x):
        return log_normal_interval(x[0], x[1], 0, 1), special.log_ndtr(x[0])

    starts = [-1000, -31, -30, -10.1, -9.9, -5, -1, -0.2, 0, 0.3, 2, 9.99, 30, 200]
    widths = [2**-13, 1e-3, 0.016, 0.017, 0.1, 0.49, 0.51, 1, 7, 99, np.inf]
    points = as_float32(
        [(a, a + w) for a, w in itertools.product(starts, widths)] + [(-np.inf, -30)]
    )
    expected = [(log_area(a, b), special.log_ndtr(a)) for a, b in points]
    found = on_device(model_of(function, points), points, dtype)
    assert_allclose(found, expected, tolerance, tolerance)
    assert_allclose(log_normal_interval(*points.T, 0, 1), np.array(expected)[:, 0], 1e-13, 1e-13)


def test_the_edges_of_an_interval():
    inf, nan = np.inf, np.nan
    cases = [
        (1, 1, 0, 1),
        (-inf, inf, 0, 1),
        (inf, inf, 0, 1),
        (0, 1, 0.5, 0),
        (0, 1, 2, 0),
        (0, 1, 1, 0),
        (0, 1, inf, 1),
    ]
    expected = [-inf, 0, -inf, 0, -inf, 0, -inf]
    model = model_of(lambda x: [log_normal_interval(*x)], np.array(cases))
    assert_array_equal(on_device(model, cases)[:, 0], expected)
    assert_array_equal(log_normal_interval(*np.transpose(cases)), expected)
    assert_array_equal(log_normal_interval([1, 0], [0, 1], 0, [1, -1]), [nan, nan])
