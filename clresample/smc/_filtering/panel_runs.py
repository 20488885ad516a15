"""Runs the filters of a panel: one for each unit and set of parameters, all in one batch.

The filters are in order of their units' lengths, longest first. So those that are still running at
any time are the first rows of the batch, and the others cost nothing more.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...random._engine import Engine
from .._models.data import Values, require_one_length
from .._models.model import Model, description_of, resolve_parameters
from .._models.panel import Panel, naming, own_or_common, specific_values
from .._models.reports import Member, warn
from .._models.series import SeriesData, read_series
from .._models.substeps import Substeps
from .._models.timeline import warn_of_unequal_origins
from .._models.unit_axes import require_shared, with_unit_axis
from .batch import Batch, results
from .groups import split_batch
from .progress import ProgressCallback
from .results import FilterResult, labelled
from .runs import BatchRunner, Estimates, PathRequest, Sets
from .stepper import Segment, Stepper
from .steppers import Steppers
from .time_loop import State, take_steps

_Indices = NDArray[np.intp]


class _Joined(NamedTuple):
    """The series of all the units, one after another."""

    lengths: _Indices
    offsets: _Indices  # of each unit's first step
    y: NDArray[Any]
    inputs: NDArray[Any]
    substeps: Substeps | None  # whose `starts` have an entry more for each unit

    @classmethod
    def of(cls, series: list[SeriesData]) -> _Joined:
        lengths, substeps = np.array([each.y.shape[1] for each in series]), None
        if parts := [each.substeps for each in series if each.substeps]:
            before = np.cumsum([0, *(each.rows.shape[1] for each in parts)])
            starts = [each.starts + count for each, count in zip(parts, before, strict=False)]
            substeps = Substeps(np.concatenate([x.rows[0] for x in parts]), np.concatenate(starts))
        y, inputs = (np.concatenate([each[k][0] for each in series]) for k in (0, 1))  # type: ignore[index]
        return cls(lengths, np.cumsum(lengths) - lengths, y, inputs, substeps)

    def window(self, like: Segment, units: _Indices, first: int, end: int) -> Segment:
        """Return a segment with the steps [first, end) of a unit for each filter."""
        units = units[:1] if units[0] == units[-1] else units
        steps, substeps = self.offsets[units, None] + np.arange(first, end + 1), None
        if self.substeps:
            starts = self.substeps.starts[steps + units[:, None]]
            substeps = Substeps.gathered(self.substeps.rows, starts)
        y, inputs = (each.take(steps[:, :-1], axis=0) for each in (self.y, self.inputs))
        return like._replace(t=first, y=y, inputs=inputs, substeps=substeps)


class PanelRunner(BatchRunner):
    """A `BatchRunner` for a panel, in which a set of parameters has a filter for each unit.

    Its `batch` is that of the longest unit.
    """

    def __init__(
        self,
        model: Model,
        steppers: Steppers,
        engine: Engine,
        lock: threading.RLock,
        panel: Panel,
        inputs: object,
    ) -> None:
        description, dtype = description_of(model), steppers.default.settings.dtype
        self.units, self.specific = panel.units, tuple(panel.specific)
        self._own_values = specific_values(panel, model.parameters, description.label_orders)
        self._series = []
        given = own_or_common(inputs, self.units, dict(description.inputs), "inputs")
        for unit, own in zip(self.units, given, strict=True):
            with naming(unit):
                self._series.append(read_series(description, panel[unit], own, dtype, False))
        warn_of_unequal_origins(description, {unit: panel[unit] for unit in panel})
        self._joined = _Joined.of(self._series)
        self._order = np.argsort(-self._joined.lengths, kind="stable")
        super().__init__(model, steppers, engine, lock, self.batch_of(int(self._order[0]), {}, 1))
        self.batch = self.batch._replace(size=None, values=self.values({})[0])

    @property
    def parameters(self) -> Mapping[str, Any]:
        return {**self.model.parameters, **self._own_values}

    def _with_unit_axis(self, name: str, value: object, each: bool) -> tuple[NDArray[Any], int]:
        shape, orders = np.shape(self.model.parameters[name]), self.description.label_orders
        array, axis = with_unit_axis(value, name, shape, self.units, orders, each)
        if axis > 1:
            raise ValueError(
                f"{name} has shape {array.shape}. A batch has one axis before that of units."
            )
        return array, axis

    def in_model_order(self, name: str, value: object) -> object:
        if name in self._own_values:
            return self._with_unit_axis(name, value, False)[0]
        return super().in_model_order(name, value)

    def values(
        self, parameters: Mapping[str, object], each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        """Check some parameters, and merge them with the panel's and the model's.

        A value that is not the same for all filters has a row for each unit of each set in turn.
        """
        require_shared(parameters, self.specific, self.units)
        shared = {name: x for name, x in parameters.items() if name not in self._own_values}
        (values, lengths), count = super().values(shared, each), len(self.units)
        arrays = {name: x[None] for name, x in self._own_values.items()}
        for name in arrays.keys() & parameters.keys():
            array, axis = self._with_unit_axis(name, parameters[name], each)
            arrays[name] = array if axis else array[None]
            lengths.update({name: len(array)} if axis else {})
        require_one_length(lengths)
        size, usual = next(iter(lengths.values()), 1), resolve_parameters(self.model)[0]
        rows = {
            name: np.broadcast_to(x, (size, *x.shape[1:])).reshape(size * count, *x.shape[2:])
            for name, x in arrays.items()
        }
        own = super().values(rows, each=True)[0]
        merged = {
            k: np.repeat(x, count, 0) if self._has_rows(k, x) else x for k, x in values.items()
        }
        return merged | {name: x for name, x in own.items() if x is not usual[name]}, lengths

    def _has_rows(self, name: str, value: NDArray[np.float64]) -> bool:
        return value.ndim > len(dict(self.description.parameters)[name])

    def values_of(self, values: Values, sets: _Indices, units: _Indices | int) -> Values:
        """Pick the rows of some sets and units out of what `values` has returned."""
        rows = sets * len(self.units) + units
        return {k: x[rows % len(x)] if self._has_rows(k, x) else x for k, x in values.items()}

    def batch_of(self, unit: int, values: Values, size: int) -> Batch:
        """Return the batch of one unit's filters, for so many sets of parameters."""
        y, inputs, _, substeps, _, rows, labels = self._series[unit]
        own = self.values_of(values, np.arange(size), unit)
        return Batch(size, y, inputs, own, substeps, rows, labels)

    def in_unit(self, unit: int, member: Member) -> Member:
        """Add a unit to the words by which errors name a set."""
        return member._replace(phrase=f" of the unit {self.units[unit]!r}{member.phrase}")

    def _hashed(self, fixed: list[Any]) -> list[Any]:
        lengths, _, y, inputs, substeps = self._joined
        return [lengths, y, inputs, *fixed, *([substeps.rows] if substeps else [])]

    def require_paths(self) -> None:
        raise ValueError(
            f"Paths are those of one series. Pass one unit, such as panel[{self.units[0]!r}]."
        )

    def estimate_sets(self, sets: Sets, paths: PathRequest | None = None) -> Estimates:
        return self.log_likelihoods(sets, lambda *_: None)

    def log_likelihoods(self, sets: Sets, report: ProgressCallback) -> Estimates:
        size, lengths, done = len(sets.numbers), self._joined.lengths, 0
        totals, reached = np.empty((size, len(lengths))), np.empty((size, len(lengths)), np.int64)
        with self._lock:
            stepper = self._steppers.for_batch(self._like(sets, range(size * len(lengths))))
            for numbers in self._groups(stepper, sets):
                ranks, rows = np.divmod(np.arange(numbers.start, numbers.stop), sets.total)
                rows, units = rows - sets.numbers.start, self._order[ranks]
                like = self._like(sets, numbers)._replace(
                    values=self.values_of(sets.values, rows, units)
                )
                totals[rows, units], reached[rows, units] = self._run(stepper, like, units)
                done += int(lengths[units].sum())
                report(100 * done // (size * int(lengths.sum())), 100)
        is_lost = np.isneginf(totals)
        vanished = np.where(is_lost, reached, lengths.max()).min(axis=1)
        return Estimates(totals.cumsum(axis=1)[:, -1], vanished, None, totals)

    def _like(self, sets: Sets, numbers: range) -> Segment:
        """Return a segment with these filters, and the data of the longest unit.

        The filters are numbered by their unit's rank, and then by their set in the whole job.
        """
        whole = self.batch._replace(size=len(numbers), values=sets.values)
        return whole.segment(sets.key, numbers.start)._replace(identify=self._identifier(sets))

    def _identifier(self, sets: Sets) -> Callable[[int], Member]:
        def identify(number: int) -> Member:
            rank, k = divmod(number, sets.total)
            return self.in_unit(int(self._order[rank]), sets.identify(k))

        return identify

    def _groups(self, stepper: Stepper, sets: Sets) -> Iterator[range]:
        """Yield the numbers of the filters that run together. An MPI rank goes unit by unit."""
        first, size, total = sets.numbers.start, len(sets.numbers), sets.total
        end = total * len(self.units)
        spans = (
            [range(end)]
            if size == total
            else [range(k, k + size) for k in range(first, end, total)]
        )
        for span in spans:
            like = self._like(sets, span)
            # Each filter has a copy of its unit's inputs.
            inputs = np.broadcast_to(like.inputs, (len(span), *like.inputs.shape[1:]))
            yield from (
                span[rows] for rows, _ in split_batch(stepper, like._replace(inputs=inputs))
            )

    def _run(
        self, stepper: Stepper, group: Segment, units: _Indices
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the log-likelihoods of a group's filters, and how many steps each has survived."""
        assert group.members
        lengths, state = self._joined.lengths[units], State.initial(len(units))
        totals, reached = np.empty(len(units)), np.zeros(len(units), np.int64)
        for end in np.unique(lengths).tolist():
            running = slice(int(np.count_nonzero(lengths >= end)))
            segment = self._joined.window(group, units[running], state.t, end)
            state = state._replace(likelihood=state.likelihood.of_filters(running))
            for result in take_steps(
                stepper, state, segment._replace(members=group.members[running])
            ):
                state, totals[running] = result.state, result.log_likelihoods[:, -1]
                reached[running] += result.survived
        return totals, reached

    def warn_if_vanished(self, estimates: Estimates) -> None:
        assert estimates.by_unit is not None
        if (lost := np.isneginf(estimates.by_unit).all(axis=0)).any():
            listed = ", ".join(repr(self.units[k]) for k in np.flatnonzero(lost)[:6])
            warn(
                f"The log-likelihood is -inf, since all the weights vanished in the "
                f"unit{'s' * (int(lost.sum()) > 1)} {listed}, first at time step "
                f"{estimates.vanished.min()}. Check that observation, or use more particles."
            )

    def results(self, sets: Sets) -> dict[Hashable, FilterResult[NDArray[np.float64]]]:
        """Run each unit's filters for all their results. Their likelihoods are the batch's."""
        settings, found = self.settings, {}
        with self._lock:
            for unit, rank in enumerate(np.argsort(self._order).tolist()):
                batch = self.batch_of(unit, sets.values, sets.total)
                segment = batch.segment(sets.key, rank * sets.total)
                segment = segment._replace(identify=self._identifier(sets))
                result = results(self._steppers.for_batch(segment), segment)
                found[self.units[unit]] = labelled(
                    result, settings.description, settings.quantiles, batch.labels
                )
        return found
