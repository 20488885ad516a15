"""The posterior that `pmmh` and `tempering` sample, on the unconstrained scale."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._filtering.runs import BatchRunner, Estimates, PathRequest
from .._models.reports import Member
from .constraints import Array, ParameterSpace

_ADVICE = "If the model makes no sense there, rule that out by `constraints` or the prior."


class Points(NamedTuple):
    """Some parameter sets, each with the estimate that it keeps."""

    free: Array
    log_prior: Array  # with the Jacobian
    log_likelihood: Array
    paths: NDArray[Any]  # with no entries, if they are not wanted

    def replace_where(self, where: NDArray[np.bool_], other: Points) -> Points:
        return Points(
            *(np.where(where, new.T, old.T).T for new, old in zip(other, self, strict=True))
        )

    def chosen(self, rows: NDArray[Any]) -> Points:
        return Points(*(each[rows] for each in self))


def parameter_set(named: Mapping[str, Array], k: int) -> dict[str, Any]:
    return {name: x[k].copy() if x.ndim > 1 else float(x[k]) for name, x in named.items()}


class Target:
    def __init__(
        self,
        runs: BatchRunner,
        space: ParameterSpace,
        log_prior: Callable[[dict[str, Array]], Array],
        paths: bool = False,
    ) -> None:
        self.runs, self.space, self._log_prior = runs, space, log_prior
        self._paths = PathRequest() if paths else None
        self._path_shape = (runs.batch.y.shape[1], runs.description.n_states) if paths else (0,)
        self._largest = float(np.finfo(runs.settings.dtype).max)
        self._inside = {k: x.interior_limits(runs.settings.dtype) for k, x in space.scales.items()}
        self.vanished = 0  # the latest time that a filter of the last batch reached

    def at(self, free: Array, key: int) -> Points:
        """No filter runs outside the prior's support."""
        named, log_jacobian = self.space.to_natural(free)
        large = not all(abs(each).max() <= 2**24 for each in named.values())
        fits = self.are_representable(named) if large else np.ones(len(free), bool)
        prior = np.full(len(free), -np.inf)
        if fits.any():
            prior[fits] = self._checked_prior(_rows(named, fits)) + log_jacobian[fits]
        inside, totals = prior > -np.inf, np.full(len(free), -np.inf)
        paths = np.zeros((len(free), *self._path_shape), self.runs.settings.dtype)
        if inside.any():
            chosen, dtype = _rows(named, inside), self.runs.settings.dtype
            if large:  # round them here, since the filter would warn of values that no user chose
                chosen = {
                    k: np.where(abs(x) > 2**24, x.astype(dtype), x) for k, x in chosen.items()
                }
            found = self.estimate(chosen, key)
            totals[inside], self.vanished = found.log_likelihoods, found.vanished.max()
            if found.paths is not None:
                paths[inside] = found.paths[:, 0]
        return Points(free, prior, totals, paths)

    def are_representable(self, named: Mapping[str, Array]) -> NDArray[np.bool_]:
        """Say which sets of parameters a filter can hold. The others count as impossible."""
        fits = [(abs(x) <= self._largest).reshape(len(x), -1).all(axis=1) for x in named.values()]
        return np.asarray(np.all(fits, axis=0))

    def _checked_prior(self, named: dict[str, Array]) -> Array:
        found = self._log_prior(named)
        if not found.max() < np.inf:
            k = int(np.argmin(found < np.inf))
            raise ValueError(
                f"log_prior is {found[k]} at {parameter_set(named, k)}. Outside the support, return -inf."
            )
        return found

    def estimate(self, named: dict[str, Array], key: int, first: int = 0) -> Estimates:
        size = len(next(iter(named.values())))
        held = {
            k: np.minimum(np.maximum(x, self._inside[k][0]), self._inside[k][1])
            for k, x in named.items()
        }

        def identify(number: int) -> Member:
            # The user never saw this batch, so an error names a filter by its parameters.
            return Member(
                number, "", f"The parameters were {parameter_set(named, number - first)}. {_ADVICE}"
            )

        try:
            batch = self.runs.batch._replace(size=size, values=self.runs.values(held, each=True)[0])
        except ValueError as refusal:
            raise ValueError(f"The model refuses a proposal: {refusal}\n{_ADVICE}") from None
        return self.runs.estimate(
            batch.segment(key, first)._replace(identify=identify), self._paths
        )


def _rows(named: dict[str, Array], chosen: NDArray[np.bool_]) -> dict[str, Array]:
    return named if chosen.all() else {name: each[chosen] for name, each in named.items()}
