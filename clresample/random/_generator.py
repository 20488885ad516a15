"""Distributions, on top of a bit generator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike

from .._runtime.arguments import as_flag, as_shape, at, first_true
from .._runtime.call import Call
from ._bits import BitGenerator
from ._integers import Bounds
from ._parameters import Parameter, result_shape
from ._philox import Philox
from ._sampling import as_real, fill, fill_sorted, judge, to_proportions

Seed: TypeAlias = "int | np.integer[Any] | np.random.Generator | Generator | BitGenerator | None"
Size: TypeAlias = "int | Sequence[int] | None"
Real: TypeAlias = "DTypeLike | None"


class Generator:
    """Draws variates on the device, with the arguments of `numpy.random.Generator`.

    Parameters are scalars, NumPy arrays or device arrays, and broadcast. Results are device arrays,
    in float32 unless `dtype` or `out` says otherwise. A NumPy `out` is filled instead.

    >>> rng = clr.random.Generator(clr.random.XORWOW(1))
    >>> rng.gamma([1.0, 100.0], size=(10_000, 2)).get().mean(axis=0).round()
    array([  1., 100.], dtype=float32)
    """

    __module__ = "clresample.random"

    def __init__(self, bit_generator: BitGenerator) -> None:
        if not isinstance(bit_generator, BitGenerator):
            raise TypeError(
                "Generator takes a clresample.random.Philox or XORWOW, not "
                f"{type(bit_generator).__name__}. For a seed, call default_rng(seed)."
            )
        self._bits = bit_generator

    @property
    def bit_generator(self) -> BitGenerator:
        return self._bits

    def __repr__(self) -> str:
        return f"Generator({self._bits!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Generator, (self._bits,)

    def spawn(self, n: int) -> list[Generator]:
        """n independent generators."""
        return [Generator(child) for child in self._bits.spawn(n)]

    def random(self, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """Uniform on [0, 1)."""
        return self._sample("random", size, dtype, out)

    def standard_normal(self, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """Normal with mean 0 and standard deviation 1."""
        return self.normal(0.0, 1.0, size, dtype, out)

    def normal(
        self,
        loc: Any = 0.0,
        scale: Any = 1.0,
        size: Size = None,
        dtype: Real = None,
        out: Any = None,
    ) -> Any:
        """Normal with mean `loc` and standard deviation `scale`."""
        parameters = ("loc", loc, "finite"), ("scale", scale, "non-negative")
        return self._sample("normal", size, dtype, out, *parameters)

    def standard_exponential(
        self, size: Size = None, dtype: Real = None, method: str = "inv", out: Any = None
    ) -> Any:
        """Exponential with mean 1. Both of NumPy's methods are accepted, and both invert."""
        if method not in ("inv", "zig"):
            raise ValueError(f"method must be 'inv' or 'zig', not {method!r}")
        return self._sample("exponential", size, dtype, out)

    def standard_gamma(
        self, shape: Any, size: Size = None, dtype: Real = None, out: Any = None
    ) -> Any:
        """Gamma with scale 1. Shape 0 gives 0."""
        return self.gamma(shape, 1.0, size, dtype, out)

    def gamma(
        self, shape: Any, scale: Any = 1.0, size: Size = None, dtype: Real = None, out: Any = None
    ) -> Any:
        """Gamma with mean ``shape * scale``. Small shapes underflow to 0: see `loggamma`."""
        parameters = ("shape", shape, "non-negative"), ("scale", scale, "non-negative")
        return self._sample("gamma", size, dtype, out, *parameters)

    def loggamma(self, shape: Any, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """The logarithm of a standard gamma variate. Shape 0 gives -inf."""
        return self._sample("loggamma", size, dtype, out, ("shape", shape, "non-negative"))

    def beta(self, a: Any, b: Any, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """Beta with mean ``a / (a + b)``."""
        return self._sample("beta", size, dtype, out, ("a", a, "positive"), ("b", b, "positive"))

    def dirichlet(self, alpha: Any, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """Dirichlet, of shape ``(*size, K)``. `alpha` is ``(K,)``, or ``(..., K)`` row by row."""
        real = as_real(dtype, out)
        given = Parameter("alpha", alpha, "concentration", real)
        if not given.shape or not given.shape[-1]:
            raise ValueError(
                f"alpha must be a vector of concentrations, not of shape {given.shape}"
            )
        given.scalar = None
        asked = None if size is None else (*as_shape(size), given.shape[-1])
        shape = result_shape([given.shape], asked, out)
        if shape[-1] != given.shape[-1]:
            raise ValueError(f"out has rows of {shape[-1]}, and alpha of {given.shape[-1]}")

        def explain(_: int) -> Exception:
            values = call.to_host(given.array)
            where = at(first_true(~values.astype(real).any(axis=-1)))
            return ValueError(f"alpha is all 0{where}. Make one concentration positive.")

        with self._call(given.array, out) as call:
            result, view = call.result(shape, real, out)
            if result.size:
                verdict = fill(call, self._bits, "loggamma", view, shape, real, [given], out)
                call.judge(*to_proportions(call, view, shape, real), explain)
                judge(call, verdict, [given])
        return result

    def sorted_uniform(self, size: Size = None, dtype: Real = None, out: Any = None) -> Any:
        """Uniforms on [0, 1), sorted along the last axis, in linear time."""
        real, shape = as_real(dtype, out), result_shape([], size, out)
        with self._call(out) as call:
            result, view = call.result(shape, real, out)
            if result.size:
                fill_sorted(call, self._bits, view, shape, real)
        return result

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Size = None,
        dtype: DTypeLike | None = None,
        endpoint: bool = False,
        out: Any = None,
    ) -> Any:
        """Exactly uniform on [low, high), or on [0, low) without `high`. int64 by default."""
        chosen = np.dtype(getattr(out, "dtype", np.int64) if dtype is None else dtype)
        low, high = (0, low) if high is None else (low, high)
        bounds = Bounds(low, high, chosen, as_flag(endpoint, "endpoint"))
        shape = result_shape([each.shape for each in bounds.parameters], size, out)
        with self._call(*bounds.given, out) as call:
            result, view = call.result(shape, chosen, out)
            if result.size:
                bounds.check_before(call)
                sample = (view, shape, chosen, bounds.parameters, out, bounds.arguments)
                verdict = fill(call, self._bits, "integers", *sample)
                if verdict is not None:
                    call.judge(verdict, 1, lambda _: bounds.explain(call))
        return result

    def _call(self, *arrays: object) -> Call:
        return Call(*arrays, generator_queue=self._bits._queue, on_device=True)

    def _sample(
        self, distribution: str, size: Size, dtype: Real, out: Any, *given: tuple[str, Any, str]
    ) -> Any:
        real = as_real(dtype, out)
        parameters = [Parameter(*each, real) for each in given]
        for parameter in parameters:
            fault = (
                None if parameter.scalar is None else parameter.fault(np.asarray(parameter.array))
            )
            if fault:
                raise fault
        shape = result_shape([each.shape for each in parameters], size, out)
        with self._call(*(each.array for each in parameters), out) as call:
            result, view = call.result(shape, real, out)
            if result.size:
                verdict = fill(call, self._bits, distribution, view, shape, real, parameters, out)
                judge(call, verdict, parameters)
        return result


def default_rng(seed: Any = None, *, queue: cl.CommandQueue | None = None) -> Generator:
    """A `Generator` on `Philox`. A generator of this package is returned as it is.

    >>> clr.random.default_rng(1).integers(6, size=1000).get().max()
    np.int64(5)
    """
    if isinstance(seed, Generator):
        return seed
    return Generator(seed if isinstance(seed, BitGenerator) else Philox(seed, queue=queue))


def bits_for(rng: Seed) -> BitGenerator:
    """The bit generator behind an `rng` argument."""
    return default_rng(rng)._bits
