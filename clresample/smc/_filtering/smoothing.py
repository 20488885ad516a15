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

_TRIES = 16  # Metropolis steps at each time. One conditional path can afford to be nearly exact


def smooth(runner: BatchRunner, size: int, rng: Seed, progress: ProgressOption) -> Floats:
    """Run a filter, and draw `size` paths by backward sampling. See `ParticleFilter.smooth`."""
    runner.require_paths()
    if not runner.description.has("log_transition"):
        raise ValueError(
            "Backward sampling needs the density of a step. Give the model log_transition, or "
            "follow ancestors with genealogy=True and sample_paths."
        )
    request = PathRequest(max(as_count(size, "size"), 1), tries=1)
    report = progress_callback(progress, "step")
    if runner.batch.size == 0:
        shape = 0, size, runner.batch.y.shape[1], runner.description.n_states
        return np.empty(shape, runner.settings.dtype)
    estimates = runner.estimate(_segment(runner.batch, runner.new_key(rng)), request, report)
    paths = _require_weights(estimates, runner.batch)[:, :size]
    return paths if runner.batch.size is not None else paths[0]


def conditional_path(
    runner: BatchRunner, given: NDArray[np.float64], rng: Seed, progress: ProgressOption
) -> Floats:
    """Run conditional SMC on the path `given`. See `ParticleFilter.conditional_path`."""
    model, batch, dtype = runner.description, runner.batch, runner.settings.dtype
    shape = batch.y.shape[1], model.n_states
    path = given[..., None] if given.shape == shape[:1] and model.n_states == 1 else given
    if path.ndim > 3 or path.shape[-2:] != shape:
        raise ValueError(
            f"path has shape {given.shape}, and must have {shape}, or a batch of those."
        )
    if not np.all(abs(path) <= np.finfo(dtype).max):
        raise ValueError(
            "path has a NaN or an infinity. Start from one that `smooth` or `simulate` gives."
        )
    if runner.settings.n < 2:
        raise ValueError("A conditional filter needs at least 2 particles, since one is held.")
    reads_previous = compile_model(model, "float").snippets["log_likelihood"].reads_previous
    if reads_previous and not model.observe_initial and not np.isnan(batch.y[:, 0]).all():
        start = (
            "observe_initial=True, and a first observation" if model.dt is None else "a first row"
        )
        raise ValueError(
            "log_likelihood reads `previous`, and a path lacks the states before its first. Pass "
            f"{start} that is missing."
        )
    lengths = {} if batch.size is None else {"the parameters or data": batch.size}
    require_one_length(lengths := lengths | ({"path": len(path)} if path.ndim == 3 else {}))
    size = next(iter(lengths.values()), 1)
    references = np.broadcast_to(cast_checked(path, dtype, "The path"), (size, *shape))
    if not size:
        return references.copy()
    request = PathRequest(1, _TRIES if model.has("log_transition") else 0, references)
    batch = batch._replace(size=size if lengths else None)
    segment = _segment(batch, runner.new_key(rng))
    estimates = runner.estimate(segment, request, progress_callback(progress, "step"))
    paths = _require_weights(estimates, batch)[:, 0]
    return paths if lengths else paths[0]


def _segment(batch: Batch, key: int) -> Segment:
    """Package a batch's series for smoothing. A single filter gets no number in error messages."""
    segment = batch.segment(key)
    return segment._replace(identify=lambda _: ONLY_FILTER) if batch.size is None else segment


def _require_weights(estimates: Estimates, batch: Batch) -> Floats:
    """Return the sampled paths, or raise `WeightsVanished` for the filter that failed earliest."""
    if np.isneginf(estimates.log_likelihoods).any():
        member, t = int(estimates.vanished.argmin()), int(estimates.vanished.min())
        if batch.size is None:
            raise WeightsVanished(t)
        raise with_location(WeightsVanished(t, where=batch_member(member).phrase), t, member)
    assert estimates.paths is not None
    return estimates.paths
