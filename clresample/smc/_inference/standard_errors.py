"""Standard errors from the curvature of the log-likelihood, by a quadratic fitted to estimates."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count
from ...random._engine import WORD, hash_of
from ...random._generator import Seed
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressOption, progress_callback
from .._filtering.runs import BatchRunner
from .._models.data import Parameters
from .._models.panel import Panel, UnitInputs
from .._models.reports import faults_unreported, warn
from .._models.timed import Observations
from .._output import frames
from .._output.stored import Stored
from .constraints import Array, Constraints, ParameterSpace, parse_constraints
from .curvature import Design, Quadratic, axis_lengths, fewest_points
from .estimable import warn_of_unread
from .fit import Fit, search_of
from .proposal import rough_scales
from .search_start import estimates_in, read_values
from .target import Target

if TYPE_CHECKING:
    from pandas import DataFrame

_NEAR, _FAR = 0.5, 2.0  # gains in log-likelihood that give a warning, and an error
_FLAT, _REACH = 0.1, 4.0  # a curvature and the longest step, in the design's coordinates
_NOISY = 1.5  # the standard deviation of the log-likelihood's estimates
_MOST_ENTRIES = 50


@dataclass(frozen=True, eq=False)
class StandardErrors(Stored):
    """What `standard_errors` returns. All of it is on the natural scale.

    Attributes:
        estimate: Each parameter's value.
        se: Its standard error, in the same shape.
        se_monte_carlo: The error of that standard error, from the filters' noise.
        covariance: The estimates' covariance, with a row for each entry of each parameter in turn.
    """

    __module__ = "clresample.smc"

    estimate: dict[str, float | Array]
    se: dict[str, float | Array]
    se_monte_carlo: dict[str, float | Array]
    covariance: Array

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each entry of each parameter.

        Returns:
            The columns `estimate`, `se` and `se_monte_carlo`.
        """
        entries = {
            k: frames.by_entry(getattr(self, k), 0) for k in ("estimate", "se", "se_monte_carlo")
        }
        columns = {name: np.array(list(each.values())) for name, each in entries.items()}
        return frames.frame(columns, {"parameter": list(entries["se"])})


