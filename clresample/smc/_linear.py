"""The linear Gaussian model, whose exact answer is the Kalman filter's."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._model import Model, on_host

_DRAW = """
    real z[{d}];
    {unroll} for (int i = 0; i < {d}; i++) z[i] = normal();
    {unroll} for (int i = 0; i < {d}; i++) {{
        real sum = {start};
        {unroll} for (int j = 0; j < {d}; j++) sum += {term};
        x[i] = sum;
    }}"""
_LOG_LIKELIHOOD = """
    real residual[{m}], squares = 0;
    {unroll} for (int i = 0; i < {m}; i++) {{
        residual[i] = y[i];
        {unroll} for (int j = 0; j < {d}; j++) residual[i] -= H[i * {d} + j] * x[j];
    }}
    {unroll} for (int i = 0; i < {m}; i++) {{
        real z = 0;
        {unroll} for (int j = 0; j < {m}; j++) z += whitener[i * {m} + j] * residual[j];
        squares += z * z;
    }}
    return log_peak - 0.5 * squares;"""


class LinearGaussian(Model):
    """``x[0] ~ N(mean, cov)``, ``x[t] ~ N(F x[t-1], Q)`` and ``y[t] ~ N(H x[t], R)``.

    A number stands for that multiple of the identity, or for `mean` in every place.

    >>> nile = clr.smc.LinearGaussian(F=1, Q=1469.1, H=1, R=15099, mean=1000, cov=1e5)
    >>> round(clr.smc.ParticleFilter(nile, 10**5, rng=1).run([1120, 1160]).log_likelihood, 1)
    -12.9
    """

    __module__ = "clresample.smc"

    def __init__(self, F: Any, Q: Any, H: Any, R: Any, mean: Any = 0.0, cov: Any = 1.0) -> None:
        named = {"F": F, "Q": Q, "H": H, "R": R, "mean": mean, "cov": cov}
        given = {name: on_host(value, name) for name, value in named.items()}
        sized = [value.shape[-1] for name, value in given.items() if value.ndim and name != "R"]
        d = sized[0] if sized else 1
        m = len(np.atleast_2d(given["H"])) if given["H"].ndim else d
        self._shapes = {**dict.fromkeys(named, (d, d)), "H": (m, d), "R": (m, m), "mean": (d,)}
        self._given = self._shaped(given)
        sizes = {"d": d, "m": m, "unroll": '_Pragma("unroll")' * (max(d, m) <= 8)}
        step = f"F[i * {d} + j] * previous[j] + step_root[i * {d} + j] * z[j]"
        super().__init__(
            _DRAW.format(**sizes, start="mean[i]", term=f"first_root[i * {d} + j] * z[j]"),
            _DRAW.format(**sizes, start=0, term=step),
            _LOG_LIKELIHOOD.format(**sizes),
            _derived(self._given),
            n_states=d,
            n_observed=m,
        )

    def _shaped(self, given: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
        shaped = {}
        for name, each in given.items():
            if name not in self._shapes:
                known = ", ".join(self._shapes)
                raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
            value, shape = on_host(each, name), self._shapes[name]
            if not np.isfinite(value).all():
                raise ValueError(f"{name} has a NaN or an infinity. Give it finite numbers.")
            if value.ndim == 0:
                value = value * (np.eye(shape[0], shape[1]) if len(shape) == 2 else np.ones(shape))
            if np.atleast_2d(value).shape != (1, *shape)[-2:]:
                raise ValueError(f"{name} has shape {value.shape}, and this model needs {shape}.")
            shaped[name] = value.reshape(shape)
            shaped[name].flags.writeable = False
        return shaped

    @property
    def parameters(self) -> Mapping[str, Any]:
        """F, Q, H, R, mean and cov, as read-only arrays. `update` changes them."""
        return MappingProxyType(self._given)

    def update(self, /, **parameters: Any) -> None:
        """Change parameters, from each filter's next step on. Nothing is compiled again."""
        given = {**self._given, **self._shaped(parameters)}
        self._values, self._given = _derived(given), given


def _spectrum(name: str, matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Standard deviations, and the eigenvalues and vectors of the correlations, free of units."""
    sd = np.sqrt(abs(np.diag(matrix)))
    scale = np.where(sd > 0, sd, 1)
    correlations = matrix / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlations)
    if not np.allclose(correlations, correlations.T, atol=1e-6) or values[0] < -1e-6:
        raise ValueError(
            f"{name} is no covariance: it must be symmetric and positive semidefinite."
        )
    return sd, np.maximum(values, 0), vectors


def _root(name: str, matrix: NDArray[Any]) -> NDArray[Any]:
    """From the symmetric root, which does not depend on the signs that LAPACK gives the vectors."""
    sd, values, vectors = _spectrum(name, matrix)
    return np.asarray(sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T)


def _derived(given: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    if _spectrum("R", given["R"])[1][0] < 1e-12:
        raise ValueError("R is singular, so observations have no density. Give each some noise.")
    noise = _root("R", given["R"])
    return {
        **{name: given[name] for name in ("F", "H", "mean")},
        "step_root": _root("Q", given["Q"]),
        "first_root": _root("cov", given["cov"]),
        "whitener": np.linalg.inv(noise),
        "log_peak": np.array(-np.linalg.slogdet(noise)[1] - len(noise) / 2 * np.log(2 * np.pi)),
    }
