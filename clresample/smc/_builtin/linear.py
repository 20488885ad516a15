"""The linear Gaussian model, whose exact answer is the Kalman filter's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import ArrayInput, as_flag
from .._compiler.description import Description
from .._models.data import Values, as_host_array, require_one_length
from .._models.model import Model

_DRAW = """
    real z[{d}];
    for (int i = 0; i < {d}; i++) z[i] = normal();
    for (int i = 0; i < {d}; i++) {{
        real sum = {start};
        for (int j = 0; j < {d}; j++) sum += {term};
        x[i] = sum;
    }}"""
_LOG_LIKELIHOOD = """
    real residual[{m}], squares = 0;
    for (int i = 0; i < {m}; i++) {{
        residual[i] = y[i];
        for (int j = 0; j < {d}; j++) residual[i] -= H[i * {d} + j] * x[j];
    }}
    for (int i = 0; i < {m}; i++) {{
        real z = 0;
        for (int j = 0; j < {m}; j++) z += whitener[i * {m} + j] * residual[j];
        squares += z * z;
    }}
    return log_peak - 0.5 * squares;"""
# The L D L' factors of R, with the rows and columns of missing entries replaced by the identity's.
_PARTIAL_LOG_LIKELIHOOD = """
    real residual[{m}], lower[{m} * {m}], pivot[{m}], sum = 0;
    for (int i = 0; i < {m}; i++) {{
        const bool seen = y[i] == y[i];
        real gap = y[i], variance = R[i * {m} + i];
        for (int j = 0; j < {d}; j++) gap -= H[i * {d} + j] * x[j];
        for (int j = 0; j < {m}; j++) if (j < i) {{
            real entry = seen && y[j] == y[j] ? R[i * {m} + j] : 0;
            for (int k = 0; k < {m}; k++) if (k < j)
                entry -= lower[i * {m} + k] * lower[j * {m} + k] * pivot[k];
            lower[i * {m} + j] = entry / pivot[j];
            variance -= lower[i * {m} + j] * entry;
            gap -= lower[i * {m} + j] * residual[j];
        }}
        residual[i] = seen ? gap : 0;
        pivot[i] = seen ? variance : 1;
        if (seen) sum += gap * gap / variance + log(variance) + 1.8378770664093453;
    }}
    return -0.5 * sum;"""
_LOG_TRANSITION = """
    real gap[{d}], squares = 0;
    for (int i = 0; i < {d}; i++) {{
        gap[i] = x[i];
        for (int j = 0; j < {d}; j++) gap[i] -= F[i * {d} + j] * previous[j];
    }}
    for (int i = 0; i < {d}; i++) {{
        real z = 0;
        for (int j = 0; j < {d}; j++) z += step_whitener[i * {d} + j] * gap[j];
        squares += z * z;
    }}
    return step_peak - 0.5 * squares;"""
_OBSERVE = """
    real z[{m}];
    for (int i = 0; i < {m}; i++) z[i] = normal();
    for (int i = 0; i < {m}; i++) {{
        real sum = 0;
        for (int j = 0; j < {d}; j++) sum += H[i * {d} + j] * x[j];
        for (int j = 0; j < {m}; j++) sum += noise_root[i * {m} + j] * z[j];
        y[i] = sum;
    }}"""
# These work out in a snippet what `_derived` does on the host, from the covariance `cov`.
_ROOT = """
    real {root}[{n} * {n}] = {{0}};
    for (int i = 0; i < {n}; i++) for (int j = 0; j <= i; j++) {{
        real rest = {cov}[i * {n} + j], pivot = {root}[j * {n} + j];
        for (int k = 0; k < j; k++) rest -= {root}[i * {n} + k] * {root}[j * {n} + k];
        {root}[i * {n} + j] = i == j ? sqrt(rest) : pivot == 0 ? 0 : rest / pivot;
    }}"""
_WHITENER = """
    real whitener[{n} * {n}] = {{0}}, log_peak = -0.9189385332046727 * {n};
    for (int i = 0; i < {n}; i++) {{
        log_peak -= log(noise_root[i * {n} + i]);
        for (int j = 0; j <= i; j++) {{
            real rest = i == j;
            for (int k = j; k < i; k++) rest -= noise_root[i * {n} + k] * whitener[k * {n} + j];
            whitener[i * {n} + j] = rest / noise_root[i * {n} + i];
        }}
    }}"""
# The snippet that reads each parameter, of those that a filter runs.
_READERS = {
    **dict.fromkeys(["mean", "cov"], "initial"),
    **dict.fromkeys(["F", "Q"], "transition"),
    **dict.fromkeys(["H", "R"], "log_likelihood"),
}
_ROOTS = {"Q": "step_root", "cov": "first_root", "R": "noise_root"}


class LinearGaussian(Model):
    """``x[0] ~ N(mean, cov)``, ``x[t] ~ N(F x[t-1], Q)`` and ``y[t] ~ N(H x[t], R)``.

    A number stands for that multiple of the identity, or for `mean` in every place.

    Args:
        F: The transition matrix.
        Q: The covariance of the state's steps.
        H: The observation matrix.
        R: The covariance of the observations, which is not singular.
        mean: That of the first state.
        cov: That of the first state.
        partial: Whether to use the entries that are there when others are NaN.

    Raises:
        ValueError: The shapes do not agree, or a covariance is not one.

    >>> nile = clr.smc.LinearGaussian(F=1, Q=1469.1, H=1, R=15099, mean=1000, cov=1e5)
    >>> round(clr.smc.ParticleFilter(nile, 10**5, rng=1).run([1120, 1160]).log_likelihood, 1)
    -12.9
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        F: ArrayInput,
        Q: ArrayInput,
        H: ArrayInput,
        R: ArrayInput,
        mean: ArrayInput = 0.0,
        cov: ArrayInput = 1.0,
        *,
        partial: bool = False,
    ) -> None:
        named = {"F": F, "Q": Q, "H": H, "R": R, "mean": mean, "cov": cov}
        given = {name: as_host_array(value, name) for name, value in named.items()}
        sized = [value.shape[-1] for name, value in given.items() if value.ndim and name != "R"]
        d = sized[0] if sized else 1
        m = len(np.atleast_2d(given["H"])) if given["H"].ndim else d
        self._shapes = {**dict.fromkeys(named, (d, d)), "H": (m, d), "R": (m, m), "mean": (d,)}
        self._given = self._shaped(given)[0]
        sizes = {"d": d, "m": m}
        step = f"F[i * {d} + j] * previous[j] + step_root[i * {d} + j] * z[j]"
        super().__init__(
            _DRAW.format(**sizes, start="mean[i]", term=f"first_root[i * {d} + j] * z[j]"),
            _DRAW.format(**sizes, start=0, term=step),
            (_PARTIAL_LOG_LIKELIHOOD if partial else _LOG_LIKELIHOOD).format(**sizes),
            _derived(self._given, as_flag(partial, "partial")),
            n_states=d,
            n_observed=m,
            observe=_OBSERVE.format(**sizes),
            log_transition=_LOG_TRANSITION.format(**sizes),
            partial=partial,
        )

    def _upgrade(self) -> None:
        LinearGaussian.__init__(self, **self._given, partial=self._description.partial)

    def _shaped(
        self, given: Mapping[str, object], batch: bool = False, each: bool = False
    ) -> tuple[dict[str, NDArray[np.float64]], dict[str, int]]:
        """Broadcast the given parameters to the model's full vectors and matrices.

        Return them, and the length of each one's batch axis, if it has one. `batch` and `each` are
        as in `Model._resolve_parameters`.
        """
        shaped, lengths = {}, {}
        for name, raw in given.items():
            if name not in self._shapes:
                known = ", ".join(self._shapes)
                raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
            value, shape = as_host_array(raw, name), self._shapes[name]
            if not np.isfinite(value).all():
                raise ValueError(f"{name} has a NaN or an infinity. Give it finite numbers.")
            # A value of one number in a list is a batch of one.
            unbatched = _fits(value.shape, shape) and (value.size > 1 or value.shape in ((), shape))
            leading = value.shape[:1] if each or (batch and not unbatched) else ()
            trailing = value.shape[len(leading) :]
            if not _fits(trailing, shape):
                raise ValueError(f"{name} has shape {value.shape}, and this model needs {shape}.")
            if not trailing:
                unit = np.eye(shape[0], shape[1]) if len(shape) == 2 else np.ones(shape)
                value = np.multiply.outer(value, unit)
            shaped[name] = value.reshape(leading + shape)
            shaped[name].flags.writeable = False
            lengths.update(dict.fromkeys([name] * len(leading), len(shaped[name])))
        return shaped, lengths

    @property
    def parameters(self) -> Mapping[str, Any]:
        """F, Q, H, R, mean and cov, as read-only arrays. `update` changes them."""
        return MappingProxyType(self._given)

    def update(self, /, **parameters: ArrayInput) -> None:
        """Change parameters, from each filter's next step on. Nothing is compiled again.

        Args:
            parameters: New values of F, Q, H, R, mean or cov.

        Raises:
            ValueError: A name is unknown, or a value is not one that the constructor takes.
        """
        given = {**self._given, **self._shaped(parameters)[0]}
        self._values, self._given = _derived(given, self._description.partial), given

    def _resolve_parameters(
        self, changes: Mapping[str, object], batch: bool, each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        if not changes:
            return self._values, {}
        shaped, lengths = self._shaped(changes, batch, each)
        require_one_length(lengths)
        return {**self._values, **_derived(shaped, self._description.partial)}, lengths

    def _read_changes(self, changes: Mapping[str, object]) -> Values:
        self._resolve_parameters(changes, batch=False)  # which checks the covariances
        return self._shaped(changes)[0]

    def _with_particle_parameters(
        self, shapes: Mapping[str, tuple[int, ...]]
    ) -> tuple[Description, dict[str, str]]:
        model, names = self._description, {name: f"clr_{name}" for name in shapes}
        texts = dict(model.snippets)
        for name, shape in shapes.items():
            size, n = math.prod(self._shapes[name]), self._shapes[name][-1]
            diagonal = "1" if name == "mean" else f"k / {n} == k % {n}"
            entry = f"{names[name]}[k]" if shape else f"{diagonal} ? {names[name]} : 0"
            text = f"real {name}[{size}]; for (int k = 0; k < {size}; k++) {name}[k] = {entry};"
            text += _ROOT.format(root=_ROOTS[name], cov=name, n=n) if name in _ROOTS else ""
            text += _WHITENER.format(n=n) if name == "R" else ""
            texts[_READERS[name]] = text + texts[_READERS[name]]
        parameters = (*model.parameters, *((names[name], x) for name, x in shapes.items()))
        return model._replace(snippets=tuple(texts.items()), parameters=parameters), names


def _fits(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a value is a scalar, or has `shape` once leading axes of length 1 are dropped."""
    return not given or (len(given) <= 2 and (1, *given)[-2:] == (1, *shape)[-2:])


def _spectrum(name: str, matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Split a covariance into standard deviations and its correlations' eigendecomposition."""
    sd = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(sd > 0, sd, 1)
    correlations = matrix / (scale[..., :, None] * scale[..., None, :])
    values, vectors = np.linalg.eigh(correlations)
    symmetric = np.allclose(correlations, correlations.swapaxes(-1, -2), atol=1e-6)
    if not symmetric or np.any(values < -1e-6):
        raise ValueError(
            f"{name} is no covariance: it must be symmetric and positive semidefinite."
        )
    return sd, np.maximum(values, 0), vectors


def _root(name: str, matrix: NDArray[Any]) -> NDArray[Any]:
    """Return a square root of a covariance.

    It is built on the symmetric root of the correlations, which does not depend on the signs that
    LAPACK gives the eigenvectors.
    """
    sd, values, vectors = _spectrum(name, matrix)
    scaled = sd[..., None] * (vectors * np.sqrt(values)[..., None, :])
    return np.asarray(scaled @ vectors.swapaxes(-1, -2))


def _derived(given: Values, partial: bool) -> dict[str, NDArray[np.float64]]:
    """Compute the arrays that the kernels read, such as covariance roots, from the parameters."""
    derived = {name: given[name] for name in ("F", "H", "mean") if name in given}
    derived |= {_ROOTS[name]: _root(name, given[name]) for name in ("Q", "cov") if name in given}
    if "Q" in given:
        # A singular step has no density. With -inf for all, a smoother keeps the true ancestors.
        sd, values, _ = _spectrum("Q", given["Q"])
        regular = np.all((values > 1e-12) & (sd > 1e-30), axis=-1)
        invertible = np.where(regular[..., None, None], derived["step_root"], np.eye(sd.shape[-1]))
        derived["step_whitener"], log_peak = _whitened(invertible)
        derived["step_peak"] = np.where(regular, log_peak, -np.inf)
    if "R" in given:
        if np.any(_spectrum("R", given["R"])[1] < 1e-12):
            raise ValueError(
                "R is singular, so observations have no density. Give each some noise."
            )
        noise = derived["noise_root"] = _root("R", given["R"])
        if partial:
            derived["R"] = given["R"]
        else:
            derived["whitener"], derived["log_peak"] = _whitened(noise)
    return derived


def _whitened(root: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the inverse of a covariance's root, and the log density at the mean."""
    log_peak = -np.linalg.slogdet(root)[1] - root.shape[-1] / 2 * np.log(2 * np.pi)
    return np.linalg.inv(root), np.array(log_peak)
