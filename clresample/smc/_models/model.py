"""A state-space model: its snippets, and the parameters that they read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._runtime.arguments import (
    ArrayInput,
    Floats,
    Size,
    as_count,
    as_flag,
    as_shape,
    require_version,
)
from ..._runtime.declarations import C_NAMES
from ...random._generator import Seed
from ...random._sampling import as_real
from .._compiler.c import opencl
from .._compiler.compiled import compile_model
from .._compiler.description import Description
from .data import Inputs, Values, on_host
from .reports import warn
from .simulate import simulate

_MOST_COLUMNS = 4096  # a particle lives in a work-item's private memory
_MOST_SUBSTEPS = 4095  # the counter of the draws has room for so many
_TAKEN = re.compile(r"x|y|s|t|previous|missing|Rng|clr_.*|__.*")
_PICKLE_VERSION = 2  # those of version 1 have no number


class Model:
    """A state-space model, in snippets of OpenCL C. docs/models.md says what they see and call.

    Args:
        initial: Sets the state ``x`` at time 0.
        transition: Sets ``x`` from ``previous``, of which it starts as a copy.
        log_likelihood: Returns the log density of the observation ``y`` given ``x``.
        parameters: Numbers and arrays, which the snippets read by name.
        n_states: The length of ``x``; 1 by default.
        n_observed: The length of ``y``.
        states: Names for ``x[0]``, ``x[1]`` and so on. They set `n_states`.
        inputs: The shape of each value that is given anew for each step, by name.
        substeps: How often `transition` runs in a step.
        observe: Draws an observation ``y`` given ``x``, for `simulate` and forecasts.
        proposal: Sets ``x`` in view of ``y``, in place of `transition`, and returns the log of the
            model's density of ``x`` over its own.
        initial_proposal: The same for `initial`.
        statistics: Adds to the sums ``s`` that each particle carries along its path.
        n_statistics: The length of ``s``.
        preamble: Functions and macros for the snippets.
        partial: Whether the snippets take observations that are NaN in part. Otherwise those are
            missing as a whole.

    Raises:
        ValueError: A name is taken, a parameter has a NaN, or a snippet has a fault that shows
            without compiling it.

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
        parameters: Mapping[str, ArrayInput] | None = None,
        *,
        n_states: int | None = None,
        n_observed: int = 1,
        states: Sequence[str] | None = None,
        inputs: Mapping[str, Size] | None = None,
        substeps: int = 1,
        observe: str | None = None,
        proposal: str | None = None,
        initial_proposal: str | None = None,
        statistics: str | None = None,
        n_statistics: int = 0,
        preamble: str | None = None,
        partial: bool = False,
    ) -> None:
        self._values = {name: _value(name, each) for name, each in dict(parameters or {}).items()}
        required = {"initial": initial, "transition": transition, "log_likelihood": log_likelihood}
        optional = {
            "proposal": proposal,
            "initial_proposal": initial_proposal,
            "statistics": statistics,
            "observe": observe,
            "preamble": preamble,
        }
        texts = {**required, **{name: text for name, text in optional.items() if text is not None}}
        names = (states,) if isinstance(states, str) else () if states is None else tuple(states)
        if inputs is not None and not isinstance(inputs, Mapping):
            raise TypeError("inputs must map each name to its shape, which is () for a number")
        self._description = Description(
            snippets=tuple((name, _as_text(name, text)) for name, text in texts.items()),
            n_states=as_count(
                (len(names) or 1) if n_states is None else n_states, "n_states", _MOST_COLUMNS
            ),
            n_observed=as_count(n_observed, "n_observed", 2**24),
            n_statistics=as_count(n_statistics, "n_statistics", _MOST_COLUMNS),
            parameters=tuple((name, value.shape) for name, value in self._values.items()),
            inputs=tuple((name, as_shape(shape)) for name, shape in (inputs or {}).items()),
            states=names,
            substeps=as_count(substeps, "substeps", _MOST_SUBSTEPS),
            partial=as_flag(partial, "partial"),
        )
        _check(self._description)
        for slip in compile_model(self._description, "float").warnings:
            warn(slip)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "version": _PICKLE_VERSION,
            "_description": self._description._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "version" in state:
            require_version(state, "model", _PICKLE_VERSION)
            vars(self).update(state, _description=Description(**state["_description"]))
            del vars(self)["version"]
        else:
            source = state.pop("_source")
            shapes = tuple((name, value.shape) for name, value in state["_values"].items())
            sizes = source.state, state.pop("_n_observed"), source.statistics
            description = Description(
                source.snippets, *sizes, shapes, partial=state.pop("_partial")
            )
            vars(self).update(state, _description=description)
            self._upgrade()
        for value in self.parameters.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _upgrade(self) -> None:
        """Give a model from a pickle of version 1 what its class has gained since."""

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The values now, as floats and read-only arrays. `update` changes them."""
        return MappingProxyType({k: v if v.ndim else float(v) for k, v in self._values.items()})

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, if they have any."""
        return self._description.states

    @property
    def vectorised(self) -> bool:
        """Whether a CPU runs all the snippets in vectors, which is several times as fast."""
        return not compile_model(self._description, "float").obstacles

    def explain(self, dtype: DTypeLike | None = None) -> str:
        """Say whether the model is vectorised, and which lines prevent that or slow it.

        Args:
            dtype: The filter's precision: float32, the default, or float64.

        Returns:
            Text to print.

        >>> model = clr.smc.Model("", "again: if (uniform() < 0.5) goto again;", "return 0;")
        >>> print(model.explain())
        These snippets go one particle at a time on a CPU:
        Line 1 of the transition snippet uses goto.
            again: if (uniform() < 0.5) goto again;
        """
        compiled = compile_model(self._description, C_NAMES[as_real(dtype)])
        verdict = "The model is vectorised."
        if compiled.obstacles:
            verdict = "These snippets go one particle at a time on a CPU:"
        return "\n".join([verdict, *compiled.obstacles, *compiled.notes])

    def update(self, /, **parameters: ArrayInput) -> None:
        """Change parameters, from each filter's next step on. Nothing is compiled again.

        Args:
            parameters: New values by name, in the shapes that they had.

        Raises:
            ValueError: A name is unknown, or a value has another shape or a NaN.
        """
        self._values = dict(self._with(parameters, batch=False)[0])

    def _with(
        self, changes: Mapping[str, object], batch: bool, each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        """Return the values that the kernels read after some changes, and the lengths of batches.

        With `batch`, a change may have a leading axis with a value for each filter. With `each`,
        all are known to have one.
        """
        values, lengths = dict(self._values), {}
        for name, given in changes.items():
            if name not in self._values:
                known = ", ".join(self._values) or "none"
                raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
            value, shape = _value(name, given), self._values[name].shape
            if batch and value.ndim and value.shape[1:] == shape:
                lengths[name] = len(value)
            elif value.shape != shape:
                advice = (
                    "A batch has one more axis, in front."
                    if batch
                    else "Make a new model to change a shape."
                )
                raise ValueError(f"{name} has shape {shape}, not {value.shape}. {advice}")
            values[name] = value
        require_one_length(lengths)
        self._check(values)
        return values, lengths

    def _check(self, values: Values) -> None:
        """Refuse values that the model makes no sense of."""

    def simulate(
        self,
        steps: int,
        rng: Seed = None,
        *,
        size: int | None = None,
        inputs: Inputs | None = None,
        dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None,
    ) -> tuple[Floats, NDArray[Any] | None]:
        """Draw states and observations from the model, on the device.

        Args:
            steps: The length of a path, from time 0.
            rng: As in `resample`.
            size: The number of independent paths, which adds a leading axis.
            inputs: A mapping of arrays with a row for each step, or a DataFrame.
            dtype: float32, the default, or float64.
            queue: The queue to use if the generator has none.

        Returns:
            States ``(steps, n_states)`` and observations ``(steps, n_observed)``. Without an
            `observe` snippet the observations are None.

        Raises:
            IndexError: A subscript in a snippet is out of range.
            ValueError: A state becomes NaN.
        """
        return simulate(self._description, self._values, steps, rng, size, inputs, dtype, queue)


def require_one_length(lengths: Mapping[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length} for {name}" for name, length in lengths.items())
        raise ValueError(f"A batch has one number of filters, and this has {found}.")


def _check(model: Description) -> None:
    if not (model.n_states and model.n_observed and model.substeps):
        raise ValueError("n_states, n_observed and substeps must be at least 1")
    if ("statistics" in dict(model.snippets)) != (model.n_statistics > 0):
        raise ValueError("Pass both statistics and n_statistics, the length of s, or neither.")
    if model.states and len(model.states) != model.n_states:
        raise ValueError(
            f"n_states is {model.n_states}, and there are {len(model.states)} names of states."
        )
    named = [(name, "parameter") for name, _ in model.parameters]
    named += [(name, "input") for name, _ in model.inputs] + [
        (name, "state") for name in model.states
    ]
    seen: dict[str, str] = {}
    for name, what in named:
        _check_name(name, what)
        if name in seen:
            raise ValueError(
                f"The name {name!r} is given twice, as {seen[name]} and as {what}. Rename one."
            )
        seen[name] = what


def _check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f"A {what} is named {name!r}. Give it a name that C allows.")
    if any(each.fullmatch(name) for each in (_TAKEN, opencl.KEYWORDS, opencl.TYPE)):
        raise ValueError(f"The name {name!r} is taken in snippets. Rename that {what}.")


def _as_text(name: str, text: object) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a string of OpenCL C, not {type(text).__name__}")
    return "\n".join(text.removeprefix("\ufeff").splitlines())


def _value(name: str, given: object) -> NDArray[np.float64]:
    value = on_host(given, name)
    if np.isnan(value).any():
        raise ValueError(f"The parameter {name} has a NaN. Give it numbers.")
    value.flags.writeable = False
    return value
