"""Turns what a filter has left on the device into results on the host.

Arrays have a leading axis for the filters of a batch, even if there is only one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._primitives.sums import unpack_sums
from ..._runtime.call import Call
from .history import HostHistory, download_history
from .likelihood import block_terms
from .records import effective_sizes
from .results import FilterStep
from .stepper import Generation, HostGeneration, Stepper
from .time_loop import SegmentResult, State


class Summaries(NamedTuple):
    """The means, variances, effective sample sizes and quantiles of a filter's steps."""

    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: NDArray[np.float64]
    stages: NDArray[np.int64]
    statistics: NDArray[np.float64]
    quantiles: NDArray[np.float64] | None
    block_ess: NDArray[np.float64] | None
    block_conditional_log_likelihoods: NDArray[np.float64] | None


def summaries(
    stepper: Stepper, records: NDArray[np.void], totals: NDArray[np.float64], before: float = 0
) -> Summaries:
    """Decode the moments, effective sample sizes and quantiles that kernels have recorded.

    `totals` are the log-likelihoods after each step, and `before` is that before the first.
    """
    moments, states = records["moments"], stepper.propagator.model.n_states
    settings, block_ess, terms = stepper.settings, None, None
    if settings.by_blocks:
        block_ess = effective_sizes(records["blocks"], settings.n)
        ess, terms = block_ess.min(axis=2), block_terms(records, settings.n)
    else:
        ess = effective_sizes(records, settings.n)
        if settings.blocks:
            block_ess, terms = ess[..., None].copy(), np.diff(totals, prepend=before)[..., None]
    return Summaries(
        moments[..., :states, 0].astype(np.float64),
        moments[..., :states, 1].astype(np.float64),
        ess,
        records["stages"].astype(np.int64) * stepper.stages,
        moments[..., states:, 0].astype(np.float64),
        None if stepper.settings.quantiles is None else records["quantiles"].astype(np.float64),
        block_ess,
        terms,
    )


def filter_step(stepper: Stepper, before: State, result: SegmentResult) -> FilterStep:
    """Decode the record of a single step. It gives what `summaries` does, with fewer arrays."""
    records, settings = result.records, stepper.settings
    if settings.blocks:
        totals, earlier = result.log_likelihoods, before.likelihood.log_likelihood.item()
        found = summaries(stepper, records, totals, earlier)._asdict()
        fields = {name: None if x is None else x[0, 0] for name, x in found.items()}
        fields |= {name: found[name].item() for name in ("ess", "stages")}
        return FilterStep(result.state.t - 1, totals.item(), **fields)  # type: ignore[arg-type]
    total, squares, _, stages, _ = unpack_sums(records)
    moments, states = (
        records["moments"][0, 0].T.astype(np.float64, "C"),
        settings.description.n_states,
    )
    step = object.__new__(FilterStep)  # a frozen dataclass is slow to set its fields one by one
    vars(step).update(
        t=result.state.t - 1,
        log_likelihood=result.log_likelihoods.item(),
        mean=moments[0, :states],
        var=moments[1, :states],
        ess=min(max(total * total / (max(squares, 1.0) * 2.0**53), 1.0), float(settings.n)),
        stages=stages * stepper.stages,
        statistics=moments[0, states:],
        quantiles=None if settings.quantiles is None else records["quantiles"][0, 0].astype(float),
    )
    return step


def result_fields(
    stepper: Stepper, results: list[SegmentResult], kept: HostHistory | None = None
) -> dict[str, NDArray[Any] | None]:
    """Return the fields of a `FilterResult` for the steps of a whole series.

    `kept` is the filters' history, if the caller has downloaded it.
    """
    state = results[-1].state
    assert state.generation
    # The filter's state may share the log-likelihoods' array, so the user gets a copy.
    totals, records = results[0].log_likelihoods.copy(), results[0].records
    if len(results) > 1:
        totals = np.concatenate([each.log_likelihoods for each in results], axis=1)
        records = np.concatenate([each.records for each in results], axis=1)
    if state.history and kept is None:
        kept = download_history(stepper, state.history)
    if kept:
        particles, log_weights = kept.states[:, -1].copy(), kept.log_weights[:, -1].copy()
    else:
        particles, log_weights = download_generation(
            stepper, state.generation, state.likelihood.log_total, results[-1].fetched
        )
    genealogy, history, history_log_weights = kept or [None] * 3
    return {
        **summaries(stepper, records, totals)._asdict(),
        "log_likelihood": totals[:, -1],
        "log_likelihoods": totals,
        "particles": particles,
        "log_weights": log_weights,
        "genealogy": genealogy,
        "history": history,
        "history_log_weights": history_log_weights,
    }


def download_generation(
    stepper: Stepper,
    generation: Generation,
    log_total: NDArray[np.float64],
    fetched: HostGeneration | None = None,
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Download one time step's particles and normalised log-weights, unless `fetched` has them.

    In a batch, the generation must be the only one that its launch stored.
    """
    generation = stepper.whole(generation, filters := len(log_total))
    (values, pitch, columns), n = generation.particles, len(stepper.local_range)
    if fetched is None:
        with Call(queue=stepper.queue) as call:
            fetched = HostGeneration(
                call.fetch_later(values, filters * columns * pitch),
                call.fetch_later(generation.log_weights, filters * n),
            )
    padded = fetched.particles.reshape(filters, columns, pitch)
    states = padded[:, : stepper.propagator.model.n_states, :n].swapaxes(1, 2)
    with np.errstate(invalid="ignore"):  # for a filter whose weights have vanished
        return np.ascontiguousarray(states), fetched.log_weights.reshape(filters, n) - log_total
