"""Small linear algebra on traced arrays, and the normal distribution in several dimensions.

Importing this file registers NumPy's functions. The normal's take plain arrays too.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from . import graph
from .array import FUNCTIONS, Traced, is_traced, node_of, traced
from .context import InvalidInNumPy
from .evaluation import eliminated


class _SlogdetResult(NamedTuple):
    sign: Traced
    logabsdet: Traced


def _as_reals(*values: object) -> list[Any]:
    """Convert some values to arrays of reals, which are all traced if any is."""
    if is_traced(values):
        return [Traced(graph.as_real(node_of(each))) for each in values]
    return [np.asarray(each, float) for each in values]


def _square(matrix: Any, name: str) -> int:
    """Return the number of rows of some square matrices."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.size:
        raise InvalidInNumPy(f"gives {name} a matrix of shape {matrix.shape}, which is not square.")
    return int(matrix.shape[-1])


def _eliminate(function: str, matrix: Any, columns: Any) -> tuple[Any, Any]:
    """Return the pivots of a matrix or a stack of them, and the solution for some columns.

    `function` is the one in kernels/compiler/library.cl that does it.
    """
    n = _square(matrix, function)
    if columns.shape[-2] != n:
        raise InvalidInNumPy(f"gives {function} the shapes {matrix.shape} and {columns.shape}.")
    stack = graph.broadcast(matrix.shape[:-2], columns.shape[:-2])
    parts = [np.broadcast_to(x, stack + x.shape[-2:]) for x in (matrix, columns) if x.size]
    augmented, results = np.concatenate(parts, axis=-1), list[Any]()
    for index in np.ndindex(stack):
        rows: Any = augmented[index]
        if isinstance(rows, Traced):
            results.append(Traced(graph.Elimination(rows.shape, (rows.node,), function=function)))
        else:
            results.append(eliminated(rows, function))
    whole = np.stack(results).reshape(augmented.shape)
    return whole[..., np.arange(n), np.arange(n)], whole[..., n:].copy()


def _solve(a: object, b: object) -> Any:
    matrix, right = _as_reals(a, b)
    if not right.ndim:
        raise InvalidInNumPy("gives solve a number, where it needs a vector or a matrix.")
    if right.ndim == 1:
        return _eliminate("solve", matrix, right[:, None])[1][..., 0]
    return _eliminate("solve", matrix, right)[1]


def _inv(a: Traced) -> Any:
    return _eliminate("inv", *_as_reals(a, np.eye(_square(a, "inv"))))[1]


def _pivots(a: Traced) -> Any:
    return _eliminate("det", *_as_reals(a, np.empty((_square(a, "det"), 0))))[0]


def _slogdet(a: Traced) -> _SlogdetResult:
    pivots = _pivots(a)
    sign = traced(np.prod(np.sign(pivots), -1))
    return _SlogdetResult(sign, traced(np.sum(np.log(abs(pivots)), -1)))


def _as_matrix(value: Any, n: int, name: str, function: str) -> Any:
    """Check a covariance of n rows. A number stands for that multiple of the identity."""
    matrix = value * np.eye(n) if not value.ndim or (n == 1 and value.shape == (1,)) else value
    if matrix.shape[-2:] != (n, n):
        raise InvalidInNumPy(f"gives {function} {name} of shape {value.shape}, and needs {(n, n)}.")
    return matrix


def _log_density(pivots: Any, gaps: Any, solved: Any, count: Any) -> Any:
    """Return the normal log density of `count` entries, given their covariance's elimination."""
    return -0.5 * (np.sum(np.log(pivots) + gaps * solved, -1) + count * math.log(2 * math.pi))


def log_multivariate_normal(x: object, mean: object, cov: object) -> Any:
    """See `clresample.smc.functions`."""
    point, centre, covariance = _as_reals(x, mean, cov)
    gaps, name = np.atleast_1d(point - centre), "log_multivariate_normal"
    n = gaps.shape[-1]
    pivots, solved = _eliminate(name, _as_matrix(covariance, n, "cov", name), gaps[..., None])
    return _log_density(pivots, gaps, solved[..., 0], n)


def kalman_update(
    mean: object, cov: object, y: object, H: object, R: object
) -> tuple[Any, Any, Any]:
    """See `clresample.smc.functions`."""
    given_mean, given_cov, observed, design, noise = _as_reals(mean, cov, y, H, R)
    centre, observed, name = np.atleast_1d(given_mean), np.atleast_1d(observed), "kalman_update"
    if centre.ndim > 1 or observed.ndim > 1 or given_cov.ndim > 2 or noise.ndim > 2:
        raise InvalidInNumPy(f"gives {name} a stack. It takes one mean, and one observation.")
    n, m = len(centre), len(observed)
    if not design.ndim and n == m:
        design = design * np.eye(n)
    if design.shape != (m, n) and (design.shape != (m * n,) or min(m, n) > 1):
        raise InvalidInNumPy(f"gives {name} H of shape {design.shape}, and needs {(m, n)}.")
    covariance, noise = _as_matrix(given_cov, n, "cov", name), _as_matrix(noise, m, "R", name)
    # A missing entry becomes an independent standard normal that is observed to be 0.
    seen = observed == observed
    design = np.where(seen[:, None], design.reshape(m, n), 0)
    noise = np.where(seen[:, None] & seen, noise, np.eye(m))
    gaps, cross = np.where(seen, observed - design @ centre, 0), design @ covariance
    columns = np.concatenate([gaps[:, None], cross], axis=1)
    pivots, solved = _eliminate(name, cross @ design.T + noise, columns)
    gain = solved[:, 1:].T
    # Joseph's form stays positive where the observation is far more precise than the prior.
    kept = np.eye(n) - gain @ design
    updated = kept @ covariance @ kept.T + gain @ noise @ gain.T
    updated = ((updated + updated.T) / 2).reshape(given_cov.shape if n == 1 else (n, n))
    density = _log_density(pivots, gaps, solved[:, 0], np.sum(1 * seen))
    return (centre + gain @ gaps).reshape(given_mean.shape)[()], updated[()], density


FUNCTIONS.update(
    {
        "linalg.solve": _solve,
        "linalg.inv": _inv,
        "linalg.det": lambda a: np.prod(_pivots(a), -1),
        "linalg.slogdet": _slogdet,
    }
)
