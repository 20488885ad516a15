"""The stochastic volatility model, and the estimation of its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, overload

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._runtime.arguments import ArrayInput, Floats, as_count, as_flag, as_float, at, first_true
from ..._runtime.arrays import FLOAT64
from ...random import BitGenerator, Generator, default_rng
from ...random._generator import Seed
from .._filtering.filter import ParticleFilter
from .._models.data import Inputs, Parameters, Values
from .._models.model import Model
from .._models.panel import Panel, UnitInputs
from .._models.series import Origin, read_future, read_series
from .._models.timed import Data, Observations

_NAMES = ("alpha", "beta", "sigma")
_LOG_LIKELIHOOD = """
    const real log_variance = x[0] + 2 * log(beta);
    return -0.5 * (1.8378770664093453 + log_variance + y[0] * y[0] * exp(-log_variance));"""
_STATISTICS = """
    s[0] += previous[0] * previous[0];
    s[1] += x[0] * x[0];
    s[2] += previous[0] * x[0];
    if (!missing) s[3] += y[0] * y[0] * exp(-x[0]);"""


def _parameter(name: str) -> property:
    return property(
        lambda self: self.parameters[name],
        lambda self, x: self.update(**{name: x}),
        doc=f"The parameter {name}, to read or to set.",
    )


class StochasticVolatility(Model):
    """``x[t] ~ N(alpha x[t-1], sigma^2)`` and ``y[t] ~ N(0, beta^2 exp(x[t]))``.

    Args:
        alpha: The persistence of the log variance.
        beta: The scale of the observations, which is positive.
        sigma: The standard deviation of the log variance's steps.
        stationary: Whether ``x[0]`` has the variance ``sigma^2 / (1 - alpha^2)``, not ``sigma^2``.
        statistics: Whether paths carry the sums of ``x[t-1]^2``, ``x[t]^2``, ``x[t-1] x[t]`` and
            ``y[t]^2 exp(-x[t])``, and then ``x[0]^2`` if stationary.

    Raises:
        ValueError: A parameter is out of range.
    """

    __module__ = "clresample.smc"
    alpha, beta, sigma = map(_parameter, _NAMES)

    def __init__(
        self,
        alpha: float = 0.975,
        beta: float = 0.63,
        sigma: float = 0.16,
        stationary: bool = False,
        *,
        statistics: bool = False,
    ) -> None:
        self._stationary = as_flag(stationary, "stationary")
        widening = " * exp(-0.5 * log(1 - alpha * alpha))" * self._stationary
        first = "\n    if (t == 0) s[4] = x[0] * x[0];" * self._stationary
        super().__init__(
            f"x[0] = sigma{widening} * normal();",
            "x[0] = alpha * previous[0] + sigma * normal();",
            _LOG_LIKELIHOOD,
            {name: as_float(x, name) for name, x in zip(_NAMES, (alpha, beta, sigma), strict=True)},
            observe="y[0] = beta * exp(0.5 * x[0]) * normal();",
            log_transition="return log_normal(x[0], alpha * previous[0], sigma);",
            statistics=_STATISTICS + first if statistics else None,
            n_statistics=(4 + self._stationary) * as_flag(statistics, "statistics"),
        )
        self._check(self._values)

    def _upgrade(self) -> None:
        alpha, beta, sigma = (self.parameters[name] for name in _NAMES)
        statistics = self._description.n_statistics > 0
        stationary = self._stationary
        StochasticVolatility.__init__(self, alpha, beta, sigma, stationary, statistics=statistics)

    def _check(self, values: Values) -> None:
        alpha, beta, sigma = (values[name] for name in _NAMES)
        valid = (beta > 0) & (sigma >= 0) & np.isfinite(alpha + beta + sigma)
        stable = abs(alpha) < 1 if self._stationary else True
        if np.count_nonzero(~(valid & stable)):
            index = first_true(np.asarray(~(valid & stable)))
            a, b, s = (x[index] for x in np.broadcast_arrays(alpha, beta, sigma))
            shown = f"alpha, beta and sigma are {a}, {b} and {s}{at(index)}"
            if np.asarray(valid)[index]:
                raise ValueError(f"{shown}, and a stationary model needs alpha within (-1, 1).")
            raise ValueError(f"{shown}. All must be finite, beta positive, and sigma at least 0.")

    # fmt: off
    @overload
    def simulate(
        self, steps: int | Data, rng: Seed = None, *, size: int | None = None,
        inputs: Inputs | None = None, dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None, parameters: Parameters | None = None,
        initial: ArrayInput | Parameters | None = None, t: int = 0,
    ) -> tuple[Floats, Floats]: ...
    @overload
    def simulate(
        self, steps: Panel, rng: Seed = None, *, size: int | None = None,
        inputs: UnitInputs | None = None, dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None, parameters: Parameters | None = None,
        initial: ArrayInput | UnitInputs | None = None, t: int = 0,
    ) -> Mapping[Any, tuple[Floats, Floats]]: ...
    # fmt: on
    def simulate(
        self,
        steps: int | Data | Panel,
        rng: Seed = None,
        *,
        size: int | None = None,
        inputs: UnitInputs | None = None,
        dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None,
        parameters: Parameters | None = None,
        initial: ArrayInput | UnitInputs | None = None,
        t: int = 0,
    ) -> object:
        """Draw states and observations. Unlike `Model.simulate`, they have no last axis.

        One path from a seed or a NumPy generator is drawn by NumPy, in float64.

        Args:
            steps: The length of a path, a `Data` that has its times, or a `Panel`.
            rng: As in `resample`.
            size: The number of independent paths, which adds a leading axis.
            inputs: None, since the model has none.
            dtype: float32 or float64.
            queue: The queue to use if the generator has none.
            parameters: As in `Model.simulate`.
            initial: Likewise, with a last axis of length 1.
            t: Likewise.

        Returns:
            States and observations, each ``(steps,)``. For a panel, a dict of those by unit.
        """
        options: dict[str, Any] = {"size": size, "inputs": inputs, "dtype": dtype, "queue": queue}
        options |= {"parameters": parameters, "initial": initial}
        if isinstance(steps, Panel):
            return super().simulate(steps, rng, t=t, **options)
        has_options = any(x is not None for x in options.values())
        if isinstance(rng, Generator | BitGenerator) or t or has_options:
            states, observations = super().simulate(steps, rng, t=t, **options)
            assert observations is not None
            return states[..., 0], observations[..., 0]
        if isinstance(steps, Data):
            future = read_future(self._description, steps, None, FLOAT64, False, Origin())
            steps = future.y.shape[1]
        shocks, noise = np.random.default_rng(rng).standard_normal((2, as_count(steps, "steps")))
        alpha, x = self.alpha, self.sigma * shocks
        x[:1] /= math.sqrt(1 - alpha**2) if self._stationary else 1
        for t in range(1, steps):
            x[t] += alpha * x[t - 1]
        return x, self.beta * np.exp(x / 2) * noise

    def em(
        self,
        observations: Observations,
        n_particles: int,
        iterations: int = 100,
        *,
        rng: Seed = None,
        **options: Any,
    ) -> NDArray[np.float64]:
        """Estimate the parameters by SMC-EM, starting from the model's own, which do not change.

        Args:
            observations: ``(T,)``, as for a filter.
            n_particles: How many particles each iteration's filter has.
            iterations: How many there are.
            rng: As in `resample`.
            options: Further arguments of the `ParticleFilter`.

        Returns:
            ``(alpha, beta, sigma)`` at the start and after each iteration, as rows.

        Raises:
            ValueError: The series is too short or all zero, or sigma is 0.
        """
        path = [[self.parameters[name] for name in _NAMES]]
        model = StochasticVolatility(*path[0], stationary=self._stationary, statistics=True)  # type: ignore[misc]
        series = read_series(self._description, observations, None, FLOAT64, False).y[0]
        observed = int(np.count_nonzero(~np.isnan(series)))
        if len(series) < 2 or not np.nansum(abs(series)) or not self.sigma:
            raise ValueError(
                "EM needs two steps or more, an observation that is not 0, and sigma > 0."
            )
        particles = ParticleFilter(model, n_particles, rng=default_rng(rng), **options)
        for _ in range(as_count(iterations, "iterations")):
            path.append(_maximise(particles.run(series).statistics[-1], len(series), observed))
            model.update(**dict(zip(_NAMES, path[-1], strict=True)))
        return np.array(path)


def _maximise(sums: NDArray[Any], steps: int, observed: int) -> list[float]:
    """Return the alpha, beta and sigma of EM's M-step, from the smoothed sums of the statistics.

    Of the `steps`, `observed` have an observation.
    """
    before, squares, products, scaled = sums[:4]
    if len(sums) == 4:
        alpha = products / before
    else:
        # The stationary start adds log(1 - alpha^2) / 2, which makes the condition a cubic.
        before -= sums[4]
        cubic = (1 - steps) * before, (steps - 2) * products, squares + steps * before
        roots = np.roots([*cubic, -steps * products])
        alpha = roots[abs(roots).argmin()].real
    residual = squares - 2 * alpha * products + alpha**2 * before
    return [float(alpha), math.sqrt(scaled / observed), math.sqrt(max(residual, 0) / steps)]
