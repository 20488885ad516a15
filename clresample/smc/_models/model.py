"""A state-space model: its snippets, and the parameters that they read."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, overload

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._runtime import arguments
from ..._runtime.arguments import ArrayInput, Floats, Size, as_count, as_flag, as_float, as_shape
from ..._runtime.declarations import C_NAMES
from ..._runtime.process import thread_stack_bytes
from ...random._generator import Seed, default_rng
from ...random._sampling import as_real
from .._compiler.cache import compilations_of
from .._compiler.compiled import compile_model
from .._compiler.description import Description, lay_out
from .._compiler.step import MOST_SUBSTEPS
from . import data
from .data import Inputs, Parameters, Values
from .labels import LabelOrders, axis_labels
from .outline import MOST_COLUMNS, Names, Part, add_snippets, count_columns, read_names
from .panel import Panel, UnitInputs, naming, own_or_common, unit_parameters
from .reports import warn, warn_of_lost_parameters
from .simulate import SimulationRequest, simulate
from .tables import as_mapping
from .timed import Data

_MANY_NAMED_STATES = 256  # beyond which compiling takes over 10 s, and grows faster than they do
_PICKLE_VERSION = 6  # those of version 1 have no number
_STORED_FIELDS = Description._fields[:-2]  # older pickles have two more, which are always empty


class Model:
    """A state-space model, in NumPy functions of one particle, or in snippets of OpenCL C.

    A function takes what it needs by name: states, parameters, inputs, named observations, and
    ``rng``, ``t``, ``substep``, ``missing``, ``x``, ``y`` and ``previous``. With `dt` it can also
    take ``time`` and ``dt``. docs/models.md says what it may do, and docs/snippets.md the same
    for C.

    Args:
        initial: Gives the first states, as a mapping by name or as the array ``x``. Any that it
            leaves out are 0.
        transition: Gives the next states. Any that it leaves out stay as they are.
        log_likelihood: Gives the log density of the observation.
        parameters: Numbers and arrays, by name.
        n_states: The length of ``x``; by default 1, or `units`.
        n_observed: The length of ``y``, likewise.
        states: Names for the parts of ``x``, or a mapping from those to their shapes. They set
            `n_states`.
        observed: The same for ``y``. A table of observations is then read by these names.
        inputs: The shape of each value that is given anew for each step, by name.
        substeps: How often `transition` runs in a step.
        accumulators: The states that start each step at 0.
        observe_initial: Whether the first observation is of the first states. Otherwise one
            step of `transition` comes between them.
        observe: Draws an observation, for `simulate` and forecasts.
        log_transition: Gives the log density of a step from ``previous`` to the states, for
            smoothing.
        proposal: Moves the states in view of ``y``, in place of `transition`. It gives them, and
            the log of the model's density of them over its own.
        initial_proposal: The same for `initial`.
        statistics: Gives the terms to add to the sums that each particle carries along its path.
        n_statistics: The number of those sums.
        preamble: Functions and macros for snippets.
        partial: Whether the model takes observations that are NaN in part. Otherwise those are
            missing as a whole.
        dt: The longest substep, for a model in real time. Each gap between the times of a `Data` is
            cut into the fewest equal substeps of at most this length. It takes the place of
            `substeps` and `observe_initial`.
        units: The number of coupled units, such as towns. It is the first axis of every state and
            observation, and `log_likelihood` gives a term for each. A missing unit adds 0.

    Raises:
        ValueError: A name is taken, a parameter has a NaN, or a function or snippet has a fault
            that shows without running it.

    >>> walk = clr.smc.Model(
    ...     initial=lambda rng: {"level": rng.normal()},
    ...     transition=lambda rng, level, sigma: {"level": rng.normal(level, sigma)},
    ...     log_likelihood=lambda y, level: clr.smc.functions.log_normal(y[0], level, 1),
    ...     parameters={"sigma": 0.5},
    ...     states=("level",),
    ... )
    >>> round(clr.smc.ParticleFilter(walk, 10**5, rng=1).run([1.0, 2.0]).log_likelihood, 1)
    -3.4
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        initial: Part,
        transition: Part,
        log_likelihood: Part,
        parameters: Parameters | None = None,
        *,
        n_states: int | None = None,
        n_observed: int | None = None,
        states: Names | None = None,
        observed: Names | None = None,
        inputs: Mapping[str, Size] | None = None,
        substeps: int = 1,
        accumulators: Sequence[str] = (),
        observe_initial: bool = True,
        observe: Part | None = None,
        log_transition: Part | None = None,
        proposal: Part | None = None,
        initial_proposal: Part | None = None,
        statistics: Part | None = None,
        n_statistics: int = 0,
        preamble: str | None = None,
        partial: bool = False,
        dt: float | None = None,
        units: int | None = None,
    ) -> None:
        named, orders = as_mapping(parameters, "parameters"), LabelOrders()
        for name, value in named.items():
            if axis_labels(value) and not data.holds_arrays(value):
                shape = np.shape(np.asarray(value))
                named[name] = orders.reorder(value, shape, f"The parameter {name}")
        self._values = {name: _read_parameter(name, value) for name, value in named.items()}
        required = {"initial": initial, "transition": transition, "log_likelihood": log_likelihood}
        optional = {
            "proposal": proposal,
            "initial_proposal": initial_proposal,
            "statistics": statistics,
            "observe": observe,
            "log_transition": log_transition,
            "preamble": preamble,
        }
        parts = {**required, **{name: part for name, part in optional.items() if part is not None}}
        if inputs is not None and not isinstance(inputs, Mapping):
            raise TypeError("inputs must map each name to its shape, which is () for a number")
        state_shapes, observed_shapes = read_names(states), read_names(observed)
        if units is not None and not (units := as_count(units, "units", MOST_COLUMNS)):
            raise ValueError("units must be at least 1")
        outline = Description(
            snippets=(),
            n_states=count_columns(n_states, state_shapes, "n_states", MOST_COLUMNS, units),
            n_observed=count_columns(n_observed, observed_shapes, "n_observed", 2**24, units),
            n_statistics=as_count(n_statistics, "n_statistics", MOST_COLUMNS),
            parameters=tuple((name, value.shape) for name, value in self._values.items()),
            inputs=tuple((name, as_shape(shape)) for name, shape in (inputs or {}).items()),
            states=tuple(name for name, _ in state_shapes),
            substeps=_read_substeps(substeps),
            partial=as_flag(partial, "partial"),
            state_shapes=tuple(shape for _, shape in state_shapes),
            observed=observed_shapes,
            accumulators=tuple(name for name, _ in read_names(accumulators)),
            observe_initial=as_flag(observe_initial, "observe_initial"),
            label_orders=tuple(orders.known),
            units=units or 0,
        )
        outline = outline if dt is None else _with_dt(outline, dt)
        if len(outline.states) > _MANY_NAMED_STATES:
            warn(
                f"The model has {len(outline.states):,} named states. Each gets code of its own, "
                "which may take minutes to compile. Make similar ones one array, as in "
                "states={'S': 400}, and update it as a whole."
            )
        self._describe(add_snippets(outline, parts, self._values))
        for message in compile_model(self._description, "float").warnings:
            warn(message)

    def _describe(self, description: Description) -> None:
        """Set the description, and keep its compilations cached for as long as this model lives."""
        self._description, self._compilations = description, compilations_of(description)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **{name: x for name, x in vars(self).items() if name != "_compilations"},
            "version": _PICKLE_VERSION,
            "_description": {name: getattr(self._description, name) for name in _STORED_FIELDS},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "version" in state:
            arguments.require_version(state, "model", _PICKLE_VERSION)
            vars(self).update(state)
            fields = {k: x for k, x in state["_description"].items() if k in _STORED_FIELDS}
            self._describe(Description(**fields))
            if vars(self).pop("version") == 2:
                self._upgrade()
        else:
            source = state.pop("_source")
            shapes = tuple((name, value.shape) for name, value in state["_values"].items())
            sizes = source.state, state.pop("_n_observed"), source.statistics
            partial = state.pop("_partial")
            vars(self).update(state)
            self._describe(Description(source.snippets, *sizes, shapes, partial=partial))
            self._upgrade()
        for value in self.parameters.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _upgrade(self) -> None:
        """Fill in the attributes that a model from an older pickle lacks."""

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The values now, as floats and read-only arrays. `update` changes them."""
        return MappingProxyType({k: v if v.ndim else float(v) for k, v in self._values.items()})

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, if they have any."""
        return self._description.states

    def unpack(self, array: ArrayInput) -> dict[str, NDArray[Any]]:
        """Split a last axis of `n_states` by the names of the states.

        Args:
            array: Such as a result's `mean`, `quantiles` or `particles`, or some paths.

        Returns:
            Each state's part, with its shape in place of the last axis.

        Raises:
            ValueError: The states have no names, or the last axis has another length.
        """
        model, whole = self._description, np.asarray(array)
        if not model.states:
            raise ValueError("The states have no names. Pass states=(...) to the model.")
        if whole.shape[-1:] != (model.n_states,):
            raise ValueError(
                f"The array has shape {whole.shape}, which must end in {model.n_states}."
            )
        places, leading = lay_out("x", model.named_states), whole.shape[:-1]
        return {
            name: whole[..., place.offset : place.columns.stop].reshape(leading + place.shape)
            for name, place in places.items()
        }

    @property
    def vectorised(self) -> bool:
        """Whether a CPU runs the whole model in vectors, which is several times as fast."""
        return not compile_model(self._description, "float", True, thread_stack_bytes()).obstacles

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
        real = C_NAMES[as_real(dtype)]
        compiled = compile_model(self._description, real, True, thread_stack_bytes())
        verdict = "The model is vectorised."
        if compiled.obstacles:
            parts = "functions" if self._description.origins else "snippets"
            verdict = f"These {parts} go one particle at a time on a CPU:"
        return "\n".join([verdict, *compiled.obstacles, *compiled.notes])

    def update(self, /, **parameters: ArrayInput) -> None:
        """Change parameters, from each filter's next step on. Nothing is compiled again.

        Args:
            parameters: New values by name, in the shapes that they had.

        Raises:
            ValueError: A name is unknown, or a value has another shape or a NaN.
        """
        self._values = dict(self._resolve_parameters(parameters, batch=False)[0])

    def _resolve_parameters(
        self, changes: Mapping[str, object], batch: bool, each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        """Merge `changes` into the parameters.

        Return the values for the kernels, and batch lengths. With `batch`, a change may have a
        leading axis with a value for each filter. With `each`, all are known to have one.
        """
        values, lengths = dict(self._values), {}
        for name, given in changes.items():
            if name not in self._values:
                known = ", ".join(self._values) or "none"
                raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
            shape = self._values[name].shape
            if shape and not data.holds_arrays(given):
                orders = LabelOrders(self._description.label_orders)
                given = orders.reorder(given, shape, f"The parameter {name}")
            value = _read_parameter(name, given)
            if batch and value.ndim and value.shape[1:] == shape:
                lengths[name] = len(value)
            elif value.shape != shape:
                advice = "Make a new model to change a shape."
                if batch:
                    advice = "A batch has exactly one more axis, in front."
                shapes = f"with shape {value.shape}, and the model's has {shape}"
                raise ValueError(f"{name} is given {shapes}. {advice}")
            values[name] = value
        data.require_one_length(lengths)
        self._check(values)
        return values, lengths

    def _read_changes(self, changes: Mapping[str, object]) -> Values:
        """Check new values of some parameters, and return just those, as plain arrays."""
        values = self._resolve_parameters(changes, batch=False)[0]
        return {name: values[name] for name in changes}

    def _with_particle_parameters(
        self, shapes: Mapping[str, tuple[int, ...]]
    ) -> tuple[Description, dict[str, str]]:
        """Return the model's description for IF2, in which particles carry parameters.

        `shapes` names those parameters. The second result maps each name to the one that it has in
        the description.
        """
        return self._description, {name: name for name in shapes}

    def _check(self, values: Values) -> None:
        """Raise if the parameter values are invalid for this model. Subclasses override it."""

    # fmt: off
    @overload
    def simulate(
        self, steps: int | Data, rng: Seed = None, *, size: int | None = None,
        inputs: Inputs | None = None, dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None, parameters: Parameters | None = None,
        initial: ArrayInput | Parameters | None = None, t: int = 0,
    ) -> tuple[Floats, NDArray[Any] | None]: ...
    @overload
    def simulate(
        self, steps: Panel, rng: Seed = None, *, size: int | None = None,
        inputs: UnitInputs | None = None, dtype: DTypeLike | None = None,
        queue: cl.CommandQueue | None = None, parameters: Parameters | None = None,
        initial: ArrayInput | UnitInputs | None = None, t: int = 0,
    ) -> Mapping[Any, tuple[Floats, NDArray[Any] | None]]: ...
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
        """Draw states and observations from the model, on the device.

        Leading axes of `parameters`, `initial` or `inputs` make a batch, with a path for each
        entry.

        Args:
            steps: The length of a path, or a `Data` that has its times. Any observations in that
                are ignored. A `Panel` gives each unit's, and its specific parameters.
            rng: As in `resample`.
            size: The number of independent paths, which adds a leading axis.
            inputs: A mapping of arrays with a row for each step, or a DataFrame.
            dtype: float32, the default, or float64.
            queue: The queue to use if the generator has none.
            parameters: Values in place of the model's.
            initial: The states to start from, as ``(..., n_states)`` or by name. They are those of
                time ``t - 1``. At time 0 they stand for what the model's `initial` gives.
                With a `Data`, they are those of its `t0`.
            t: The time of a path's first step. After 0 it needs `initial`.

        Returns:
            States ``(steps, n_states)`` and observations ``(steps, n_observed)``. Without
            `observe` the observations are None. For a panel, a dict of such pairs by unit.

        Raises:
            IndexError: A subscript is out of range.
            ValueError: A state becomes NaN, or an argument does not suit the model.
        """
        if isinstance(steps, Panel):
            options = {"size": size, "dtype": dtype, "queue": queue, "t": t}
            draw = functools.partial(self.simulate, rng=default_rng(rng), **options)
            return self._simulate_units(draw, steps, parameters, inputs, initial)
        if as_count(t, "t") and initial is None:
            raise ValueError(f"A path from time {t} needs the states before it. Pass initial=.")
        shapes = {name: np.shape(value) for name, value in self.parameters.items()}
        changes, axes = data.flatten_batch(as_mapping(parameters, "parameters"), shapes)
        values, lengths = self._resolve_parameters(changes, batch=True)
        first = None if initial is None else data.read_states(self._description, initial)
        if first is not None:
            axes.update({"initial": first.shape[:-1]} if first.ndim > 2 else {})
            lengths.update({"initial": math.prod(first.shape[:-1])} if first.ndim > 1 else {})
            first = first.reshape(-1, first.shape[-1])
        if len(set(axes.values())) > 1:
            raise ValueError(f"A batch has one shape, and this has {axes}.")
        lengths.update({} if size is None else {"size": as_count(size, "size")})
        request = SimulationRequest(values, lengths, first, int(t))
        warn_of_lost_parameters(self._description, self.parameters, as_real(dtype))
        states, drawn = simulate(self._description, request, steps, rng, inputs, dtype, queue)
        for shape in set(axes.values()):
            states = states.reshape(shape + states.shape[1:])
            drawn = None if drawn is None else drawn.reshape(shape + drawn.shape[1:])
        return states, drawn

    def _simulate_units(
        self, draw: Callable[..., object], panel: Panel, changes: object, *by_unit: object
    ) -> dict[Any, object]:
        """Call `draw` on each unit, with its parameters, and its `inputs` and `initial`."""
        names = [name for name, _ in self._description.inputs] + list(self.states)
        inputs, initial = (own_or_common(x, panel.units, names, "The mapping") for x in by_unit)
        orders = self._description.label_orders
        values = unit_parameters(panel, self.parameters, orders, as_mapping(changes, "parameters"))
        paths = {}
        for unit, own, given, first in zip(panel, values, inputs, initial, strict=True):
            series = panel[unit]
            with naming(unit):
                steps = series if isinstance(series, Data) else Data(series)
                paths[unit] = draw(steps, parameters=own, inputs=given, initial=first)
        return paths


# The rest of the package reaches a model's private members through these.


def description_of(model: Model) -> Description:
    """Return a model's definition: its code, names and shapes, but not its parameters' values."""
    return model._description


def resolve_parameters(
    model: Model, changes: object = None, batch: bool = False, each: bool = False
) -> tuple[Values, dict[str, int]]:
    """Merge `changes` into a model's parameters. Return the kernels' values, and batch lengths."""
    if changes is None:
        return model._values, {}
    return model._resolve_parameters(as_mapping(changes, "parameters"), batch, each)


def read_changes(model: Model, changes: Mapping[str, object]) -> Values:
    """Check new values of some of a model's parameters, and return just those, as plain arrays."""
    return model._read_changes(changes)


def with_particle_parameters(
    model: Model, shapes: Mapping[str, tuple[int, ...]]
) -> tuple[Description, dict[str, str]]:
    """Return a model's description for IF2, in which each particle has its own parameter values.

    The second result maps each parameter's name to the one that it has in the description.
    """
    return model._with_particle_parameters(shapes)


def _read_substeps(substeps: object) -> int:
    if isinstance(substeps, str) or callable(substeps) or np.ndim(substeps):  # type: ignore[arg-type]
        raise TypeError(
            f"substeps must be one integer for all the steps, not {substeps!r:.40}. For gaps that "
            "differ, give the model dt=, and pass the times in a `Data`."
        )
    return as_count(substeps, "substeps", MOST_SUBSTEPS)


def _with_dt(outline: Description, dt: float) -> Description:
    """Return the description of a model in real time, whose substeps are at most `dt` long."""
    if not 0 < (dt := as_float(dt, "dt")) <= math.inf:
        raise ValueError(f"dt is {dt}, and must be above 0.")
    if outline.substeps != 1 or not outline.observe_initial:
        raise ValueError(
            "dt takes the place of substeps and observe_initial, so leave those out. To start "
            "before the first observation, give the `Data` a t0."
        )
    return outline._replace(dt=dt, observe_initial=False)


def _read_parameter(name: str, given: object) -> NDArray[np.float64]:
    """Convert a parameter's value to a read-only float64 array, and refuse a NaN."""
    is_plain = type(given) is np.ndarray and given.dtype == float  # as a sampler's proposals are
    value = np.array(given) if is_plain else data.as_host_column(given, name, gaps=False)
    if np.count_nonzero(np.isnan(value)):
        raise ValueError(f"The parameter {name} has a NaN. Give it numbers.")
    value.flags.writeable = False
    return value
