"""Downloads the generations that filters have kept, with their ancestors and weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.call import Call
from .stepper import Generation, Stepper
from .time_loop import History


class HostHistory(NamedTuple):
    """The generations of some filters on the host. The leading axes are (filters, steps, N)."""

    ancestors: NDArray[np.int32]
    states: NDArray[Any]
    log_weights: NDArray[np.float64]  # normalised


def chronological(history: History | None) -> list[History]:
    """Return the nodes of the linked history as a list, with the earliest first."""
    parts = []
    while history:
        parts.append(history)
        history = history.before
    return parts[::-1]


def _contiguous_runs(part: History) -> Iterator[tuple[slice, Generation]]:
    """Yield the steps of `part` that share their buffers, with the first generation of them."""
    length = part.generations[0].parents.strides.generations
    for k in range(0, len(part.generations), length):
        yield slice(k, k + length), part.generations[k]


def download_history(
    stepper: Stepper, kept: History | None, out: HostHistory | None = None
) -> HostHistory:
    """Download the ancestors, particles and log-weights of all steps, into `out` if it is given."""
    parts, n, n_states = chronological(kept), stepper.settings.n, stepper.propagator.model.n_states
    filters = len(kept.resampled) if kept else 1
    if out is None:
        shape = filters, sum(len(part.generations) for part in parts), n
        states = np.empty((*shape, n_states), stepper.settings.dtype)
        out = HostHistory(np.empty(shape, np.int32), states, np.empty(shape))
    identity, t = np.arange(n, dtype=np.int32), 0
    out.ancestors[:, :1] = identity
    for part in parts:
        for steps, first in _contiguous_runs(part):
            (values, pitch, columns), resampled = first.particles, part.resampled[:, steps]
            count, times = resampled.size, slice(t + steps.start, t + steps.stop)
            with Call(queue=stepper.queue) as call:
                padded = call.fetch_later(values, count * columns * pitch)
                log_weights = call.fetch_later(first.log_weights, count * n)
                drawn = count * n if resampled.any() else 0
                ancestors = call.fetch_later(first.parents.ancestors, drawn)
            states = padded.reshape(filters, -1, columns, pitch)[:, :, :n_states, :n]
            out.states[:, times] = states.swapaxes(2, 3)
            with np.errstate(invalid="ignore"):  # for a filter whose weights have vanished
                totals = part.log_totals[:, steps, None]
                np.subtract(log_weights.reshape(filters, -1, n), totals, out.log_weights[:, times])
            # A step's ancestors are the parents at the next time, which the last step lacks.
            parents = out.ancestors[:, times.start + 1 : times.stop + 1]
            if ancestors.size:
                parents[...] = ancestors.reshape(filters, -1, n)[:, : parents.shape[1]]
            parents[~resampled[:, : parents.shape[1]]] = identity
        t += len(part.generations)
    return out
