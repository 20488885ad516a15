"""Many independent filters over a whole series, in groups whose memory is bounded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_count
from ...random._engine import Engine
from .._compiler.description import places
from .._models.data import Inputs, Values, read_series, require_one_length
from .._models.tables import as_mapping
from .collect import result_fields
from .progress import Report
from .results import FilterResult
from .stepper import IN_MEMBER, Segment, Settings, Stepper, batch_engine
from .time_loop import State, Taken, extended, take_steps

_GROUP_BYTES = 2**25  # for the particles and the data of the filters that run together
_FEWEST_FILTERS = 4  # in a group, however long a step takes
_LEAST_STEPS = 4  # that a group should take in one launch


class Batch(NamedTuple):
    size: int | None  # None for one filter that is no batch
    y: NDArray[Any]  # (size or 1, T, n_observed)
    inputs: NDArray[Any]  # (size or 1, T, their size)
    values: Values  # with a leading axis for those that differ
    naming: str = IN_MEMBER  # as in a `Segment`

    @classmethod
    def read(
        cls,
        settings: Settings,
        observations: object,
        parameters: object,
        size: int | None,
        inputs: Inputs | None,
    ) -> Batch:
        model, dtype = settings.model, settings.dtype
        y, rows, lengths = read_series(model._description, observations, inputs, dtype, batch=True)
        values, more = model._with(as_mapping(parameters, "parameters"), batch=True)
        lengths = {**more, **lengths, **({} if size is None else {"size": as_count(size, "size")})}
        require_one_length(lengths)
        return cls(next(iter(lengths.values()), None), y, rows, values)


def log_likelihoods(stepper: Stepper, engine: Engine, batch: Batch) -> NDArray[np.float64]:
    groups = _run_groups(stepper, engine, batch, summaries=False)
    return np.concatenate([np.empty(0), *(each[-1].log_likelihoods[:, -1] for each in groups)])


def results(stepper: Stepper, engine: Engine, batch: Batch) -> FilterResult[NDArray[np.float64]]:
    """Run the batch. From the time when a filter's weights vanish, what it has found is NaN."""
    result, first = (
        _empty_result(stepper, 1 if batch.size is None else batch.size, batch.y.shape[1]),
        0,
    )
    for taken in _run_groups(stepper, engine, batch, summaries=True):
        with np.errstate(all="ignore"):  # records after the weights have vanished hold anything
            fields = result_fields(stepper, taken)
        vanished = np.isneginf(np.asarray(fields["log_likelihoods"]))
        for name, array in fields.items():
            if array is not None and not name.startswith("log_likelihood"):
                lost = vanished[:, -1] if name in ("particles", "log_weights") else vanished
                array[lost] = np.nan if array.dtype.kind == "f" else 0
            if array is not None:
                getattr(result, name)[first : first + len(array)] = array
        first += len(vanished)
    return result


def _empty_result(stepper: Stepper, size: int, steps: int) -> FilterResult[NDArray[np.float64]]:
    settings, model = stepper.settings, stepper.propagator.model
    n, states, kept, levels = settings.n, model.n_states, settings.genealogy, settings.quantiles
    stepper.expect(steps)

    def unknown(*shape: int, dtype: np.dtype[Any] | type = np.float64) -> NDArray[Any]:
        return np.empty((size, *shape), dtype)

    return FilterResult(
        log_likelihood=unknown(),
        log_likelihoods=unknown(steps),
        mean=unknown(steps, states),
        var=unknown(steps, states),
        ess=unknown(steps),
        stages=unknown(steps, dtype=np.int64),
        statistics=unknown(steps, model.columns - states),
        particles=unknown(n, states, dtype=settings.dtype),
        log_weights=unknown(n),
        genealogy=unknown(steps, n, dtype=np.int32) if kept else None,
        history=unknown(steps, n, states, dtype=settings.dtype) if kept else None,
        history_log_weights=unknown(steps, n) if kept else None,
        quantiles=None if levels is None else unknown(steps, len(levels), states),
    )


def _run_groups(
    stepper: Stepper, engine: Engine, batch: Batch, summaries: bool
) -> Iterator[list[Taken]]:
    key, keeps = engine.new_key(), summaries and stepper.settings.genealogy
    if batch.size is None:  # it draws as `run` does
        stepper.pace.begin()
        yield run_group(
            stepper,
            Segment(0, batch.y, batch.inputs, batch.values, key, engine, None, summaries, keeps),
        )
    else:
        for each in groups(stepper, batch, key):
            yield run_group(stepper, each._replace(summaries=summaries, keeps=keeps))


def groups(stepper: Stepper, batch: Batch, key: int, first: int = 0) -> Iterator[Segment]:
    """Cut a batch, whose filters are numbered from `first`. The groups ask for no summaries."""
    layout, begin, size = places(stepper.propagator.description), 0, batch.size or 0
    differing = {name for name, x in batch.values.items() if x.ndim > len(layout[name].shape)}
    stepper.pace.begin()
    while begin < size:
        own = slice(begin, min(begin + _group_size(stepper, batch, differing), size))
        yield Segment(
            t=0,
            y=batch.y[own] if len(batch.y) > 1 else batch.y,
            inputs=batch.inputs[own] if len(batch.inputs) > 1 else batch.inputs,
            values={name: x[own] if name in differing else x for name, x in batch.values.items()},
            key=key,
            engine=batch_engine(key),
            members=range(first + begin, first + own.stop),
            summaries=False,
            naming=batch.naming,
        )
        begin = own.stop


def _group_size(stepper: Stepper, batch: Batch, differing: set[str]) -> int:
    settings, model, steps = stepper.settings, stepper.propagator.model, batch.y.shape[1]
    layout = places(model.description)
    buffers = {layout[name].buffer for name in differing}
    numbers = sum(math.prod(place.shape) for place in layout.values() if place.buffer in buffers)
    numbers += (settings.n + 32) * (model.columns + 3) * (steps if settings.genealogy else 3)
    numbers += steps * (16 + 2 * model.columns + model.description.n_observed + model.input_size)
    units = stepper.queue.device.max_compute_units
    each_round = min(steps, _LEAST_STEPS) * stepper.rounds(stepper.side_by_side)
    rounds = max(int(stepper.pace.budget / each_round), 1)
    by_time = max(rounds * stepper.side_by_side, _FEWEST_FILTERS)
    by_memory = _GROUP_BYTES * max(units // 8, 1) // (numbers * settings.dtype.itemsize)
    return max(min(by_time, by_memory), 1)


def run_group(stepper: Stepper, whole: Segment, report: Report | None = None) -> list[Taken]:
    taken: list[Taken] = []
    for each in take_steps(stepper, State.at_the_start(whole.filters), whole, tolerant=True):
        taken = extended(
            taken, each if whole.summaries else each._replace(records=each.records[:, :0].copy())
        )
        if report:
            report(each.state.t, whole.steps)
    return taken
