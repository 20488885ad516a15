"""Turns what a filter has left on the device into results on the host.

Arrays have a leading axis for the filters of a batch, even if there is only one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import View
from ..._runtime.call import Call
from .records import effective_sizes
from .stepper import Generation, HostGeneration, Stepper
from .time_loop import History, SegmentResult


class Summaries(NamedTuple):
    """The means, variances, effective sample sizes and quantiles of a filter's steps."""

    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: NDArray[np.float64]
    stages: NDArray[np.int64]
    statistics: NDArray[np.float64]
    quantiles: NDArray[np.float64] | None


def summaries(stepper: Stepper, records: NDArray[np.void]) -> Summaries:
    """Decode the moments, effective sample sizes and quantiles that kernels have recorded."""
    moments, states = records["moments"], stepper.propagator.model.n_states
    return Summaries(
        moments[..., :states, 0].astype(np.float64),
        moments[..., :states, 1].astype(np.float64),
        effective_sizes(records, stepper.settings.n),
        records["stages"].astype(np.int64) * stepper.stages,
        moments[..., states:, 0].astype(np.float64),
        None if stepper.settings.quantiles is None else records["quantiles"].astype(np.float64),
    )


def result_fields(stepper: Stepper, results: list[SegmentResult]) -> dict[str, NDArray[Any] | None]:
    """Return the fields of a `FilterResult` for the steps of a whole series."""
    state = results[-1].state
    assert state.generation
    # The filter's state may share the log-likelihoods' array, so the user gets a copy.
    totals, records = results[0].log_likelihoods.copy(), results[0].records
    if len(results) > 1:
        totals = np.concatenate([each.log_likelihoods for each in results], axis=1)
        records = np.concatenate([each.records for each in results], axis=1)
    particles, log_weights = download_generation(
        stepper, state.generation, state.likelihood.log_total, results[-1].fetched
    )
    genealogy, history, history_log_weights = download_history(stepper, state.history) or [None] * 3
    return {
        **summaries(stepper, records)._asdict(),
        "log_likelihood": totals[:, -1],
        "log_likelihoods": totals,
        "particles": particles,
        "log_weights": log_weights,
        "genealogy": genealogy,
        "history": history,
        "history_log_weights": history_log_weights,
    }


def _download_rows(call: Call, view: View, filters: int, length: int, stride: int) -> NDArray[Any]:
    """Download `length` elements for each filter, from rows `stride * length` elements apart."""
    if stride == 1 or filters == 1:
        return call.fetch_later(view, filters * length).reshape(filters, length)
    rows = np.empty((filters, length), view.dtype)
    for k, row in enumerate(rows):
        call.download(row, view.skip(k * stride * length))
    call.wait()
    return rows


def download_generation(
    stepper: Stepper,
    generation: Generation,
    log_total: NDArray[np.float64],
    fetched: HostGeneration | None = None,
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Download one time step's particles and normalised log-weights, unless `fetched` has them."""
    (values, pitch, columns), n = generation.particles, len(stepper.local_range)
    filters, stride = len(log_total), generation.parents.strides.generations
    if fetched is None:
        with Call(queue=stepper.queue) as call:
            fetched = HostGeneration(
                _download_rows(call, values, filters, columns * pitch, stride),
                _download_rows(call, generation.log_weights, filters, n, stride),
            )
    padded = fetched.particles.reshape(filters, columns, pitch)
    states = padded[:, : stepper.propagator.model.n_states, :n].swapaxes(1, 2)
    with np.errstate(invalid="ignore"):  # for a filter whose weights have vanished
        return np.ascontiguousarray(states), fetched.log_weights.reshape(filters, n) - log_total


def chronological(history: History | None) -> list[History]:
    """Return the nodes of the linked history as a list, with the earliest first."""
    parts = []
    while history:
        parts.append(history)
        history = history.before
    return parts[::-1]


def download_history(
    stepper: Stepper, kept: History | None
) -> tuple[NDArray[np.int32], NDArray[Any], NDArray[np.float64]] | None:
    """Download the ancestors, particles and log-weights of all steps, if they are kept."""
    if not stepper.settings.genealogy:
        return None
    parts, n = chronological(kept), stepper.settings.n
    shape = len(kept.resampled) if kept else 1, sum(len(part.generations) for part in parts), n
    genealogy, log_weights = np.empty(shape, np.int32), np.empty(shape)
    history = np.empty((*shape, stepper.propagator.model.n_states), stepper.settings.dtype)
    genealogy[:] = np.arange(n)
    steps = ((part, k, each) for part in parts for k, each in enumerate(part.generations))
    for t, (part, k, generation) in enumerate(steps):
        totals, stride = part.log_totals[:, k, None], generation.parents.strides.generations
        history[:, t], log_weights[:, t] = download_generation(stepper, generation, totals)
        if t + 1 < shape[1] and part.resampled[:, k].any():
            with Call(queue=stepper.queue) as call:
                ancestors = _download_rows(call, generation.parents.ancestors, shape[0], n, stride)
            genealogy[part.resampled[:, k], t + 1] = ancestors[part.resampled[:, k]]
    return genealogy, history, log_weights
