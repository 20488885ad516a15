"""A batch of independent filters over a whole series: its data, and its results."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count
from ...random._engine import Engine
from .._models.data import Inputs, Values, require_one_length
from .._models.labels import RowLabels
from .._models.model import Model, description_of, resolve_parameters
from .._models.series import read_series
from .._models.substeps import Substeps
from .collect import result_fields
from .groups import run_groups
from .history import HostHistory, download_history
from .results import FilterResult
from .stepper import OnVanishing, Segment, Stepper, batch_engine

_HISTORY = "genealogy", "history", "history_log_weights"  # the fields of `HostHistory` in a result


class Batch(NamedTuple):
    """The data and parameters of a batch of filters, or of one filter."""

    size: int | None  # None for a single filter, with no batch axis
    y: NDArray[Any]  # (size or 1, T, n_observed)
    inputs: NDArray[Any]  # (size or 1, T, their size)
    values: Values  # with a leading axis for those that differ
    substeps: Substeps | None = None
    rows: RowLabels = RowLabels()
    labels: object = None  # of the results

    @classmethod
    def read(
        cls,
        model: Model,
        dtype: np.dtype[Any],
        observations: object,
        parameters: object,
        size: int | None,
        inputs: Inputs | None,
    ) -> Batch:
        """Check a user's data and parameters, and infer the batch size from their leading axes."""
        description = description_of(model)
        series = read_series(description, observations, inputs, dtype, batch=True)
        values, more = resolve_parameters(model, parameters, batch=True)
        lengths = more | series.lengths | ({} if size is None else {"size": as_count(size, "size")})
        require_one_length(lengths)
        size = next(iter(lengths.values()), None)
        return cls(
            size, series.y, series.inputs, values, series.substeps, series.rows, series.labels
        )

    def segment(self, key: int, first: int = 0) -> Segment:
        """Package the whole series as a `Segment` for a stepper, asking for likelihoods alone.

        The filters are numbered from `first`.
        """
        members = range(first, first + (1 if self.size is None else self.size))
        whole = Segment(0, self.y, self.inputs, self.values, key, batch_engine(key), members)
        return whole._replace(
            summaries=False, on_vanishing=OnVanishing.STOP, substeps=self.substeps
        )

    def seeded_segment(self, engine: Engine) -> Segment:
        """Package the whole series as a `Segment` for a stepper, with a new seed from `engine`.

        A single filter, with no batch axis, also resamples from `engine`, as `run` does.
        """
        segment = self.segment(engine.new_key())
        return segment._replace(engine=engine, members=None) if self.size is None else segment


def log_likelihoods(stepper: Stepper, batch: Segment) -> NDArray[np.float64]:
    """Run a batch, and return each filter's log-likelihood."""
    groups = run_groups(stepper, batch)
    return np.concatenate([np.empty(0), *(x.results[-1].log_likelihoods[:, -1] for x in groups)])


def results(stepper: Stepper, batch: Segment) -> FilterResult[NDArray[np.float64]]:
    """Run a batch, and return all its results. They are NaN once a filter's weights vanish."""
    result = _empty_result(stepper, batch.filters, batch.steps)
    batch = batch._replace(summaries=True, store_history=stepper.settings.genealogy)
    for group in run_groups(stepper, batch):
        kept = None
        with np.errstate(all="ignore"):  # records after the weights have vanished hold anything
            if batch.store_history:  # which is large, and so goes straight into the result
                kept = HostHistory(*(getattr(result, name)[group.rows] for name in _HISTORY))
                download_history(stepper, group.results[-1].state.history, kept)
            fields = result_fields(stepper, group.results, kept)
        vanished = np.isneginf(np.asarray(fields["log_likelihoods"]))
        for name, array in fields.items():
            if array is not None and not name.startswith("log_likelihood"):
                lost = vanished[:, -1] if name in ("particles", "log_weights") else vanished
                array[lost] = np.nan if array.dtype.kind == "f" else 0
            if array is not None and name not in _HISTORY:
                getattr(result, name)[group.rows] = array
    return result


def _empty_result(stepper: Stepper, size: int, steps: int) -> FilterResult[NDArray[np.float64]]:
    """Allocate an uninitialised result for `size` filters."""
    settings, model = stepper.settings, stepper.propagator.model
    n, states, kept, levels = settings.n, model.n_states, settings.genealogy, settings.quantiles
    blocks = len(settings.blocks)
    stepper.check_length(steps)

    def empty(*shape: int, dtype: np.dtype[Any] | type = np.float64) -> NDArray[Any]:
        return np.empty((size, *shape), dtype)

    return FilterResult(
        log_likelihood=empty(),
        log_likelihoods=empty(steps),
        mean=empty(steps, states),
        var=empty(steps, states),
        ess=empty(steps),
        stages=empty(steps, dtype=np.int64),
        statistics=empty(steps, model.columns - states),
        particles=empty(n, states, dtype=settings.dtype),
        log_weights=empty(n),
        genealogy=empty(steps, n, dtype=np.int32) if kept else None,
        history=empty(steps, n, states, dtype=settings.dtype) if kept else None,
        history_log_weights=empty(steps, n) if kept else None,
        quantiles=None if levels is None else empty(steps, len(levels), states),
        block_ess=empty(steps, blocks) if blocks else None,
        block_conditional_log_likelihoods=empty(steps, blocks) if blocks else None,
    )
