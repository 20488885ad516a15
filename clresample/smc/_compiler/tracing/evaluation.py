"""Evaluates a graph with NumPy, in float64."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import graph
from .deterministic_draws import uniforms
from .graph import Cholesky, Elimination, Map, Node, Reduce

Array: TypeAlias = NDArray[Any]

_ROUNDING = 1e-7  # relative, as in float32, since a function may compute in that


def evaluate(
    results: Sequence[Node],
    point: Mapping[str, Array],
    seed: int,
    rounding: np.random.Generator | None = None,
) -> list[Array]:
    """Interpret a trace's graph in NumPy, and return the values of the nodes in `results`.

    `point` has the arguments, and `seed` selects the draws. With `rounding`, each value that may be
    inexact gets a random error of the size of a rounding.
    """
    order, values = graph.topological_order(results), dict[Node, Array]()
    readers = Counter([*results, *(x for node in order for x in node.operands)])
    with np.errstate(all="ignore"):
        for node in order:
            operands = [values[each] for each in node.operands]
            value = np.asarray(_value(node, operands, point, seed), bool if node.boolean else float)
            value = value if value.shape == node.shape else np.broadcast_to(value, node.shape)
            if (
                rounding
                and not node.boolean
                and isinstance(node, Map | Reduce | Cholesky | Elimination)
            ):
                # A sum of fractions may be whole in one order, and not in another.
                sums = isinstance(node, Reduce) and bool(np.any(operands[0] % 1))
                errors = _ROUNDING * rounding.standard_normal(node.shape)
                value = value * (1 + errors * (sums or value % 1 != 0))
            values[node] = value
            for each in node.operands:
                readers[each] -= 1
                if not readers[each]:
                    del values[each]
    return [values[each] for each in results]


def _value(node: Node, operands: list[Array], point: Mapping[str, Array], seed: int) -> Any:
    """Evaluate one node from the values of its operands."""
    match node:
        case graph.Argument():
            return point[node.name]
        case graph.Constant():
            return node.values
        case graph.Draw():
            return node.op.function(uniforms(seed, node.number, node.shape), *operands)
        case Map():
            return node.op.function(*operands)
        case graph.Take():
            return operands[0].ravel()[node.positions]
        case graph.Assemble():
            flat = np.empty(node.size)
            for part, targets in zip(operands, node.targets, strict=True):
                flat[targets] = part
            return flat.reshape(node.shape)
        case graph.Index():
            return _subscripted(operands[0], node.axes, operands[1:])
        case graph.Accumulate():
            return _ufunc(node).accumulate(operands[0], node.axes[0])
        case Reduce():
            return _ufunc(node).reduce(operands[0], node.axes, initial=node.start)
        case Elimination():
            return eliminated(operands[0], node.function)
    assert isinstance(node, Cholesky)
    return cholesky_root(operands[0], node.semidefinite)


def _ufunc(node: Reduce) -> np.ufunc:
    assert isinstance(node.op.function, np.ufunc)
    return node.op.function


def _subscripted(array: Array, axes: tuple[int, ...], indices: list[Array]) -> Any:
    """Index some axes of an array.

    An index out of range takes the nearest entry. The function's plain call raises there.
    """
    array = np.moveaxis(array, axes, range(len(axes)))
    places = zip(indices, array.shape, strict=False)
    return array[tuple(np.clip(np.nan_to_num(np.rint(x)), 0, n - 1).astype(int) for x, n in places)]


def cholesky_root(matrix: Array, semidefinite: bool) -> Array:
    """Factor a matrix as `clr_cholesky` in kernels/compiler/library.cl does."""
    n, variances = len(matrix), np.diagonal(matrix)
    root, left = np.zeros((n, n)), np.array(variances, float)
    tolerance = 2 * n * np.finfo(float).eps
    with np.errstate(all="ignore"):
        for j in range(n):
            shares = np.where(left > 0, left / variances, 0)
            pivots = semidefinite and n > 2
            p = int(np.argmax(4 * shares >= shares.max())) if pivots else j
            rest = matrix[:, p] - root[:, :j] @ root[p, :j]
            if not (semidefinite and shares[p] <= tolerance):
                done = left == 0 if pivots else np.arange(n) < j
                root[:, j] = np.where(done, 0, rest / np.sqrt(rest[p]))
                left -= root[:, j] ** 2
                left[p] = 0
    return root if not semidefinite or np.all(left >= -1e-3 * abs(variances)) else root * np.nan


def eliminated(rows: Array, function: str) -> Array:
    """Eliminate [A | B] as a function of kernels/compiler/library.cl does, such as "solve"."""
    out, n, valid = np.array(rows, float), len(rows), True
    is_definite = function not in ("solve", "inv", "det")
    with np.errstate(all="ignore"):
        for j in range(n):
            if not is_definite and (i := j + int(np.argmax(abs(out[j:, j])))) != j:
                out[[j, i]] = out[i], -out[j]
            pivot, terms = out[j, j], abs(out[j, :j] * out[:j, j]).sum()
            valid &= (pivot if is_definite else abs(pivot)) > np.finfo(float).eps * terms
            out[j + 1 :, j] /= pivot or np.inf
            out[j + 1 :, j + 1 :] -= np.outer(out[j + 1 :, j], out[j, j + 1 :])
        for j in reversed(range(n)):
            rest = out[j, n:] - out[j, j + 1 : n] @ out[j + 1 :, n:]
            out[j, n:] = rest / (out[j, j] if valid else np.nan)
    return out
