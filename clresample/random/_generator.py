"""Distributions, on top of a bit generator."""

from __future__ import annotations

import math
from typing import Any, TypeAlias, cast

import pyopencl as cl
from numpy.typing import DTypeLike

from .._runtime.arguments import ArrayInput, DeviceOut, Size, as_flag, as_shape, at, first_true
from .._runtime.arrays import INT64
from .._runtime.call import Call
from ._bits import BitGenerator, Entropy
from ._counts import check_dtype, fill_counts, read_parameters
from ._engine import Engine, as_seed
from ._integers import Bounds
from ._parameters import Parameter, result_shape
from ._philox import Philox, PhiloxEngine
from ._sampling import as_real, check_parameters, dtype_of, fill, fill_sorted, to_proportions
from ._xorwow import XORWOW

Seed: TypeAlias = "Entropy | Generator | BitGenerator"
"""What `rng` may be: None, a seed, a NumPy generator, or a generator of this package."""


class Generator:
    """Draws variates on the device, with the arguments of `numpy.random.Generator`.

    The parameters of a distribution are scalars, NumPy arrays or device arrays, and broadcast.
    Every method also takes `size`, the shape of the result; `dtype`, which is float32 by default;
    and `out`, an array on the device or the host to fill. It returns `out`, or else a new device
    array. It raises a ValueError for a parameter that is out of range, NaN or infinite.

    Args:
        bit_generator: A `Philox` or an `XORWOW`, which advances with each call.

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
        """The source of the random words."""
        return self._bits

    def __repr__(self) -> str:
        return f"Generator({self._bits!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Generator, (self._bits,)

    def spawn(self, n: int) -> list[Generator]:
        """Return a list of `n` independent generators."""
        return [Generator(child) for child in self._bits.spawn(n)]

    def random(
        self, size: Size = None, dtype: DTypeLike | None = None, out: DeviceOut | None = None
    ) -> DeviceOut:
        """Draw uniformly from [0, 1)."""
        return self._sample("random", size, dtype, out)

    def standard_normal(
        self, size: Size = None, dtype: DTypeLike | None = None, out: DeviceOut | None = None
    ) -> DeviceOut:
        """Draw normal variates with mean 0 and standard deviation 1."""
        return self.normal(0.0, 1.0, size, dtype, out)

    def normal(
        self,
        loc: ArrayInput = 0.0,
        scale: ArrayInput = 1.0,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw normal variates with mean `loc` and standard deviation `scale`."""
        parameters = ("loc", loc, "finite"), ("scale", scale, "non-negative")
        return self._sample("normal", size, dtype, out, *parameters)

    def standard_exponential(
        self,
        size: Size = None,
        dtype: DTypeLike | None = None,
        method: str = "inv",
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw exponential variates with mean 1. Either `method` of NumPy's gives the same."""
        if method not in ("inv", "zig"):
            raise ValueError(f"method must be 'inv' or 'zig', not {method!r}")
        return self._sample("exponential", size, dtype, out)

    def standard_gamma(
        self,
        shape: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw gamma variates with scale 1. A `shape` of 0 gives 0."""
        return self.gamma(shape, 1.0, size, dtype, out)

    def gamma(
        self,
        shape: ArrayInput,
        scale: ArrayInput = 1.0,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw gamma variates with mean ``shape * scale``. For tiny shapes, see `loggamma`."""
        parameters = ("shape", shape, "non-negative"), ("scale", scale, "non-negative")
        return self._sample("gamma", size, dtype, out, *parameters)

    def loggamma(
        self,
        shape: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw logarithms of standard gamma variates, which do not underflow at a small `shape`."""
        return self._sample("loggamma", size, dtype, out, ("shape", shape, "non-negative"))

    def beta(
        self,
        a: ArrayInput,
        b: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw beta variates with mean ``a / (a + b)``."""
        return self._sample("beta", size, dtype, out, ("a", a, "positive"), ("b", b, "positive"))

    def dirichlet(
        self,
        alpha: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw Dirichlet vectors ``(*size, K)``. `alpha` is ``(K,)``, or ``(..., K)`` by row."""
        real = as_real(dtype, out)
        given = Parameter.read("alpha", alpha, "concentration", real)
        if not given.shape or not given.shape[-1]:
            raise ValueError(
                f"alpha must be a vector of concentrations, not of shape {given.shape}"
            )
        asked = None if size is None else (*as_shape(size), given.shape[-1])
        shape = result_shape([given.shape], asked, out)
        if shape[-1] != given.shape[-1]:
            raise ValueError(f"out has rows of {shape[-1]}, and alpha of {given.shape[-1]}")

        def explain(_: int) -> Exception:
            assert given.array is not None
            values = call.to_host(given.array)
            where = at(first_true(~values.astype(real).any(axis=-1)))
            return ValueError(f"alpha is all 0{where}. Make one concentration positive.")

        with self._call(given.array, out) as call:
            result, view = call.result(shape, real, out)
            if math.prod(shape):
                status = fill(call, self._bits._engine, "loggamma", view, shape, [given], out)
                check_parameters(call, status, [given])
                call.check(*to_proportions(call, view, shape), explain)
        return cast(DeviceOut, result)

    def sorted_uniform(
        self, size: Size = None, dtype: DTypeLike | None = None, out: DeviceOut | None = None
    ) -> DeviceOut:
        """Draw uniforms on [0, 1), sorted along the last axis, in linear time."""
        real, shape = as_real(dtype, out), result_shape([], size, out)
        with self._call(out) as call:
            result, view = call.result(shape, real, out)
            if math.prod(shape):
                fill_sorted(call, self._bits._engine, view, shape)
        return cast(DeviceOut, result)

    def integers(
        self,
        low: ArrayInput,
        high: ArrayInput | None = None,
        size: Size = None,
        dtype: DTypeLike | None = None,
        endpoint: bool = False,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw integers uniformly from [low, high), with no modulo bias. They are int64 by default.

        Without `high` the range is [0, low), and with `endpoint` it includes its upper end.
        """
        chosen = dtype_of(dtype, out, INT64)
        low, high = (0, low) if high is None else (low, high)
        bounds = Bounds(low, high, chosen, as_flag(endpoint, "endpoint"))
        shape = result_shape([each.shape for each in bounds.parameters], size, out)
        with self._call(*bounds.given, out) as call:
            result, view = call.result(shape, chosen, out)
            if math.prod(shape):
                bounds.check_before(call)
                engine, limits = self._bits._engine, bounds.limits
                status = fill(call, engine, "integers", view, shape, bounds.parameters, out, limits)
                if status is not None:
                    call.check(status, 1, lambda _: bounds.explain(call))
        return cast(DeviceOut, result)

    def poisson(
        self,
        lam: ArrayInput = 1.0,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw Poisson counts with mean `lam`. They are int64 by default, or int32."""
        return self._count("poisson", size, dtype, out, lam)

    def binomial(
        self,
        n: ArrayInput,
        p: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw the successes in `n` trials of chance `p`. They are int64 by default, or int32."""
        return self._count("binomial", size, dtype, out, n, p)

    def negative_binomial(
        self,
        n: ArrayInput,
        p: ArrayInput,
        size: Size = None,
        dtype: DTypeLike | None = None,
        out: DeviceOut | None = None,
    ) -> DeviceOut:
        """Draw the failures before `n` successes of chance `p`. `n` need not be whole."""
        return self._count("negative_binomial", size, dtype, out, n, p)

    def _count(
        self,
        distribution: str,
        size: Size,
        dtype: DTypeLike | None,
        out: DeviceOut | None,
        *given: object,
    ) -> DeviceOut:
        """Draw from a distribution of counts, with its parameters in NumPy's order."""
        chosen, arrays = dtype_of(dtype, out, INT64), read_parameters(distribution, given)
        check_dtype(chosen)
        shape = result_shape([tuple(each.shape) for each in arrays.values()], size, out)
        with self._call(*arrays.values(), out) as call:
            result, view = call.result(shape, chosen, out)
            if math.prod(shape):
                fill_counts(call, self._bits._engine, distribution, arrays, view, shape, out)
        return cast(DeviceOut, result)

    def _call(self, *arrays: object) -> Call:
        """Begin a `Call` on the generator's queue, with its result on the device."""
        return Call(*arrays, generator_queue=self._bits._engine.queue, on_device=True)

    def _sample(
        self,
        distribution: str,
        size: Size,
        dtype: DTypeLike | None,
        out: DeviceOut | None,
        *given: tuple[str, object, str],
    ) -> DeviceOut:
        """Draw from a continuous distribution. Each parameter is given as (name, value, rule)."""
        real = as_real(dtype, out)
        parameters = [Parameter.read(*each, real) for each in given]
        shape = result_shape([each.shape for each in parameters], size, out)
        with self._call(*(each.array for each in parameters), out) as call:
            result, view = call.result(shape, real, out)
            if math.prod(shape):
                status = fill(call, self._bits._engine, distribution, view, shape, parameters, out)
                check_parameters(call, status, parameters)
        return cast(DeviceOut, result)


def default_rng(seed: Seed = None, *, queue: cl.CommandQueue | None = None) -> Generator:
    """Make a `Generator` on `Philox`.

    Args:
        seed: As in `Philox`. A generator of this package is used as it is.
        queue: The queue for a new generator's calls. Without one, each call finds its own.

    Returns:
        The generator.

    >>> int(clr.random.default_rng(1).integers(6, size=1000).get().max())
    5
    """
    if isinstance(seed, Generator):
        return seed
    return Generator(seed if isinstance(seed, BitGenerator) else Philox(seed, queue=queue))


def engine_for(rng: Seed) -> Engine:
    """Return the engine behind an `rng` argument."""
    if isinstance(rng, Generator):
        return rng._bits._engine
    return rng._engine if isinstance(rng, BitGenerator) else PhiloxEngine(as_seed(rng))


def saved_engine(engine: Engine) -> BitGenerator:
    """Return a copy of the engine as a bit generator, whose pickle is a stored format."""
    kind = Philox if isinstance(engine, PhiloxEngine) else XORWOW
    bits = kind.__new__(kind)
    bits._engine = engine.copy()
    return bits
