"""The stochastic volatility model, and the estimation of its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import as_count, as_flag, as_float
from ..random import default_rng
from ..random._generator import Seed
from ._filter import ParticleFilter
from ._model import Model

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
    return property(lambda self: self.parameters[name], lambda self, x: self.update(**{name: x}))


class StochasticVolatility(Model):
    """``x[t] ~ N(alpha x[t-1], sigma^2)`` and ``y[t] ~ N(0, beta^2 exp(x[t]))``.

    ``x[0]`` has variance ``sigma^2``, or ``sigma^2 / (1 - alpha^2)`` if `stationary`. With
    `statistics`, paths carry the sums of ``x[t-1]^2``, ``x[t]^2``, ``x[t-1] x[t]`` and
    ``y[t]^2 exp(-x[t])``, and then ``x[0]^2`` if stationary.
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
            statistics=_STATISTICS + first if statistics else None,
            n_statistics=(4 + self._stationary) * as_flag(statistics, "statistics"),
        )
        self._check(self._values)

    def _check(self, values: Mapping[str, NDArray[np.float64]]) -> None:
        alpha, beta, sigma = (float(values[name]) for name in _NAMES)
        if not (0 < beta < math.inf and 0 <= sigma < math.inf and math.isfinite(alpha)):
            raise ValueError(
                f"alpha, beta and sigma are {alpha}, {beta} and {sigma}. All must be finite, beta "
                "positive, and sigma at least 0."
            )
        if self._stationary and not abs(alpha) < 1:
            raise ValueError(f"alpha is {alpha}, and a stationary model needs it within (-1, 1).")

    def simulate(self, steps: int, rng: Any = None) -> tuple[NDArray[Any], NDArray[Any]]:
        """States and observations, each ``(steps,)``. `rng` is a seed or a NumPy generator."""
        shocks, noise = np.random.default_rng(rng).standard_normal((2, as_count(steps, "steps")))
        alpha, x = self.alpha, self.sigma * shocks
        x[:1] /= math.sqrt(1 - alpha**2) if self._stationary else 1
        for t in range(1, steps):
            x[t] += alpha * x[t - 1]
        return x, self.beta * np.exp(x / 2) * noise

    def em(
        self,
        observations: Any,
        n_particles: int,
        iterations: int = 100,
        *,
        rng: Seed = None,
        **options: Any,
    ) -> NDArray[np.float64]:
        """Estimate the parameters by SMC-EM, starting from the model's own, which do not change.

        Returns ``(alpha, beta, sigma)`` at the start and after each iteration, as rows. `options`
        go to the `ParticleFilter`.
        """
        path = [[self.parameters[name] for name in _NAMES]]
        model = StochasticVolatility(*path[0], stationary=self._stationary, statistics=True)  # type: ignore[misc]
        series = self._observations(observations, np.dtype(np.float64), 0)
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
