"""Reads where `if2` starts: from first values, or from an earlier `Fit`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_float
from ...random._generator import Seed
from .._filtering.runs import BatchRunner
from .._models.data import as_host_column
from .._models.reports import warn
from .._models.tables import as_mapping
from .constraints import Array, Constraints, ParameterSpace, parse_constraints
from .fit import Fit, Search, search_of

_COOLED_AFTER = 50  # iterations
_USUAL_COOLING = 0.5
_UNBOUNDED = -np.inf, np.inf


class SearchOptions(NamedTuple):
    """The options of `if2`, as the user gave them."""

    constraints: Constraints | None
    initial: Collection[str] | None
    cooling: float | None
    rng: Seed
    specific: Collection[str] | None = None


class SearchStart(NamedTuple):
    """The state of some searches before a call of `if2`. Arrays have a row for each search."""

    space: ParameterSpace
    search: Search  # whose swarm has the order of `space`
    batched: frozenset[str]  # the parameters that were given for each search
    trace: dict[str, Array]  # so far, which ends with the first values
    log_likelihoods: Array
    failures: NDArray[np.int64]

    @property
    def first(self) -> dict[str, Array]:
        return {name: each[:, -1] for name, each in self.trace.items()}

    @property
    def size(self) -> int:
        return len(self.failures)

    @property
    def done(self) -> int:
        """How many iterations earlier calls have taken."""
        return int(self.failures.shape[1])


def share_of_sd(search: Search, k: int) -> float:
    """Return the factor by which cooling has shrunk the steps of iteration k."""
    origin, share = search.cooled_from
    return float(share * search.cooling ** ((k - origin) / _COOLED_AFTER))


def estimates_in(runner: BatchRunner, given: object, what: str) -> dict[str, object]:
    """Return some parameters by name. A `Fit` gives its estimates, if it is of the same units."""
    if not isinstance(given, Fit):
        return as_mapping(given, what)
    earlier = search_of(given)
    if earlier and earlier.units and earlier.units != runner.units:
        for name in given.parameters.keys() & set(earlier.specific):
            raise ValueError(
                f"The Fit has a value of {name} for each of the units {earlier.units!r:.80}, and "
                f"these data have {f'{runner.units!r:.80}' if runner.units else 'no units'}. Pass "
                "the values that they need in a mapping."
            )
    return dict(given.parameters)


def read_values(
    runner: BatchRunner, given: Mapping[str, object]
) -> tuple[dict[str, Array], dict[str, int]]:
    """Check some parameters, and give each a leading axis. Also return the lengths given."""
    lengths = runner.values(given)[1]
    size, values = next(iter(lengths.values()), 1), {}
    for name, each in given.items():
        value = as_host_column(runner.in_model_order(name, each), name, gaps=False)
        values[name] = value if name in lengths else np.repeat(value[None], size, axis=0)
    return values, lengths


def read_start(
    runner: BatchRunner, start: object, estimated: Collection[str], options: SearchOptions
) -> SearchStart:
    """Check the start and the options of `if2`."""
    fit, earlier = (start, search_of(start)) if isinstance(start, Fit) else (None, None)
    if fit and not earlier:
        warn(
            "This Fit does not hold its particles, so the search starts anew from its estimates, "
            "with only the constraints, `initial` and cooling that this call gives."
        )
    given = estimates_in(runner, start, "start")
    given |= {x: runner.parameters.get(x, 0) for x in estimated if x not in given}
    first, lengths = read_values(runner, given)
    size = next(iter(lengths.values()), 1)
    if not estimated or not size:
        raise ValueError("if2 needs at least one search, and at least one parameter in sd.")
    # The order of the parameters decides their draws.
    names = dict.fromkeys(
        [*(x for x in (earlier.swarm if earlier else ()) if x in estimated), *estimated]
    )
    constraints = _merged_constraints(earlier, options.constraints, estimated)
    shapes = {name: first[name].shape[1:] for name in names}
    specific = _read_specific(runner, shapes, options.specific, earlier)
    by_unit = shapes if runner.settings.blocks else specific
    space = ParameterSpace(shapes, constraints, runner.parameters, by_unit)
    free = space.to_free(first, "start")
    swarm = {name: free[:, part, None] for name, part in space.parts.items()}
    if not (fit and earlier):
        search = Search(
            runner.new_key(options.rng), space.constraints, (), _USUAL_COOLING, (0, 1.0), swarm
        )._replace(specific=specific, units=runner.units)
        trace, none = {name: x[:, None] for name, x in first.items()}, np.empty((size, 0))
        return SearchStart(
            space,
            _with_options(search, options, 0),
            frozenset(lengths),
            trace,
            none,
            none.astype(np.int64),
        )
    totals, failures = np.atleast_2d(fit.log_likelihoods, fit.failures)
    done = totals.shape[1]
    trace = {name: np.repeat(x[:, None], done + 1, axis=1) for name, x in first.items()}
    trace |= {name: x if lengths else x[None] for name, x in fit.trace.items()}
    for name in (x for x in fit.trace if not np.array_equal(trace[x][:, -1], first[x])):
        raise ValueError(
            f"The Fit's {name} has been changed since its search. To start anew from the changed "
            "values, pass fit.parameters."
        )
    search = earlier._replace(
        constraints=space.constraints,
        initial=tuple(name for name in earlier.initial if name in estimated),
        swarm={name: earlier.swarm.get(name, x) for name, x in swarm.items()},
        specific=specific,
        units=runner.units,
    )
    search = _with_options(search, options, done)
    return SearchStart(space, search, frozenset(lengths), trace, totals, failures)


def _read_specific(
    runner: BatchRunner,
    shapes: Mapping[str, tuple[int, ...]],
    given: Collection[str] | None,
    earlier: Search | None,
) -> tuple[str, ...]:
    """Return the parameters that each unit has for itself. `shapes` are those to estimate."""
    names, units = (given,) if isinstance(given, str) else given, runner.description.units
    if isinstance(given, Mapping):
        raise TypeError("specific lists names. Give their first values in start.")
    if not runner.settings.blocks:
        if names and set(names) != set(runner.specific):
            raise ValueError(
                "specific= is for a filter with blocks. A Panel has a `specific` of its own."
            )
        before = set(earlier.specific if earlier else ())
        for name in (x for x in before ^ {*runner.specific} if earlier and x in earlier.swarm):
            raise ValueError(
                f"{name} is specific in only one of the Fit and these data, so the search cannot "
                "go on. To start anew from its estimates, pass fit.parameters."
            )
        return tuple(runner.specific)
    if runner.units:
        raise ValueError(
            "if2 takes a panel or a filter with blocks, and not both. Use a filter without blocks, "
            "or make all the panel's series units of one model."
        )
    for name, shape in (x for x in shapes.items() if x[1][:1] != (units,)):
        raise ValueError(
            f"{name} has shape {shape}, and each block resamples a copy of its own. So a parameter "
            f"to estimate needs a first axis of units: give the model np.full({(units, *shape)}, "
            f"{name}). Its entries end equal, unless `specific` names it."
        )
    for name in set(names or ()) - runner.parameters.keys():
        raise ValueError(
            f"specific has {name!r}, and the model has {', '.join(runner.parameters)}."
        )
    return tuple((earlier.specific if earlier else ()) if names is None else names)


def _merged_constraints(
    earlier: Search | None, constraints: Constraints | None, estimated: Collection[str]
) -> Constraints:
    """Add new constraints to a fit's. Refuse one that would change the scale of its particles."""
    new = parse_constraints(constraints)
    if not earlier:
        return new
    for name in (x for x in earlier.swarm if x in new and x in estimated):
        if new[name] != earlier.constraints.get(name, _UNBOUNDED):
            raise ValueError(
                f"The Fit was made with another constraint on {name}, so it cannot go on with this "
                "one. To start anew from its estimates, pass fit.parameters."
            )
    return earlier.constraints | new


def _with_options(search: Search, options: SearchOptions, done: int) -> Search:
    """Let any `initial` and `cooling` that are given take over, after so many iterations."""
    if (initial := options.initial) is not None:
        search = search._replace(initial=(initial,) if isinstance(initial, str) else tuple(initial))
    cooling = search.cooling if options.cooling is None else as_float(options.cooling, "cooling")
    if not 0 < cooling <= 1:
        raise ValueError(f"cooling is {cooling}, and must be above 0 and at most 1.")
    if cooling == search.cooling:
        return search
    return search._replace(cooling=cooling, cooled_from=(done, share_of_sd(search, done)))
