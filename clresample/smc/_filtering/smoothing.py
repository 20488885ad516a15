"""Backward sampling, and conditional SMC (Andrieu, Doucet and Holenstein 2010)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import Floats, as_count
from ...random._generator import Seed
from .._compiler.compiled import compile_model
from .._models.data import cast_checked, require_one_length
from .._models.reports import ONLY_FILTER, batch_member, with_location
from .batch import Batch
from .progress import ProgressOption, progress_callback
from .results import WeightsVanished
from .runs import BatchRunner, Estimates, PathRequest
from .stepper import Segment

_TRIES = 16  # for a conditional path, which is alone, and so can afford to be nearly exact


def smooth(runs: BatchRunner, size: int, rng: Seed, progress: ProgressOption) -> Floats:
    if not runs.description.has("log_transition"):
        raise ValueError(
            "Backward sampling needs the density of a step. Give the model log_transition, or "
            "follow ancestors with genealogy=True and sample_paths."
        )
    request, report = (
        PathRequest(max(as_count(size, "size"), 1), tries=1),
        progress_callback(progress, "step"),
    )
    if runs.batch.size == 0:
        return np.empty(
            (0, size, runs.batch.y.shape[1], runs.description.n_states), runs.settings.dtype
        )
    found = runs.estimate(_segment(runs.batch, runs.new_key(rng)), request, report)
    paths = _require_weights(found, runs.batch)[:, :size]
    return paths if runs.batch.size is not None else paths[0]


def conditional_path(
    runs: BatchRunner, given: NDArray[np.float64], rng: Seed, progress: ProgressOption
) -> Floats:
    model, batch = runs.description, runs.batch
    shape = batch.y.shape[1], model.n_states
    held = given[..., None] if given.shape == shape[:1] and model.n_states == 1 else given
    if held.ndim > 3 or held.shape[-2:] != shape:
        raise ValueError(
            f"path has shape {given.shape}, and must have {shape}, or a batch of those."
        )
    if not np.all(abs(held) <= np.finfo(runs.settings.dtype).max):
        raise ValueError(
            "path has a NaN or an infinity. Start from one that `smooth` or `simulate` gives."
        )
    if runs.settings.n < 2:
        raise ValueError("A conditional filter needs at least 2 particles, since one is held.")
    if (
        not model.observe_initial
        and compile_model(model, "float").snippets["log_likelihood"].reads_previous
    ):
        raise ValueError(
            "log_likelihood reads `previous`, and a path lacks the states before its first. Pass "
            "observe_initial=True, and a first observation that is missing."
        )
    lengths = {} if batch.size is None else {"the parameters or data": batch.size}
    require_one_length(lengths := lengths | ({"path": len(held)} if held.ndim == 3 else {}))
    size = next(iter(lengths.values()), 1)
    references = np.broadcast_to(
        cast_checked(held, runs.settings.dtype, "The path"), (size, *shape)
    )
    if not size:
        return references.copy()
    request = PathRequest(1, _TRIES if model.has("log_transition") else 0, references)
    batch = batch._replace(size=size if lengths else None)
    found = runs.estimate(
        _segment(batch, runs.new_key(rng)), request, progress_callback(progress, "step")
    )
    paths = _require_weights(found, batch)[:, 0]
    return paths if lengths else paths[0]


def _segment(batch: Batch, key: int) -> Segment:
    """Return the series to run. One filter draws as a batch of one, but is no member."""
    segment = batch.segment(key)
    return segment._replace(identify=lambda _: ONLY_FILTER) if batch.size is None else segment


def _require_weights(found: Estimates, batch: Batch) -> Floats:
    if np.isneginf(found.log_likelihoods).any():
        member, t = int(found.vanished.argmin()), int(found.vanished.min())
        if batch.size is None:
            raise WeightsVanished(t)
        raise with_location(WeightsVanished(t, where=batch_member(member).phrase), t, member)
    assert found.paths is not None
    return found.paths
