"""A log-likelihood from several filters, with its Monte Carlo error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._runtime.arguments import as_count
from ...random._generator import Seed
from .._filtering.filter import ParticleFilter
from .._filtering.progress import ProgressCallback, ProgressOption, progress_callback
from .._filtering.runs import BatchRunner, Estimates, Sets
from .._models.data import Parameters
from .._models.panel import Panel, UnitInputs
from .._models.reports import ONLY_FILTER, Member, batch_member
from .._models.timed import Observations
from .._output import frames
from .._output.stored import Stored
from .constraints import Array
from .fit import Fit
from .ranks import Communicator, Ranks
from .search_start import estimates_in, read_values

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Evaluation(Stored):
    """What `evaluate` returns. For a batch of parameters, each field has a leading axis B.

    Attributes:
        log_likelihood: The log of the mean of the replicates' likelihoods.
        se: Its standard error, by the jackknife. It is NaN with one replicate or if all are -inf,
            and inf if only one is finite.
        replicates: ``(replicates,)``, each filter's log-likelihood.
        parameters: Those that were given.
        by_unit: For a panel, ``(units,)``: the log of each unit's mean likelihood. `log_likelihood`
            is their sum, and each of `replicates` is a sum over the units too.
        se_by_unit: Their standard errors.
    """

    __module__ = "clresample.smc"
    _VERSION = 2

    log_likelihood: float | Array
    se: float | Array
    replicates: Array
    parameters: dict[str, Array]
    by_unit: Array | None = None
    se_by_unit: Array | None = None

    def to_frame(self) -> DataFrame:
        """Make a pandas table with a row for each set of parameters.

        Returns:
            A column for each entry of each parameter, and `log_likelihood` and `se`.
        """
        totals = np.asarray(self.log_likelihood)
        fixed = {"log_likelihood": totals, "se": np.asarray(self.se)}
        columns = frames.joined(frames.by_entry(self.parameters, totals.ndim), fixed)
        return frames.frame(columns, {None: totals.size})


def evaluate(
    pf: ParticleFilter,
    y: Observations | Panel,
    parameters: Parameters | Fit | None = None,
    replicates: int = 10,
    *,
    comm: Communicator | None = None,
    inputs: UnitInputs | None = None,
    rng: Seed = None,
    progress: ProgressOption = False,
) -> Evaluation:
    """Estimate the log-likelihood and its error, from independent filters that run as one batch.

    Args:
        pf: The filter, which stays as it was.
        y: The observations, as for `run`, or a `Panel`.
        parameters: Values in place of the model's. A leading axis or a DataFrame makes a batch, and
            a `Fit` gives its estimates.
        replicates: How many filters each set of parameters gets.
        comm: An mpi4py communicator, whose ranks share the filters. All make the call, and all get
            what rank 0 would get alone.
        inputs: The model's inputs, as for `run`.
        rng: As in `resample`. With None, the filter's generator is used.
        progress: True for a count on standard error, or a function of the percentage done, and 100.

    Returns:
        The estimates and their standard errors.

    >>> pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 10**4, rng=1)
    >>> found = clr.smc.evaluate(pf, [0.5, -1.0, 0.2])
    >>> round(found.log_likelihood, 1), found.se < 0.01
    (-3.0, True)
    """
    ranks = Ranks(comm)
    with ranks.together():
        runner, report = BatchRunner.of(pf, y, inputs), progress_callback(progress, "percent")
        return replicate(runner, parameters, replicates, rng, ranks, report)


def read_replicates(replicates: int) -> int:
    """Check the number of replicates."""
    if not (count := as_count(replicates, "replicates")):
        raise ValueError("replicates must be at least 1")
    return count


def replicate(
    runner: BatchRunner,
    parameters: Parameters | Fit | None,
    replicates: int,
    rng: Seed,
    ranks: Ranks,
    report: ProgressCallback,
) -> Evaluation:
    """Run `evaluate` on a series that has been read. Call it within `ranks.together`."""
    named, lengths = read_values(runner, estimates_in(runner, parameters, "parameters"))
    count, size = read_replicates(replicates), next(iter(lengths.values()), 1)
    as_count(size * count, "The number of filters")
    named, lengths, key = ranks.agree(
        runner, (named, lengths, runner.new_key(rng)), named, count, size
    )

    def identify(number: int) -> Member:
        return batch_member(number // count) if lengths else ONLY_FILTER

    own, local = ranks.share(size * count), None
    if len(rows := np.arange(own.start, own.stop) // count):
        chosen = {k: x[rows] if k in lengths else x[0] for k, x in named.items()}
        values = runner.values(chosen, each=len(lengths) == len(named))[0]
        sets = Sets(values, range(own.start, own.stop), size * count, key, identify)
        local = runner.log_likelihoods(sets, report)
    none = Estimates(np.empty(0), np.empty(0, np.int64), None, np.empty((0, len(runner.units))))
    found = Estimates.joined([each for each in ranks.exchange(local) if each] or [none])
    each, by_unit = found.log_likelihoods.reshape(size, count), []
    if runner.units and found.by_unit is not None:
        logs = found.by_unit.reshape(size, count, len(runner.units)).swapaxes(1, 2)
        by_unit = [log_mean_exp(logs), _jackknife(logs.reshape(-1, count)).reshape(logs.shape[:2])]
        mean, se = by_unit[0].sum(axis=1), np.sqrt((by_unit[1] ** 2).sum(axis=1))
    else:
        mean, se = log_mean_exp(each), _jackknife(each)
    if lengths:
        return Evaluation(mean, se, each, named, *by_unit)
    runner.warn_if_vanished(found)
    only = {name: x[0] for name, x in named.items()}
    return Evaluation(mean.item(), se.item(), each[0], only, *(x[0] for x in by_unit))


def log_mean_exp(logs: Array) -> Array:
    """Return the log of the mean of the exponentials, along the last axis."""
    return np.asarray(np.logaddexp.reduce(logs, axis=-1) - np.log(logs.shape[-1]))


def _jackknife(logs: Array) -> Array:
    """Return the standard error of each row's `log_mean_exp`, from leaving out one at a time."""
    count, none = logs.shape[1], np.full((len(logs), 1), -np.inf)
    before = np.logaddexp.accumulate(np.hstack([none, logs[:, :-1]]), axis=1)
    after = np.logaddexp.accumulate(np.hstack([none, logs[:, :0:-1]]), axis=1)[:, ::-1]
    with np.errstate(invalid="ignore"):
        se = np.sqrt((count - 1) * np.logaddexp(before, after).var(axis=1))
    return np.where((np.isfinite(logs).sum(axis=1) == 1) & (count > 1), np.inf, se)
