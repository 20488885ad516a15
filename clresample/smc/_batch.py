"""Many independent filters over a whole series, in groups whose memory is bounded."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import as_count
from ..random._engine import Engine
from ..random._philox import PhiloxEngine
from ._collect import Past, download_generation, download_past, raise_failure, remember, summaries
from ._data import Inputs, Values, read_inputs, read_observations
from ._description import places
from ._model import require_one_length
from ._results import FilterResult
from ._series import SeriesStepper
from ._stepper import Generation, Segment, Settings, Stepper
from ._summary import INVALID, Account

_GROUP_BYTES = 2**25  # for the particles and the data of the filters that run together
_GROUP_NANOSECONDS = 10**7  # of one step of those, on each compute unit


class Batch(NamedTuple):
    size: int | None  # None for one filter that is no batch
    y: NDArray[Any]  # (size or 1, T, n_observed)
    inputs: NDArray[Any]
    values: Values  # with a leading axis for those that differ

    @classmethod
    def read(
        cls,
        settings: Settings,
        observations: object,
        parameters: Mapping[str, object] | None,
        size: int | None,
        inputs: Inputs | None,
    ) -> Batch:
        model, dtype = settings.model, settings.dtype
        y = read_observations(model._description, observations, dtype, 0, batch=True)
        values, lengths = model._with(dict(parameters or {}), batch=True)
        lengths.update({"the observations": len(y)} if y.ndim == 3 else {})
        lengths.update({} if size is None else {"size": as_count(size, "size")})
        require_one_length(lengths)
        rows = read_inputs(model._description, inputs, y.shape[-2], dtype, 0)
        return cls(next(iter(lengths.values()), None), y if y.ndim == 3 else y[None], rows, values)


class Outcome(NamedTuple):
    """The end of a group of filters."""

    account: Account  # at each time, or without summaries only the last
    records: NDArray[np.void] | None
    generation: Generation
    past: Past | None


def log_likelihoods(stepper: Stepper, engine: Engine, batch: Batch) -> NDArray[np.float64]:
    totals = [
        each.account.log_likelihood[:, -1] for each in _run_groups(stepper, engine, batch, False)
    ]
    return np.concatenate([np.empty(0), *totals])


def results(stepper: Stepper, engine: Engine, batch: Batch) -> FilterResult[NDArray[np.float64]]:
    """Run the batch. From the time when a filter's weights vanish, what it has found is NaN."""
    settings, model = stepper.settings, stepper.propagator.model
    size, steps, n = 1 if batch.size is None else batch.size, len(batch.inputs), settings.n
    stepper.expect(steps)

    def unknown(*shape: int, dtype: np.dtype[Any] | type = np.float64) -> NDArray[Any]:
        return np.empty((size, *shape), dtype)

    states, kept = model.n_states, settings.genealogy
    result = FilterResult(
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
        quantiles=None
        if settings.quantiles is None
        else unknown(steps, len(settings.quantiles), states),
    )
    first = 0
    for account, records, generation, past in _run_groups(stepper, engine, batch, True):
        assert records is not None
        totals, vanished = account.log_likelihood, np.isneginf(account.log_likelihood)
        with np.errstate(all="ignore"):  # records after the weights have vanished hold anything
            found = summaries(stepper, records)._asdict()
            last = dict(
                zip(
                    ("particles", "log_weights"),
                    download_generation(stepper, generation, account),
                    strict=True,
                )
            )
            names = "genealogy", "history", "history_log_weights"
            found.update(zip(names, download_past(stepper, past) or (), strict=False))
        for arrays, lost in (found, vanished), (last, vanished[:, -1]):
            for name, array in arrays.items():
                if array is not None:
                    array[lost] = np.nan if array.dtype.kind == "f" else 0
                    getattr(result, name)[first : first + len(totals)] = array
        result.log_likelihoods[first : first + len(totals)] = totals
        first += len(totals)
    result.log_likelihood[:] = result.log_likelihoods[:, -1]
    return result