def standard_errors(
    pf: ParticleFilter,
    y: Observations | Panel,
    estimate: Parameters | Fit,
    *,
    constraints: Constraints | None = None,
    size: int | None = None,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> StandardErrors:
    """Estimate the standard errors of a maximum likelihood estimate, from the observed information.

    A quadratic is fitted to filters' estimates at points round the maximum, on the unconstrained
    scale. That needs no gradient, so it suits counts too. Where the likelihood is far from
    quadratic, `profile` gives a better interval.

    Args:
        pf: The filter. Give it enough particles for the log-likelihood to vary by less than 1.
        y: The observations, as for `run`, or a `Panel`.
        estimate: The parameters that were estimated, with at most 50 entries. Others stay the
            model's. The `Fit` of one search gives those, its fixed values and its constraints.
        constraints: As in `pmmh`.
        size: How many filters the final fit takes: by default 1,000, or more for over 6 entries.
            Finding the points takes about as many again, and the fit is repeated nearer the top
            if that is more accurate.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the stages done and in all.

    Returns:
        The standard errors, their own errors, and the covariance.

    Raises:
        ValueError: The estimate is not near a maximum, or the likelihood is flat in some direction.
    """
    runner, report = BatchRunner.of(pf, y, inputs), progress_callback(progress, "stage")
    space, named, fixed = _read_estimate(runner, estimate, constraints)
    centre, d = space.to_free(named, "estimate")[0], space.size
    least = fewest_points(d)
    size = max(1000, 4 * least) if size is None else as_count(size, "size")
    if size < 2 * least:
        raise ValueError(f"size is {size}, and {d} entries need at least {2 * least} filters.")
    seed = runner.new_key(rng)
    keys = (hash_of("standard errors", seed, k) & WORD for k in itertools.count())
    target = Target(runner, space, lambda x: np.zeros(len(next(iter(x.values())))), fixed=fixed)
    if np.isneginf(target.at(np.tile(centre, (8, 1)), next(keys)).log_likelihood).any():
        raise ValueError(
            f"The weights vanish at the estimate, by time step {target.vanished}"
            f"{target.where_vanished}. Use more particles."
        )

    def log_likelihoods(free: Array) -> Array:
        with faults_unreported():
            return target.try_at(free, keys) - space.to_natural(free)[1]

    axes = np.diag(axis_lengths(log_likelihoods, centre, rough_scales(centre)))
    if np.isnan(axes).any():
        raise _no_curvature(space, np.isnan(np.diag(axes)))
    report(1, 3)
    few = max(size // 4, least)
    design = Design(log_likelihoods, centre, axes, np.random.default_rng(seed)).whitened(few)
    report(2, 3)
    inner = _require_maximum(space, design, design.fit(size - few), max(size // 32, 8))
    quadratic, is_nearly_quadratic = design.extrapolated(inner, few)
    if not is_nearly_quadratic:
        warn(
            "The log-likelihood is far from quadratic, so standard errors describe it poorly. Find "
            "intervals by `profile`."
        )
    report(3, 3)
    if quadratic.noise > _NOISY:
        warn(
            f"The log-likelihood's estimates vary by {quadratic.noise:.1f}, which may bias the "
            "standard errors. Use more particles."
        )
    return _on_natural_scale(space, named, design, quadratic)


def _read_estimate(
    runner: BatchRunner, estimate: object, constraints: Constraints | None
) -> tuple[ParameterSpace, dict[str, Array], dict[str, Array]]:
    """Return the estimated parameters' space, their values as a batch, and the fixed values."""
    earlier = search_of(estimate) if isinstance(estimate, Fit) else None
    if earlier and runner.settings.blocks and earlier.swarm.keys() - set(earlier.specific):
        raise ValueError(
            "The Fit has a copy of each shared parameter for every unit, and those have no "
            "standard errors of their own. Find an interval by `profile`."
        )
    values, lengths = read_values(runner, estimates_in(runner, estimate, "estimate"))
    if not values or any(each != 1 for each in lengths.values()):
        raise ValueError(
            "estimate must have one value for each estimated parameter. Of several searches, pass "
            "the parameters of the best."
        )
    named = {k: x for k, x in values.items() if not earlier or k in earlier.swarm}
    constraints = (earlier.constraints if earlier else {}) | parse_constraints(constraints)
    space = ParameterSpace(
        {k: x.shape[1:] for k, x in named.items()}, constraints, runner.parameters, runner.specific
    )
    as_count(space.size, "The number of estimated entries", _MOST_ENTRIES)
    warn_of_unread(runner, named)
    return space, named, {name: x[0] for name, x in values.items() if name not in named}


def _require_maximum(
    space: ParameterSpace, design: Design, quadratic: Quadratic | None, replicates: int
) -> Quadratic:
    """Raise unless the quadratic is concave, and no point toward its top is much more likely."""
    if quadratic is None:
        raise ValueError(
            "The model fails or its weights vanish at points near the estimate. Bound the "
            "parameters by `constraints`, or use more particles."
        )
    curvatures, directions = np.linalg.eigh(quadratic.information)
    uphill = directions @ (directions.T @ quadratic.gradient / np.maximum(abs(curvatures), _FLAT))
    _require_no_gain(
        space, design, uphill * _REACH / max(np.linalg.norm(uphill), _REACH), replicates
    )
    if curvatures[0] < max(_FLAT, 2 * quadratic.error_along(directions.T)[0]):
        shares = abs(design.axes @ directions[:, 0]) / np.linalg.norm(design.axes, axis=1)
        raise _no_curvature(space, shares > 0.7 * shares.max())
    return quadratic


def _no_curvature(space: ParameterSpace, along: NDArray[np.bool_]) -> ValueError:
    """Return the error for a likelihood that does not fall along some coordinates."""
    names = " and ".join(name for name, part in space.parts.items() if along[part].any())
    return ValueError(
        "The estimate is no maximum, as far as the filters can tell: the log-likelihood is flat or "
        f"curves upward along {names}. If the search has settled, fix a parameter that the data "
        "cannot tell or that lies at a bound, or use more particles."
    )


def _require_no_gain(space: ParameterSpace, design: Design, step: Array, replicates: int) -> None:
    """Warn or raise if the likelihood is clearly higher at some point along a step."""
    points = design.points(np.outer([0, 0.25, 0.5, 1], step))
    trials = design.log_likelihoods(np.repeat(points, replicates, axis=0)).reshape(len(points), -1)
    with np.errstate(invalid="ignore"):
        means, variances = trials.mean(axis=1), trials.var(axis=1) / replicates
        gains = np.nan_to_num(means - means[0], nan=-np.inf)
    best = int(gains.argmax())
    if gains[best] > max(_NEAR, 3 * math.sqrt(variances[best] + variances[0])):
        better = {k: np.round(x, 6).tolist() for k, x in space.to_natural(points[best])[0].items()}
        rise = f"the log-likelihood is {gains[best]:.1f} higher at {better}. Go on with the search."
        if gains[best] > _FAR:
            raise ValueError(f"The estimate is no maximum: {rise}")
        warn(f"The estimate is short of the maximum: {rise}")


def _on_natural_scale(
    space: ParameterSpace, named: dict[str, Array], design: Design, quadratic: Quadratic
) -> StandardErrors:
    """Turn the information into standard errors and their errors, by the delta method."""
    h, d = 1e-4, space.size
    moved = space.to_natural(design.points(h * np.concatenate([np.eye(d), -np.eye(d)])))[0]
    flat = np.concatenate([each.reshape(2 * d, -1) for each in moved.values()], axis=1)
    jacobian = (flat[:d] - flat[d:]).T / (2 * h)
    solved = np.asarray(np.linalg.solve(quadratic.information, jacobian.T).T, float)
    covariance = solved @ jacobian.T
    se = np.sqrt(np.diag(covariance))
    noise = quadratic.error_along(solved) / np.where(se > 0, 2 * se, 1)

    def by_name(entries: Array) -> dict[str, float | Array]:
        parts = np.split(entries, np.cumsum([each.size for each in named.values()]))
        shaped = {
            k: part.reshape(x.shape[1:]) for (k, x), part in zip(named.items(), parts, strict=False)
        }
        return {name: x if x.ndim else float(x) for name, x in shaped.items()}

    values = np.concatenate([each.ravel() for each in named.values()])
    return StandardErrors(
        by_name(values), by_name(se), by_name(noise), (covariance + covariance.T) / 2
    )
