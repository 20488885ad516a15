"""Turns what a filter has left on the device into results on the host.

Arrays have a leading axis for the filters of a batch, even if there is only one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import first_true
from .._runtime.arrays import View
from .._runtime.call import Call
from ._results import WeightsVanished, invalid_weight
from ._stepper import Generation, Progress, Stepper
from ._summary import INVALID, Account, effective_sizes


class Past(NamedTuple):
    """Some kept generations, in a list that runs back to time 0."""

    before: Past | None
    generations: list[Generation]
    resampled: NDArray[np.bool_]  # (filters, generations): whether their ancestors count
    log_totals: NDArray[np.float64]  # of their weights


class Summaries(NamedTuple):
    mean: NDArray[np.float64]
    var: NDArray[np.float64]
    ess: NDArray[np.float64]
    stages: NDArray[np.int64]
    statistics: NDArray[np.float64]
    quantiles: NDArray[np.float64] | None


def summaries(stepper: Stepper, records: NDArray[np.void]) -> Summaries:
    moments, states = records["moments"].astype(np.float64), stepper.propagator.model.n_states
    return Summaries(
        moments[..., :states, 0].copy(),
        moments[..., :states, 1].copy(),
        effective_sizes(records, stepper.settings.n),
        records["stages"].astype(np.int64) * stepper.stages,
        moments[..., states:, 0].copy(),
        None if stepper.settings.quantiles is None else records["quantiles"].astype(np.float64),
    )


def raise_failure(
    stepper: Stepper, progress: Progress, t: int, member: int | None = None, fatal: int = 1
) -> None:
    """Raise the error for the first step whose status is at least `fatal`.

    `member` is the number of the first filter in its batch. Only a filter's first failure counts.
    """
    status = progress.records["status"]
    if not status.any():
        return
    failed = (status >= fatal) & ((status > 0).cumsum(axis=1) == 1)
    if failed.any():
        row, k = first_true(failed)
        if status[row, k] != INVALID:
            raise WeightsVanished(t + k)
        where = "" if member is None else f" in member {member + row} of the batch"
        with Call(queue=stepper.queue) as call:
            report = call.fetch(progress.reports.skip(4 * row), 4)
        error = stepper.propagator.index_error(report, where) if report[1] == t + k else None
        raise error or invalid_weight(t + k, where)


def remember(
    stepper: Stepper, past: Past | None, progress: Progress, account: Account
) -> Past | None:
    if not stepper.settings.genealogy:
        return None
    return Past(past, progress.generations, progress.records["stages"] > 0, account.log_total)


def _rows(call: Call, view: View, filters: int, length: int, apart: int) -> NDArray[Any]:
    """Download a row for each filter. They start `apart` times their length from each other."""
    if apart == 1 or filters == 1:
        return call.fetch_later(view, filters * length).reshape(filters, length)
    rows = np.empty((filters, length), view.dtype)
    for k, row in enumerate(rows):
        call.download(row, view.skip(k * apart * length))
    call.wait()
    return rows


def download_generation(
    stepper: Stepper, generation: Generation, account: Account
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Return the states, and their log-weights normalised by the account's last time."""
    (values, pitch, columns), n = generation.particles, len(stepper.own)
    filters, apart = len(account.log_total), generation.apart.generations
    with Call(queue=stepper.queue) as call:
        particles = _rows(call, values, filters, columns * pitch, apart)
        log_weights = _rows(call, generation.log_weights, filters, n, apart)
    states = particles.reshape(filters, columns, pitch)[:, : stepper.propagator.model.n_states, :n]
    with np.errstate(invalid="ignore"):  # for a filter whose weights have vanished
        return np.ascontiguousarray(states.swapaxes(1, 2)), log_weights - account.log_total[:, -1:]


def chronological(past: Past | None) -> list[Past]:
    found = []
    while past:
        found.append(past)
        past = past.before
    return found[::-1]


def download_past(
    stepper: Stepper, past: Past | None
) -> tuple[NDArray[np.int32], NDArray[Any], NDArray[np.float64]] | None:
    """Return the genealogy, the history and its normalised log-weights, if they are kept."""
    if not stepper.settings.genealogy:
        return None
    parts, n = chronological(past), stepper.settings.n
    shape = len(past.resampled) if past else 1, sum(len(part.generations) for part in parts), n
    genealogy, log_weights = np.empty(shape, np.int32), np.empty(shape)
    history = np.empty((*shape, stepper.propagator.model.n_states), stepper.settings.dtype)
    genealogy[:] = np.arange(n)
    kept = ((part, k, each) for part in parts for k, each in enumerate(part.generations))
    for t, (part, k, generation) in enumerate(kept):
        totals = part.log_totals[:, k, None]
        history[:, t], log_weights[:, t] = download_generation(
            stepper, generation, Account(totals, totals, totals)
        )
        if t + 1 < shape[1] and part.resampled[:, k].any():
            with Call(queue=stepper.queue) as call:
                ancestors = _rows(
                    call, generation.bequest.ancestors, shape[0], n, generation.apart.generations
                )
            genealogy[part.resampled[:, k], t + 1] = ancestors[part.resampled[:, k]]
    return genealogy, history, log_weights
