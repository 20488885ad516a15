"""A profile likelihood by iterated filtering, and its confidence interval."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._runtime.arguments import ArrayInput
from ...random._generator import Seed, default_rng
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._models.data import Parameters, as_host_array
from .._models.panel import Panel, UnitInputs
from .._models.reports import warn
from .._models.tables import as_mapping
from .._models.timed import Observations
from .._models.unit_axes import places_of
from .._models.units import read_unit
from .._output import frames, plots
from .._output.stored import Stored
from .constraints import Array, Constraints, ParameterSpace, parse_constraints
from .evaluate import read_replicates, replicate
from .fit import Fit, search_of
from .if2 import search
from .mcap import NoInterval, ProfileCurve, as_drawn, mcap, read_options
from .ranks import Communicator, Ranks
from .search_start import SearchOptions, estimates_in, read_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Profile(Stored):
    """What `profile` returns, for a grid of G values.

    Attributes:
        name: That of the parameter, with any unit in brackets.
        values: ``(G,)``, the grid.
        log_likelihoods: ``(G,)``, that of the best search at each value.
        se: ``(G,)``, their Monte Carlo errors.
        parameters: Each parameter in those searches, ``(G, ...)``.
        curve: What `mcap` makes of the points, or None if they give no interval.
        fit: All the searches, with those of each value together. None if `sd` left none to make.
    """

    __module__ = "clresample.smc"

    name: str
    values: Array
    log_likelihoods: Array
    se: Array
    parameters: dict[str, Array]
    curve: ProfileCurve | None
    fit: Fit | None

    @property
    def estimate(self) -> float:
        """Where the smoothed profile is highest, or NaN if there is no interval."""
        return self.curve.estimate if self.curve else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The ends of the confidence interval, which are NaN if there is none."""
        return self.curve.interval if self.curve else (math.nan, math.nan)

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each value of the grid.

        Returns:
            A column for each entry of each parameter, and `log_likelihood` and `se`.
        """
        fixed = {"log_likelihood": self.log_likelihoods, "se": self.se}
        columns = frames.joined(frames.by_entry(self.parameters, 1), fixed)
        return frames.frame(columns, {None: len(self.values)})

    def plot(self) -> Figure:
        """Draw the points, their smooth, the estimate and the interval.

        Returns:
            The matplotlib figure.
        """
        curve = as_drawn(self.curve) if self.curve else None
        return plots.profile_figure(self.name, self.values, self.log_likelihoods, curve)


def profile(
    pf: ParticleFilter,
    y: Observations | Panel,
    name: str | tuple[str, Hashable],
    grid: ArrayInput,
    start: Parameters | Fit,
    sd: Parameters,
    iterations: int,
    *,
    level: float = 0.95,
    span: float = 0.75,
    replicates: int = 10,
    constraints: Constraints | None = None,
    initial: Collection[str] | None = None,
    cooling: float | None = None,
    specific: Collection[str] | None = None,
    comm: Communicator | None = None,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Profile:
    """Maximise the likelihood at each value of one parameter, and find its confidence interval.

    Every start is run at every value, in one batch of `if2`. Each result is scored by `evaluate`,
    and the best at each value goes to `mcap`. If those give no interval, a warning says why.

    Args:
        pf: The filter, which stays as it was.
        y: The observations, as for `run`, or a `Panel`.
        name: The parameter, which has to be one number. It is ignored in `start` and `sd`.
            For one unit's value of a specific parameter it is a pair, such as ("rho", "Hull").
        grid: Its values. An interval needs at least 5.
        start: As in `if2`, with a leading axis for several. A `Fit` gives its estimates, and by
            default its constraints and `initial`. Starts that are far apart find a higher profile.
        sd: As in `if2`.
        iterations: As in `if2`.
        level: As in `mcap`.
        span: As in `mcap`.
        replicates: As in `evaluate`.
        constraints: As in `pmmh`.
        initial: As in `if2`.
        cooling: As in `if2`.
        specific: As in `if2`.
        comm: An mpi4py communicator, whose ranks share the searches and the filters. All make the
            call, and all get what rank 0 would get alone.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the iterations done and in
            all. The scoring counts as one more.

    Returns:
        The profile. After Ctrl-C in the searches, it is that of the finished iterations, with a
        warning. An error has the searches so far as its attribute `fit`.

    Raises:
        ValueError: A value or a start breaks its constraint, or the model fails in a search.
    """
    ranks, show = Ranks(comm), progress_callback(progress, "iteration")
    with ranks.together():
        runner, (level, span) = BatchRunner.of(pf, y, inputs), read_options(level, span)
        replicates, rng = read_replicates(replicates), None if rng is None else default_rng(rng)
        options = SearchOptions(constraints, initial, cooling, rng, specific)
        options, steps = _with_fit(options, start), as_mapping(sd, "sd")
        held = _read_held(runner, name, options)
        steps = held.without_steps(runner, steps)
        options = _with_initial(options, start, held.name, steps)
        values = ranks.agree(
            runner,
            _read_grid(runner, held.name, grid, options, held.name in steps),
            runner.parameters,
        )
        starts, fit = _design(runner, held, values, start), None
    if steps:
        fit = search(runner, starts, steps, iterations, options, comm, lambda k, n: show(k, n + 1))
        if fit.interrupted:
            done = fit.log_likelihoods.shape[1]
            warn(f"The searches were interrupted, so the profile is that of {done} iterations.")
    try:
        with ranks.together():
            found = {**fit.parameters} if fit else starts
            if held.unit is not None:  # the search has rounded the entry that it held
                found[held.name] = held.set_to(found[held.name], starts[held.name][:, held.unit])
            scored = replicate(runner, found, replicates, rng, ranks, lambda *_: None)
    except BaseException as error:
        vars(error)["fit"] = fit
        raise
    show(iterations + 1, iterations + 1)
    totals = np.reshape(scored.log_likelihood, (len(values), -1))
    best = totals.argmax(axis=1) + totals.shape[1] * np.arange(len(values))
    try:
        curve = mcap(values, totals.ravel()[best], level, span)
    except NoInterval as refusal:
        warn(str(refusal))
        curve = None
    parameters = {each: x[best] for each, x in scored.parameters.items()}
    return Profile(
        held.title,
        values,
        totals.ravel()[best],
        np.asarray(scored.se)[best],
        parameters,
        curve,
        fit,
    )


class _Held(NamedTuple):
    """The parameter that a profile holds fixed, or one unit's entry of it."""

    name: str
    title: str
    unit: int | None = None

    def set_to(self, rows: Array, values: Array) -> Array:
        """Return a copy of the parameter's rows, in which what is held has these `values`."""
        rows = np.array(rows)
        part = rows if self.unit is None else rows[:, self.unit]
        part[...] = values.reshape(-1, *[1] * (part.ndim - 1))
        return rows

    def without_steps(self, runner: BatchRunner, steps: dict[str, Any]) -> dict[str, Any]:
        """Return the sd of the random walks, with none for what is held."""
        if self.unit is None or self.name not in steps:
            return {name: x for name, x in steps.items() if name != self.name}
        given = as_host_array(runner.in_model_order(self.name, steps[self.name]), "sd")
        sd = np.resize(given, np.shape(runner.parameters[self.name])) if given.size == 1 else given
        sd[self.unit] = 0
        return {**steps, self.name: sd}


