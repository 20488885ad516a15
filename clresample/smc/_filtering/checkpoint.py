"""A filter's state as plain numbers and NumPy arrays. docs/filters.md gives the format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._primitives.ordinals import to_log_weights, to_ordinal
from ..._primitives.sums import SUMS
from ..._runtime.arrays import NULL
from ..._runtime.call import Call
from .._models.clock import Clock
from .._models.propagator import Parents, Particles, pitch_for
from .history import chronological
from .likelihood import RunningLikelihood
from .stepper import Generation, Stepper
from .time_loop import History, State

VERSION = 4
# The arguments of the constructor that are stored as they are, beside the model and the dtype.
SETTINGS = "n", "scheme", "threshold", "quantiles", "one_stage", "in_place", "genealogy"
LATER_SETTINGS = {"blocks": ()}  # with what they were before version 4


def save(stepper: Stepper, state: State) -> dict[str, Any]:
    """Download a filter's state into a dict that can be pickled.

    Its `generations` are all of them if the genealogy is kept, and otherwise only the latest.
    """
    log_likelihood, log_start, log_total = (each.item() for each in state.likelihood)
    kept = [
        (generation, part.resampled[0, k], part.log_totals[0, k])
        for part in chronological(state.history)
        for k, generation in enumerate(part.generations)
    ]
    if state.generation and not kept:
        kept = [(stepper.whole(state.generation), state.resampled, log_total)]
    return {
        "t": state.t,
        "key": state.key,
        "log_likelihood": log_likelihood,
        "inherited": log_start,
        "generations": [_save_generation(stepper, *each) for each in kept],
        "clock": state.clock and state.clock.saved(),
    }


def _save_generation(
    stepper: Stepper, generation: Generation, resampled: bool, log_total: float
) -> dict[str, Any]:
    values, pitch, columns = generation.particles
    parents, n = generation.parents, stepper.settings.n
    with Call(queue=stepper.queue) as call:
        largest = 0.0  # in a block filter, whose particles are resampled already
        if parents.record is not NULL:
            record = call.fetch(parents.record._replace(dtype=SUMS), 1)
            largest = to_log_weights(record["maximum"], values.dtype).item()
        resampled = resampled and parents.ancestors is not NULL
        return {
            "columns": call.fetch(values, columns * pitch).reshape(columns, pitch)[:, :n].copy(),
            "log_weights": call.fetch(generation.log_weights, n),
            "largest_log_weight": largest,
            "log_total": float(log_total),
            "ancestors": call.fetch(parents.ancestors, n) if resampled else None,
            "carried": None if stepper.complete else call.fetch(parents.log_weights, n),
        }


def load(stepper: Stepper, saved: dict[str, Any]) -> State:
    """Rebuild on the device the state that `save` returned."""
    kept = saved["generations"]
    generations = [_load_generation(stepper, each) for each in kept]
    resampled = np.array([[each["ancestors"] is not None for each in kept]], bool)
    log_totals = np.array([[each["log_total"] for each in kept] or [0.0]])
    likelihood = RunningLikelihood(
        np.array([[saved["log_likelihood"]]]), np.array([[saved["inherited"]]]), log_totals[:, -1:]
    )
    if not kept:
        return State(saved["t"], saved["key"], likelihood)
    history = History(None, generations, resampled, log_totals)
    state = State(saved["t"], saved["key"], likelihood, generations[-1], bool(resampled[0, -1]))
    if saved.get("clock"):  # which came with version 3
        state = state._replace(clock=Clock.loaded(saved["clock"]))
    return state._replace(history=history) if stepper.settings.genealogy else state


def _load_generation(stepper: Stepper, saved: dict[str, Any]) -> Generation:
    (columns, n), dtype = saved["columns"].shape, stepper.settings.dtype
    padded, record = np.zeros((columns, pitch_for(n)), dtype), np.zeros(1, SUMS)
    padded[:, :n] = saved["columns"]
    record["maximum"] = to_ordinal(saved["largest_log_weight"], dtype, log=True)
    record["stages"] = saved["ancestors"] is not None
    with Call(queue=stepper.queue) as call:
        particles = Particles(call.upload(padded), pitch_for(n), columns)
        log_weights = call.upload(saved["log_weights"])
        ancestors = NULL if saved["ancestors"] is None else call.upload(saved["ancestors"])
        carried = log_weights if saved["carried"] is None else call.upload(saved["carried"])
        parents = Parents(particles, ancestors, call.upload(record), carried, stepper.complete)
    return Generation(particles, log_weights, parents)
