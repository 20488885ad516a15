"""The `rng` that a traced function is given."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from ...._runtime.arguments import Size, as_shape
from ..c.tokens import OURS
from . import graph
from .array import Traced, node_of, traced
from .graph import Draw, Shape, Split, Untraceable, as_real
from .operations import call, cholesky

_ROUNDING = 1e-6  # by which probabilities in float32 may miss a sum of 1


def _shape(size: Size | None, *shapes: Shape) -> Shape:
    natural = graph.broadcast(*shapes)
    if size is not None and graph.broadcast(natural, as_shape(size)) != as_shape(size):
        raise Untraceable(f"draws size={size} from parameters of shape {natural}.")
    return natural if size is None else as_shape(size)


class TracedGenerator:
    """It has the arguments of `numpy.random.Generator`."""

    def draw(self, name: str, *parameters: object, size: Size | None = None) -> Traced:
        """Call one of the snippets' draws."""
        operands = tuple(as_real(node_of(each)) for each in parameters)
        shape, count = _shape(size, *(each.shape for each in operands)), len(operands)
        return Traced(Draw(shape, operands, text=call(name, count), harmless=(1,) * count))

    def split(self, text: str, *parameters: object, size: Size | None = None) -> Traced:
        """The same for one whose last parameter has an axis of classes."""
        *numbers, classes = operands = tuple(as_real(node_of(each)) for each in parameters)
        if not classes.shape or not classes.shape[-1]:
            raise Untraceable("needs an array with a rate or a probability for each class.")
        batch, counts = (
            _shape(size, classes.shape[:-1], *(x.shape for x in numbers)),
            "{out}" in text,
        )
        shape, harmless = batch + classes.shape[-1:] * counts, (1,) * len(operands)
        return Traced(Split(shape, operands, text=OURS + text, harmless=harmless, counts=counts))

    def random(self, size: Size | None = None) -> Traced:
        return self.draw("uniform", size=size)

    def uniform(self, low: object = 0.0, high: object = 1.0, size: Size | None = None) -> Traced:
        return self.draw("uniform", low, high, size=size)

    def standard_normal(self, size: Size | None = None) -> Traced:
        return self.draw("normal", size=size)

    def normal(self, loc: object = 0.0, scale: object = 1.0, size: Size | None = None) -> Traced:
        return self.draw("normal", loc, scale, size=size)

    def multivariate_normal(self, mean: object, cov: object, size: Size | None = None) -> Traced:
        centre, root = traced(mean), cholesky(cov, singular=True)
        if centre.shape != root.shape[:1]:
            raise Untraceable(f"has a mean of shape {centre.shape} and a cov of {root.shape}.")
        return traced(centre + self.standard_normal(_shape(size) + centre.shape) @ root.T)

    def lognormal(
        self, mean: object = 0.0, sigma: object = 1.0, size: Size | None = None
    ) -> Traced:
        return self.draw("lognormal", mean, sigma, size=size)

    def standard_exponential(self, size: Size | None = None) -> Traced:
        return self.draw("exponential", size=size)

    def exponential(self, scale: object = 1.0, size: Size | None = None) -> Traced:
        return self.draw("exponential", scale, size=size)

    def standard_gamma(self, shape: object, size: Size | None = None) -> Traced:
        return self.draw("gamma", shape, size=size)

    def gamma(self, shape: object, scale: object = 1.0, size: Size | None = None) -> Traced:
        return self.draw("gamma", shape, scale, size=size)

    def chisquare(self, df: object, size: Size | None = None) -> Traced:
        return self.gamma(traced(df) / 2, 2, size)

    def beta(self, a: object, b: object, size: Size | None = None) -> Traced:
        return self.draw("beta", a, b, size=size)

    def standard_t(self, df: object, size: Size | None = None) -> Traced:
        return self.draw("student_t", df, size=size)

    def integers(
        self, low: object, high: object = None, size: Size | None = None, *, endpoint: bool = False
    ) -> Traced:
        low, high = (0, low) if high is None else (low, high)
        return self.draw("clr_integers", low, traced(high) - (0 if endpoint else 1), size=size)

    def poisson(self, lam: object = 1.0, size: Size | None = None) -> Traced:
        return self.draw("poisson", lam, size=size)

    def binomial(self, n: object, p: object, size: Size | None = None) -> Traced:
        return self.draw("binomial", n, p, size=size)

    def negative_binomial(self, n: object, p: object, size: Size | None = None) -> Traced:
        return self.draw("negative_binomial", n, p, size=size)

    def multinomial(self, n: object, pvals: object, size: Size | None = None) -> Traced:
        """As in NumPy, the last class takes what the others leave."""
        p: Any = traced(pvals)
        if p.shape and p.shape[-1]:
            rest, last = 1 - p[..., :-1].sum(-1, keepdims=True), p[..., -1:]
            p = np.concatenate(
                [p[..., :-1], np.where(abs(rest - last) < _ROUNDING, last, rest)], -1
            )
        return self.split("multinomial({0}, {k}, {1}, {out})", n, p, size=size)

    def choice(
        self, a: object, size: Size | None = None, replace: bool = True, p: object = None
    ) -> Traced:
        if not replace:
            raise Untraceable("chooses without replacement, which cannot be traced.")
        values = traced(np.arange(a) if isinstance(a, int | np.integer) else a)
        if p is None:
            return values[self.integers(len(values), size=size)]
        if traced(p).shape != (len(values),):
            raise Untraceable(f"chooses among {len(values)} by p of shape {traced(p).shape}.")
        return values[self.split("categorical({k}, {0})", p, size=size)]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable(
            f"calls rng.{name}, which cannot be traced. docs/models.md lists what can."
        )