def _read_held(runner: BatchRunner, given: Any, options: SearchOptions) -> _Held:
    """Check a profile's parameter, or its pair of a parameter and a unit."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    name, unit = given if is_pair else (given, None)
    if not isinstance(name, str) or name not in runner.parameters:
        known = ", ".join(runner.parameters) or "none"
        raise ValueError(f"The model has no parameter {name!r}. It has {known}.")
    shape, blocks = np.shape(runner.parameters[name]), runner.settings.blocks
    listed = [options.specific] if isinstance(options.specific, str) else options.specific or ()
    is_specific = name in (listed if blocks else runner.specific)
    if is_pair != is_specific:
        example = runner.units[0] if runner.units else 0
        raise ValueError(
            f"{name} is specific, so name a unit too, as in {(name, example)}."
            if is_specific
            else f"{name} is shared, so it has no value of the unit {unit!r}. Pass its name alone."
        )
    has_units = is_specific or (blocks and shape[:1] == (runner.description.units,))
    if math.prod(shape[1:] if has_units else shape) != 1:
        raise ValueError(
            f"{name} has shape {shape}, and a profile is of one number. Make that entry a "
            "parameter of its own."
        )
    if not is_pair:
        return _Held(name, name)
    if blocks:
        return _Held(name, f"{name}[{unit}]", read_unit(runner.description, unit, "name"))
    return _Held(name, f"{name}[{unit}]", places_of([unit], runner.units, "The panel")[0])


def _with_fit(given: SearchOptions, start: object) -> SearchOptions:
    """Fill in the constraints and the specific parameters that a `Fit` has."""
    earlier = search_of(start) if isinstance(start, Fit) else None
    constraints = (earlier.constraints if earlier else {}) | parse_constraints(given.constraints)
    inherits = earlier and given.specific is None and not earlier.units
    specific = earlier.specific if earlier and inherits else given.specific
    return given._replace(constraints=constraints, specific=specific)


def _with_initial(
    given: SearchOptions, start: object, held: str, estimated: Collection[str]
) -> SearchOptions:
    """Fill in the `initial` that a `Fit` has, and leave out a parameter that is wholly held."""
    earlier, initial = search_of(start) if isinstance(start, Fit) else None, given.initial
    if initial is None:
        initial = [each for each in (earlier.initial if earlier else ()) if each in estimated]
    listed = [initial] if isinstance(initial, str) else initial
    return given._replace(initial=[x for x in listed if x != held or x in estimated])


def _read_grid(
    runner: BatchRunner, name: str, grid: object, options: SearchOptions, is_estimated: bool
) -> Array:
    """Check a profile's values. They may lie on a bound, unless other units' are estimated."""
    values = as_host_array(grid, "grid")
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"grid must be a sequence of finite values of {name}.")
    scale = ParameterSpace({name: ()}, options.constraints, runner.parameters).scales[name]
    for k in np.flatnonzero((values < scale.ends[0]) | (values > scale.ends[1]))[:1]:
        raise ValueError(f"grid has {values[k]}, which breaks the constraint of {name}.")
    for value in values[np.isin(values, scale.ends) & is_estimated][:1]:
        raise ValueError(
            f"grid has {value}, a bound of {name}. The other units' values are estimated, so this "
            "one has to be inside the bounds too. Move it in a little."
        )
    return values


def _design(runner: BatchRunner, held: _Held, values: Array, start: object) -> dict[str, Array]:
    """Return the first values of the searches: every start, at each value in turn."""
    given = estimates_in(runner, start, "start")
    if held.unit is None or held.name not in given:
        given[held.name] = runner.parameters[held.name]
    named, lengths = read_values(runner, given)
    if not (count := next(iter(lengths.values()), 1)):
        raise ValueError("profile needs at least one start.")
    tiled = {k: np.concatenate([x] * len(values)) for k, x in named.items()}
    fixed = held.set_to(tiled.pop(held.name), np.repeat(values, count))
    return {held.name: fixed, **{k: x if k in lengths else x[0] for k, x in tiled.items()}}
