"""The `rng` that a traced function is given, and the one for its plain calls."""

from __future__ import annotations

import itertools
from typing import Any, NoReturn

import numpy as np

from ...._runtime.arguments import Size, as_shape
from ..c.tokens import LIBRARY_PREFIX
from . import graph
from .array import Traced, node_of, traced
from .context import InvalidInNumPy, Untraceable
from .deterministic_draws import DETERMINISTIC_DRAWS
from .evaluation import evaluate
from .functions import cholesky
from .graph import Draw, Elementwise, Shape, VectorDraw, as_real
from .ufuncs import call, on_reals

# The calls of the draws whose last parameter has an axis of classes.
_VECTOR_DRAWS = {
    "categorical": "categorical({k}, {0})",
    "multinomial": "multinomial({0}, {k}, {1}, {out})",
    "euler_multinomial": "euler_multinomial({0}, {k}, {2}, {1}, {out})",
}
_INDICES = "clr_integers", "categorical"  # the draws that give integers in a plain call
_EPSILON = Elementwise(call("clr_epsilon", 0), lambda: np.finfo(float).eps)
_EXCESS = 1e-6  # by which probabilities may pass a sum of 1, as they do in float32


def _shape(size: Size | None, *shapes: Shape) -> Shape:
    """Return the shape of a draw, from its `size` and the shapes of its parameters."""
    natural = graph.broadcast(*shapes)
    if size is not None and graph.broadcast(natural, as_shape(size)) != as_shape(size):
        raise InvalidInNumPy(f"draws size={size} from parameters of shape {natural}.")
    return natural if size is None else as_shape(size)


class TracedGenerator:
    """A stand-in for `numpy.random.Generator` that records each draw in the trace's graph."""

    def __init__(self) -> None:
        self._numbers = itertools.count()

    def _result(self, drawn: Traced, is_index: bool = False) -> Any:
        """Return a draw as the user's function is to see it.

        A subclass converts it to plain numbers.
        """
        return drawn

    def draw(self, name: str, *parameters: object, size: Size | None = None) -> Any:
        """Record a random draw from the named distribution of kernels/compiler/library.cl."""
        operands = tuple(as_real(node_of(each)) for each in parameters)
        shapes, text = [each.shape for each in operands], call(name, len(operands))
        if name not in _VECTOR_DRAWS:
            op, shape = Elementwise(text, DETERMINISTIC_DRAWS[name]), _shape(size, *shapes)
            node = Draw(shape, operands, op=op, number=next(self._numbers))
            return self._result(Traced(node), name in _INDICES)
        *numbers, classes = shapes
        if not classes or not classes[-1]:
            raise InvalidInNumPy("needs an array with a rate or a probability for each class.")
        op = Elementwise(LIBRARY_PREFIX + _VECTOR_DRAWS[name], DETERMINISTIC_DRAWS[name])
        counts = name not in _INDICES
        shape = _shape(size, classes[:-1], *numbers) + classes[-1:] * counts
        node = VectorDraw(shape, operands, op=op, number=next(self._numbers), counts=counts)
        return self._result(Traced(node), not counts)

    def random(self, size: Size | None = None) -> Any:
        return self.draw("uniform", size=size)

    def uniform(self, low: object = 0.0, high: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("uniform", low, high, size=size)

    def standard_normal(self, size: Size | None = None) -> Any:
        return self.draw("normal", size=size)

    def normal(self, loc: object = 0.0, scale: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("normal", loc, scale, size=size)

    def multivariate_normal(self, mean: object, cov: object, size: Size | None = None) -> Any:
        centre, root = traced(mean), cholesky(cov, semidefinite=True)
        if centre.shape != root.shape[:1]:
            raise InvalidInNumPy(f"has a mean of shape {centre.shape} and a cov of {root.shape}.")
        return self._result(centre + self.standard_normal(_shape(size) + centre.shape) @ root.T)

    def lognormal(self, mean: object = 0.0, sigma: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("lognormal", mean, sigma, size=size)

    def standard_exponential(self, size: Size | None = None) -> Any:
        return self.draw("exponential", size=size)

    def exponential(self, scale: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("exponential", scale, size=size)

    def standard_gamma(self, shape: object, size: Size | None = None) -> Any:
        return self.draw("gamma", shape, size=size)

    def gamma(self, shape: object, scale: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("gamma", shape, scale, size=size)

    def chisquare(self, df: object, size: Size | None = None) -> Any:
        return self.gamma(traced(df) / 2, 2, size)

    def beta(self, a: object, b: object, size: Size | None = None) -> Any:
        return self.draw("beta", a, b, size=size)

    def standard_t(self, df: object, size: Size | None = None) -> Any:
        return self.draw("student_t", df, size=size)

    def vonmises(self, mu: object, kappa: object, size: Size | None = None) -> Any:
        return self.draw("vonmises", mu, kappa, size=size)

    def integers(
        self, low: object, high: object = None, size: Size | None = None, *, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        return self.draw("clr_integers", low, traced(high) - (0 if endpoint else 1), size=size)

    def poisson(self, lam: object = 1.0, size: Size | None = None) -> Any:
        return self.draw("poisson", lam, size=size)

    def binomial(self, n: object, p: object, size: Size | None = None) -> Any:
        return self.draw("binomial", n, p, size=size)

    def negative_binomial(self, n: object, p: object, size: Size | None = None) -> Any:
        return self.draw("negative_binomial", n, p, size=size)

    def multinomial(self, n: object, pvals: object, size: Size | None = None) -> Any:
        """Draw counts by class.

        As in NumPy, the last class takes the probability that the others leave, unless that differs
        from its own only by rounding.
        """
        p: Any = traced(pvals)
        if p.shape and p.shape[-1]:
            rest, last = 1 - p[..., :-1].sum(-1, keepdims=True), p[..., -1:]
            rounded = (rest - last < 8 * on_reals(_EPSILON)) & (last - rest < _EXCESS)
            p = np.concatenate([p[..., :-1], np.where(rounded, last, rest)], -1)
        return self.draw("multinomial", n, p, size=size)

    def choice(
        self, a: object, size: Size | None = None, replace: bool = True, p: object = None
    ) -> Any:
        if not replace:
            raise Untraceable("chooses without replacement, which cannot be traced.")
        is_index = isinstance(a, int | np.integer)
        values = traced(np.arange(a) if isinstance(a, int | np.integer) else a)
        if p is not None and traced(p).shape != (len(values),):
            raise InvalidInNumPy(f"chooses among {len(values)} by p of shape {traced(p).shape}.")
        if p is None:
            chosen = self.integers(len(values), size=size)
        else:
            chosen = self.draw("categorical", p, size=size)
        return self._result(Traced(values[chosen].node), is_index)  # a copy, even of one row

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable(
            f"calls rng.{name}, which cannot be traced. docs/models.md lists what can."
        )


class DeterministicGenerator(TracedGenerator):
    """A fake generator for calling a user's function on plain numbers, to check its trace.

    It gives the numbers that `evaluate` gives the same draws of the trace.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed

    def _result(self, drawn: Traced, is_index: bool = False) -> Any:
        (value,) = evaluate([drawn.node], {}, self._seed)
        return np.array(value, int if is_index else None)[()]
