"""Checks that the parameters to estimate can be: the model reads them, and they are continuous."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from .._filtering.runs import BatchRunner
from .._models.reports import warn
from .constraints import Array, ParameterSpace

LogPrior = Callable[[dict[str, Array]], Array]

_OFFSETS = np.array([0, -0.25, 0.25, -1e-4, 1e-4, -1e-30, 1e-30])  # from a whole number
_STEP_SIZES = 1e-5, 0.01, 0.3, -0.3, 1.5, -1.5  # relative, of a search for a hyperparameter
_MOST_PROBED = 64  # entries of one parameter
_DISCRETE = (
    "For a discrete parameter, give it a continuous prior, and round it in the model: "
    "np.floor({0}), with {0} uniform from 0 to 2, is a fair switch."
)


def warn_of_unread(runner: BatchRunner, names: Iterable[str]) -> None:
    """Warn of each parameter among `names` on which the likelihood does not depend."""
    for name in runner.unread(names):
        warn(
            f"No function of the model reads the parameter {name}, so the data say nothing of it. "
            "A function sees only the parameters that it names among its arguments."
        )


def warn_of_unread_with_prior(
    runner: BatchRunner, space: ParameterSpace, free: Array, log_prior: LogPrior
) -> None:
    """Warn of estimated parameters that the likelihood ignores, except for hyperparameters.

    The prior ties a hyperparameter to others, which shows as a mixed second difference near `free`.
    """
    for name in runner.unread(space.scales):
        mask = np.zeros(space.size, bool)
        mask[space.parts[name]] = True
        steps = (size * np.cos(np.arange(space.size)) * (1 + abs(free)) for size in _STEP_SIZES)
        if not any(_interact(space, free, each * mask, each * ~mask, log_prior) for each in steps):
            warn_of_unread(runner, [name])


def _interact(space: ParameterSpace, free: Array, a: Array, b: Array, log_prior: LogPrior) -> bool:
    """Whether the steps a and b from `free` change the log prior by more than the sum of each."""
    for sign in 1, -1:
        corners = free + np.array([0 * a, a, sign * b, a + sign * b])
        priors = _try_prior(log_prior, space.to_natural(corners)[0])
        if priors is None or np.isnan(priors).any():
            continue
        inside = np.isfinite(priors)
        if inside[0] and inside[3] != (inside[1] and inside[2]):
            return True
        if inside.all() and abs(priors @ [1, -1, -1, 1]) > 1e-13 * abs(priors).sum():
            return True
    return False


def require_continuous_prior(first: Mapping[str, Array], log_prior: LogPrior) -> None:
    """Raise if a prior is discrete: finite at a whole starting value, but not just beside it."""
    for name, values in first.items():
        for k in np.flatnonzero(values[0] % 1 == 0)[:_MOST_PROBED]:
            points = {each: np.repeat(x[:1], len(_OFFSETS), 0) for each, x in first.items()}
            probed = points[name].reshape(len(_OFFSETS), -1)[:, k]
            probed += np.sign(_OFFSETS) * np.maximum(abs(_OFFSETS), 4 * np.spacing(abs(probed)))
            priors = _try_prior(log_prior, points)
            if priors is not None and np.isfinite(priors[0]) and np.isneginf(priors[1:]).all():
                raise ValueError(
                    f"log_prior is finite only where {name} is a whole number, and the sampler "
                    f"moves it by fractions. {_DISCRETE.format(name)}"
                )


def warn_of_whole_draws(draws: Mapping[str, Array]) -> None:
    """Warn of a parameter that looks discrete, since its prior draws are all whole numbers."""
    for name, values in draws.items():
        if np.any(np.all((values % 1 == 0) & (abs(values) < 2**53), axis=0)):
            warn(
                f"The prior's draws of {name} are all whole numbers, and the sampler moves them by "
                f"fractions. {_DISCRETE.format(name)}"
            )


def _try_prior(log_prior: LogPrior, points: dict[str, Array]) -> Array | None:
    """Evaluate the prior at some test points, and return None if it raises an error there."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return log_prior(points)
    return None
