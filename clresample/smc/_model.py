"""A state-space model: its snippets, and the parameters and observations that they read."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.arguments import as_count, as_flag, as_numbers, first_true
from .._runtime.arrays import download
from . import _snippets

_MOST_COLUMNS = 4096  # a particle lives in a work-item's private memory


def on_host(value: object, name: str, gaps: bool = False) -> NDArray[np.float64]:
    array = as_numbers(value, name, gaps)
    return np.array(download(array) if isinstance(array, Array) else array, np.float64)


class Model:
    """A state-space model, in snippets of OpenCL C. docs/filters.md says what they see and call.

    Args:
        initial: Sets the state ``x`` at time 0.
        transition: Sets ``x`` from ``previous``, of which it starts as a copy.
        log_likelihood: Returns the log density of the observation ``y`` given ``x``.
        parameters: Numbers and arrays, which the snippets read by name.
        n_states, n_observed: The lengths of ``x`` and ``y``.
        proposal, initial_proposal: Each sets ``x`` in view of ``y``, in place of `transition` or
            `initial`, and returns the log of the model's density of ``x`` over its own.
        statistics, n_statistics: Adds to the sums ``s`` that each particle carries along its path.
        preamble: Functions and macros for the snippets.
        partial: Whether the snippets take observations that are NaN in part. Otherwise those are
            missing as a whole.

    >>> walk = clr.smc.Model(
    ...     initial="x[0] = normal();",
    ...     transition="x[0] += sigma * normal();",
    ...     log_likelihood="return log_normal(y[0], x[0], 1);",
    ...     parameters={"sigma": 0.5},
    ... )
    >>> round(clr.smc.ParticleFilter(walk, 10**5, rng=1).run([1.0, 2.0]).log_likelihood, 1)
    -3.4
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        initial: str,
        transition: str,
        log_likelihood: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        n_states: int = 1,
        n_observed: int = 1,
        proposal: str | None = None,
        initial_proposal: str | None = None,
        statistics: str | None = None,
        n_statistics: int = 0,
        preamble: str | None = None,
        partial: bool = False,
    ) -> None:
        lengths = {
            "x": as_count(n_states, "n_states", _MOST_COLUMNS),
            "y": as_count(n_observed, "n_observed", 2**24),
            "s": as_count(n_statistics, "n_statistics", _MOST_COLUMNS),
        }
        if not lengths["x"] or not lengths["y"]:
            raise ValueError("n_states and n_observed must be at least 1")
        if (statistics is None) != (lengths["s"] == 0):
            raise ValueError("Pass both statistics and n_statistics, the length of s, or neither.")
        self._n_observed, self._partial = lengths["y"], as_flag(partial, "partial")
        self._values = {name: _value(name, each) for name, each in dict(parameters or {}).items()}
        places, end = [], self._n_observed
        for name, value in self._values.items():
            places.append((name, end, value.ndim == 0))
            end += value.size
        arrays = {name: value.size for name, value in self._values.items() if value.ndim}
        arrays.update(x=lengths["x"], previous=lengths["x"], y=lengths["y"])
        required = {"initial": initial, "transition": transition, "log_likelihood": log_likelihood}
        optional = {"proposal": proposal, "initial_proposal": initial_proposal}
        texts = {**required, **{name: text for name, text in optional.items() if text is not None}}
        snippets = [(name, _snippets.checked(name, text, arrays)) for name, text in texts.items()]
        if statistics is not None:
            seen = {**arrays, "s": lengths["s"]}
            snippets.append(("statistics", _snippets.checked("statistics", statistics, seen)))
        if preamble is not None:
            snippets.append(("preamble", _snippets.checked("preamble", preamble, {})))
        self._source = _snippets.Source(tuple(snippets), lengths["x"], lengths["s"], tuple(places))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for value in *self._values.values(), *state.get("_given", {}).values():
            value.flags.writeable = False

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The values now, as floats and read-only arrays. `update` changes them."""
        return MappingProxyType({k: v if v.ndim else float(v) for k, v in self._values.items()})

    def update(self, /, **parameters: Any) -> None:
        """Change parameters, from each filter's next step on. Nothing is compiled again."""
        values = dict(self._values)
        for name, given in parameters.items():
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
            values[name] = _value(name, given)
            if values[name].shape != self._values[name].shape:
                raise ValueError(
                    f"{name} has shape {self._values[name].shape}, not {values[name].shape}. "
                    "Make a new model to change a shape."
                )
        self._check(values)
        self._values = values

    def _check(self, values: Mapping[str, NDArray[np.float64]]) -> None:
        """Refuse values that the model makes no sense of."""

    def _observations(self, given: Any, dtype: np.dtype[Any], first: int) -> NDArray[Any]:
        """A series from time `first` on, with a row for each step."""
        series, width = on_host(given, "observations", gaps=True), self._n_observed
        if series.ndim == 1 and width == 1:
            series = series[:, None]
        if series.ndim != 2 or series.shape[1] != width or not len(series):
            raise ValueError(
                f"The model observes {width} number{'s' * (width > 1)} a step, so observations "
                f"must have shape (T, {width}) with T at least 1, not {series.shape}."
            )
        huge = abs(series) > np.finfo(dtype).max
        if huge.any():
            index = first_true(huge)
            raise ValueError(
                f"The observation at time step {first + index[0]} is {series[index]}, and must be "
                f"finite in {dtype}. Pass NaN for a missing one."
            )
        if not self._partial:
            series[np.isnan(series).any(axis=1)] = np.nan
        return series.astype(dtype)

    def _packed(self, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The parameters, as they follow an observation in a step's inputs."""
        flat = np.concatenate([np.empty(0), *(value.ravel() for value in self._values.values())])
        if np.any(np.isfinite(flat) & (abs(flat) > np.finfo(dtype).max)):
            raise ValueError(f"A parameter is too large for {dtype}. Pass dtype=np.float64.")
        return flat.astype(dtype)


def _value(name: str, given: Any) -> NDArray[np.float64]:
    _snippets.check_name(name)
    value = on_host(given, name)
    if np.isnan(value).any():
        raise ValueError(f"The parameter {name} has a NaN. Give it numbers.")
    value.flags.writeable = False
    return value