def _run_groups(
    stepper: Stepper, engine: Engine, batch: Batch, summarised: bool
) -> Iterator[Outcome]:
    key = engine.new_key()
    whole = Segment(0, batch.y, batch.inputs, batch.values, key, engine, None, summarised)
    if batch.size is None:  # it draws as `run` does
        yield _run(stepper, whole, None)
        return
    layout = places(stepper.propagator.description)
    differing = {
        name for name, value in batch.values.items() if value.ndim > len(layout[name].shape)
    }
    together = _group_size(stepper, batch, differing) if isinstance(stepper, SeriesStepper) else 1
    for first in range(0, batch.size, together):
        members = slice(first, min(first + together, batch.size))
        keys = _keys(key, members)
        values = {name: x[members] if name in differing else x for name, x in batch.values.items()}
        segment = whole._replace(y=batch.y[members] if len(batch.y) > 1 else batch.y, values=values)
        if isinstance(stepper, SeriesStepper):
            segment = segment._replace(keys=keys)
        else:
            segment = segment._replace(key=int(keys[0, 0]), engine=PhiloxEngine(int(keys[0, 1])))
        yield _run(stepper, segment, first)


def _group_size(stepper: Stepper, batch: Batch, differing: set[str]) -> int:
    settings, model, layout = (
        stepper.settings,
        stepper.propagator.model,
        places(stepper.propagator.description),
    )
    buffers = {layout[name].buffer for name in differing}
    numbers = sum(math.prod(place.shape) for place in layout.values() if place.buffer in buffers)
    kept = len(batch.inputs) if settings.genealogy else 3
    numbers += (settings.n + 32) * (model.columns + 3) * kept + len(batch.inputs) * (
        16 + 2 * model.columns + model.n_observed
    )
    units = stepper.queue.device.max_compute_units
    by_time = units * max(_GROUP_NANOSECONDS // (settings.n * model.cost), 1)
    by_memory = _GROUP_BYTES * max(units // 8, 1) // (numbers * settings.dtype.itemsize)
    return max(min(by_time, by_memory), 1)


def _keys(key: int, members: slice) -> NDArray[np.uint64]:
    """Derive two keys from each member's number, by SplitMix64 (Steele, Lea and Flood 2014)."""
    u = np.uint64
    x = u(key) + np.arange(2 * members.start + 1, 2 * members.stop + 1, dtype=u) * u(
        0x9E3779B97F4A7C15
    )
    x = (x ^ x >> u(30)) * u(0xBF58476D1CE4E5B9)
    x = (x ^ x >> u(27)) * u(0x94D049BB133111EB)
    return np.reshape(x ^ x >> u(31), (-1, 2))


def _run(stepper: Stepper, whole: Segment, member: int | None) -> Outcome:
    filters = 1 if whole.keys is None else len(whole.keys)
    account, stride = Account.opening(filters), stepper.stride(filters)
    generation, past, accounts, records = None, None, [], []
    for t in range(0, len(whole.inputs), stride):
        steps = slice(t, t + stride)
        progress = stepper.advance(
            generation, whole._replace(t=t, y=whole.y[:, steps], inputs=whole.inputs[steps])
        )
        # The general path goes on after a failure, and may then report anything.
        progress.records["status"][np.isneginf(account.log_likelihood[:, -1])] = 1
        raise_failure(stepper, progress, t, member, fatal=INVALID)
        account = account.after(progress.records, stepper.settings.n, stepper.complete)
        generation = progress.generations[-1]
        if whole.summaries:
            past = remember(stepper, past, progress, account)
            accounts.append(account)
            records.append(progress.records)
    assert generation is not None
    if not whole.summaries:
        return Outcome(account, None, generation, None)
    joined = Account(*(np.concatenate(each, axis=1) for each in zip(*accounts, strict=True)))
    return Outcome(joined, np.concatenate(records, axis=1), generation, past)
