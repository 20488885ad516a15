"""The posterior that `pmmh` and `tempering` sample, or a likelihood, on the unconstrained scale."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._filtering.runs import BatchRunner, Estimates, PathRequest, Sets
from .._models.reports import Member
from .constraints import Array, ParameterSpace
from .estimable import LogPrior

_ADVICE = "If the model makes no sense there, rule that out by `constraints` or the prior."


class Points(NamedTuple):
    """Parameter vectors on the unconstrained scale, with their priors and likelihood estimates."""

    free: Array
    log_prior: Array  # with the Jacobian
    log_likelihood: Array
    paths: NDArray[Any]  # with no entries, if they are not wanted

    def replace_where(self, where: NDArray[np.bool_], other: Points) -> Points:
        """Return these points, with the rows of `other` where the mask is true."""
        pairs = zip(other, self, strict=True)
        return Points(*(np.where(where, new.T, old.T).T for new, old in pairs))

    def chosen(self, rows: NDArray[Any]) -> Points:
        """Return the points at some row indices."""
        return Points(*(each[rows] for each in self))


def parameter_set(named: Mapping[str, Array], k: int) -> dict[str, Any]:
    """Return row k of batched parameters, with scalars as floats, as a user's prior takes them."""
    return {name: x[k].copy() if x.ndim > 1 else float(x[k]) for name, x in named.items()}


class Target:
    """An unnormalised posterior density, whose likelihood a batch of filters estimates."""

    def __init__(
        self,
        runner: BatchRunner,
        space: ParameterSpace,
        log_prior: LogPrior,
        paths: bool = False,
        fixed: Mapping[str, Array] | None = None,
    ) -> None:
        """`fixed` has values in place of the model's, for parameters outside the `space`."""
        self._fixed = fixed or {}
        self.runner, self.space, self._log_prior = runner, space, log_prior
        if paths:
            runner.require_paths()
        self._paths = PathRequest() if paths else None
        self._path_shape = (runner.batch.y.shape[1], runner.description.n_states) if paths else (0,)
        dtype = runner.settings.dtype
        self._largest = float(np.finfo(dtype).max)
        self._inside = {k: x.interior_limits(dtype) for k, x in space.scales.items()}
        self._latest = Estimates(np.zeros(1), np.zeros(1, np.int64), None)

    def at(self, free: Array, key: int) -> Points:
        """Evaluate the prior at each row of `free`, and the likelihood where the prior is not 0."""
        named, log_jacobian = self.space.to_natural(free)
        dtype, count = self.runner.settings.dtype, len(free)
        large = not abs(np.concatenate([x.ravel() for x in named.values()])).max() <= 2**24
        if large:
            prior, fits = np.full(count, -np.inf), self.are_representable(named)
            if fits.any():
                prior[fits] = self._checked_prior(_rows(named, fits)) + log_jacobian[fits]
        else:
            prior = self._checked_prior(named) + log_jacobian
        (rows,), totals = (prior > -np.inf).nonzero(), np.full(count, -np.inf)
        paths = np.zeros((count, *self._path_shape), dtype)
        if len(rows):
            chosen = named if len(rows) == count else _rows(named, rows)
            if large:  # round them here, since the filter would warn of values that no user chose
                chosen = {
                    k: np.where(abs(x) > 2**24, x.astype(dtype), x) for k, x in chosen.items()
                }
            estimates = self.estimate(chosen, key, rows)
            totals[rows], self._latest = estimates.log_likelihoods, estimates
            if estimates.paths is not None:
                paths[rows] = estimates.paths[:, 0]
        return Points(free, prior, totals, paths)

    def try_at(self, free: Array, keys: Iterator[int]) -> Array:
        """Return the log density at trial points, with -inf for any at which the model fails."""
        try:
            trial = self.at(free, next(keys))
        except (ValueError, IndexError, ArithmeticError):
            if len(free) <= 1:
                return np.array([-np.inf])
            return np.concatenate([self.try_at(half, keys) for half in np.array_split(free, 2)])
        return trial.log_prior + trial.log_likelihood

    @property
    def vanished(self) -> int:
        """The latest time that a filter of the last batch reached."""
        return int(self._latest.vanished.max())

    @property
    def where_vanished(self) -> str:
        """In a panel, words for the unit in which the weights of that filter vanished."""
        totals, times = self._latest[:2]
        row = int(np.where(np.isneginf(totals), times, -1).argmax())
        return self.runner.name_vanishing(self._latest, row)

    def are_representable(self, named: Mapping[str, Array]) -> NDArray[np.bool_]:
        """Mark the parameter sets that fit the filter's dtype. The others count as impossible."""
        fits = [(abs(x) <= self._largest).reshape(len(x), -1).all(axis=1) for x in named.values()]
        return np.asarray(np.all(fits, axis=0))

    def _checked_prior(self, named: dict[str, Array]) -> Array:
        """Evaluate the log prior, and refuse NaN or +inf."""
        prior = self._log_prior(named)
        if not prior.max() < np.inf:
            k = int(np.argmin(prior < np.inf))
            raise ValueError(
                f"log_prior is {prior[k]} at {parameter_set(named, k)}. Outside the support, "
                "return -inf."
            )
        return prior

    def estimate(
        self, named: dict[str, Array], key: int, rows: NDArray[np.intp], first: int = 0
    ) -> Estimates:
        """Run a filter for each parameter set. The filters are numbered from `first`.

        An error gives `rows[k]`, the index of the chain or draw, as the member of filter k.
        """
        size = len(next(iter(named.values())))
        clipped = {
            k: np.minimum(np.maximum(x, self._inside[k][0]), self._inside[k][1])
            for k, x in named.items()
        }

        clipped |= {name: np.broadcast_to(x, (size, *x.shape)) for name, x in self._fixed.items()}

        def identify(number: int) -> Member:
            # The user never saw this batch, so an error names a filter by its parameters.
            parameters = parameter_set(named, number - first)
            return Member(int(rows[number]), "", f"The parameters were {parameters}. {_ADVICE}")

        try:
            values = self.runner.values(clipped, each=True)[0]
        except ValueError as refusal:
            raise ValueError(f"The model refuses a proposal: {refusal}\n{_ADVICE}") from None
        sets = Sets(values, range(first, first + size), len(rows), key, identify)
        return self.runner.estimate_sets(sets, self._paths)


def _rows(named: dict[str, Array], chosen: NDArray[Any]) -> dict[str, Array]:
    return {name: each[chosen] for name, each in named.items()}
