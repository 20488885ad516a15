"""`Panel`: the series of independent units that share a model."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import require_version
from .data import Inputs, Parameters, Table
from .labels import LabelOrder, axis_labels, labelled_axes
from .long_form import column_or_level, plain_label, required_column, split_by_unit, without_columns
from .tables import as_mapping, column_labels, find_column
from .timed import Data, Observations, Time, copied
from .unit_axes import (
    Labels,
    for_each_unit,
    in_order,
    numbers_rows,
    places_of,
    require_numbers,
    require_shared,
    with_unit_axis,
)

UnitInputs: TypeAlias = Inputs | Mapping[Any, Inputs]  # for all the units, or by unit

_PICKLE_VERSION = 1


class Panel:
    """The series of independent units, such as towns or plots, that share a model.

    It goes where observations go in `log_likelihood`, `run_batch`, `simulate` and the methods of
    inference. The log-likelihood is the sum over the units. ``panel[label]`` is a unit's series.

    Args:
        units: Each unit's series or `Data`, by its label. Their lengths and times may differ.
        specific: The parameters that each unit has for itself, with a value for each unit or one
            for all. It is a mapping by name, or a table with a row for each unit. Labels are
            matched. Names alone start from the model's values. All other parameters are shared.

    Raises:
        ValueError: A unit has no observations, or `specific` does not match the units.

    >>> panel = clr.smc.Panel({"a": [0.5, -1.0], "b": [0.2]}, specific={"beta": [0.6, 0.7]})
    >>> pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 10**4, rng=1)
    >>> clr.smc.evaluate(pf, panel).by_unit.round(1).tolist()
    [-2.6, -0.6]
    """

    __module__ = "clresample.smc"

    def __init__(
        self,
        units: Mapping[Any, Observations],
        specific: Parameters | Collection[str] | None = None,
    ) -> None:
        if not isinstance(units, Mapping):
            raise TypeError(
                f"units must map each unit's label to its series, not be a {type(units).__name__}. "
                "For a table with a column of units, use Panel.from_table."
            )
        if not units:
            raise ValueError("A panel needs at least one unit.")
        for label in (label for label, series in units.items() if _is_empty(series)):
            raise ValueError(f"The unit {label!r} has no observations. Leave it out.")
        self._series: dict[Hashable, Observations] = {
            plain_label(label): copied(series) for label, series in units.items()
        }
        self._specific = _read_specific(specific, self.units)
        # Only a model knows the order for these, whose entries in a unit have labels.
        named = specific.items() if isinstance(specific, Mapping) else ()
        self._labelled = {name: copied(x) for name, x in named if _labels_entries(x)}

    @classmethod
    def from_table(
        cls,
        table: Table,
        unit: str,
        times: str | None = None,
        *,
        specific: Parameters | Collection[str] | None = None,
        t0: Time | Mapping[Any, Time] | None = None,
        time_unit: str | None = None,
        covariates: Inputs | None = None,
        inputs: Collection[str] = (),
    ) -> Panel:
        """Read the long form: a table with a row for each unit and time.

        Args:
            table: Its other columns are the observations, and any inputs.
            unit: The name of the column of labels. Units come in the order that it first has them.
            times: That of the column of times, by which each unit's rows are sorted. Without one
                they keep their order, and a row is a step.
            specific: As for the constructor. A table of them may have the same column of labels.
            t0: As for `Data`, or a mapping with one for each unit. Except in years, dates count
                from a unit's own t0, so a seasonal model needs one for all.
            time_unit: As for `Data`.
            covariates: As for `Data`. If it has the column of labels, each unit takes its own rows.
            inputs: The names of the columns that are the model's inputs.

        Returns:
            A panel of `Data`.

        Raises:
            ValueError: A column is absent, a row has no label, or a unit has a time twice.
        """
        parts, units = split_by_unit(table, unit, times, "The table"), dict[Hashable, Data]()
        labels = list(parts)
        by_unit = dict.fromkeys(labels, covariates)
        if covariates is not None and column_or_level(covariates, unit) is not None:
            split = split_by_unit(covariates, unit, times, "covariates", needs_times=False)
            by_unit = dict(zip(labels, for_each_unit(split, labels, "covariates"), strict=True))
        is_by_unit = isinstance(t0, Mapping) or hasattr(t0, "iloc")
        starts: list[Any] = for_each_unit(t0, labels, "t0") if is_by_unit else [t0] * len(labels)
        names = [inputs] if isinstance(inputs, str) else list(inputs)
        for (label, rows), start in zip(parts.items(), starts, strict=True):
            given = {name: required_column(rows, name, "inputs", "The table") for name in names}
            with naming(label):
                units[label] = Data(
                    without_columns(rows, names),
                    times,
                    t0=start,
                    time_unit=time_unit,
                    covariates=by_unit[label],
                    inputs={name: np.asarray(x) for name, x in given.items()} or None,
                )
        if hasattr(specific, "set_index") and (column := find_column(specific, unit)) is not None:
            specific = specific.set_index(column.name)  # type: ignore[attr-defined,union-attr]
        return cls(units, specific)

    @property
    def units(self) -> tuple[Hashable, ...]:
        """The labels, in the order that every axis of units has."""
        return tuple(self._series)

    @property
    def specific(self) -> Mapping[str, NDArray[np.float64] | None]:
        """Each specific parameter's values, with a first axis of units. None means the model's."""
        return MappingProxyType(self._specific)

    def __len__(self) -> int:
        return len(self._series)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._series)

    def __getitem__(self, label: Hashable) -> Observations:
        return self._series[label]

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.units[:4])) + ", ..." * (len(self) > 4)
        return f"<Panel of {len(self):,} units: {shown}>"

    def __getstate__(self) -> dict[str, Any]:
        state = {"version": _PICKLE_VERSION, "units": self._series, "specific": self._specific}
        return state | ({"labelled": self._labelled} if self._labelled else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state, "Panel", _PICKLE_VERSION)
        self._series, self._specific = state["units"], state["specific"]
        self._labelled = state.get("labelled", {})
        for values in (x for x in self._specific.values() if x is not None):
            values.flags.writeable = False


@contextlib.contextmanager
def naming(unit: Hashable) -> Iterator[None]:
    """Put a unit's label into the message of any error that its data cause."""
    try:
        yield
    except (ValueError, TypeError, IndexError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"In the unit {unit!r}: {error.args[0]}",)
        raise


def own_or_common(value: Any, units: Labels, names: Collection[str], what: str) -> list[Any]:
    """List each unit's value of an argument, which is a mapping by unit or else one for all.

    `names` are the keys that it may have as one for all.
    """
    is_by_unit = isinstance(value, Mapping) and not value.keys().isdisjoint(set(units) - {*names})
    return for_each_unit(value, units, what) if is_by_unit else [value] * len(units)


def specific_values(
    panel: Panel, parameters: Mapping[str, Any], orders: Sequence[LabelOrder]
) -> dict[str, NDArray[np.float64]]:
    """Return the panel's specific parameters, with an axis of units, in a model's order."""
    values = {}
    for name, given in panel.specific.items():
        if name not in parameters:
            known = ", ".join(parameters) or "none"
            raise ValueError(f"specific has {name!r}, and the model's parameters are {known}.")
        usual = np.asarray(parameters[name], float)
        values[name] = (
            np.broadcast_to(usual, (len(panel), *usual.shape)) if given is None else given
        )
        if values[name].shape[1:] != usual.shape and (values[name].ndim > 1 or usual.size > 1):
            raise ValueError(
                f"specific gives {name} the shape {values[name].shape[1:]} in each unit, and the "
                f"model's has {usual.shape}."
            )
        if name in panel._labelled:
            given = panel._labelled[name]
            values[name] = with_unit_axis(given, name, usual.shape, panel.units, orders)[0]
    return values


def unit_parameters(
    panel: Panel,
    model: Mapping[str, Any],
    orders: Sequence[LabelOrder],
    changes: Mapping[str, object],
) -> Iterator[dict[str, object]]:
    """Yield the changes to a model's parameters for each unit, with any batch axes."""
    require_shared(changes, panel.specific, panel.units)
    arrays = {name: (x, 0) for name, x in specific_values(panel, model, orders).items()}
    for name in arrays.keys() & changes.keys():
        arrays[name] = with_unit_axis(
            changes[name], name, np.shape(model[name]), panel.units, orders
        )
    for unit in range(len(panel)):
        yield {
            **changes,
            **{k: x[(slice(None),) * axis + (unit,)] for k, (x, axis) in arrays.items()},
        }


def _labels_entries(value: Any) -> bool:
    """Whether a specific parameter's values have labels on any axis but that of units."""
    return labelled_axes(list(value.values()) if isinstance(value, Mapping) else value) > 1


def _is_empty(series: Any) -> bool:
    if isinstance(series, Data):
        return series.y is not None and _is_empty(series.y)
    columns = list(series.values()) if isinstance(series, Mapping) else [series]
    return series is None or all(hasattr(x, "__len__") and np.shape(x)[:1] == (0,) for x in columns)


def _read_specific(specific: Any, units: Labels) -> dict[str, NDArray[np.float64] | None]:
    """Check the specific parameters, and give the values of each a first axis of units."""
    if specific is not None and column_labels(specific) is None:
        names = [specific] if isinstance(specific, str) else specific
        if not isinstance(names, Collection) or not all(isinstance(each, str) for each in names):
            raise TypeError("specific must map names to values, be a table, or list names.")
        return dict.fromkeys(names)
    columns: dict[str, Any] = as_mapping(specific, "specific")
    is_table = not isinstance(specific, Mapping) and len(axis_labels(specific)) != 1
    for name in [k for k, x in columns.items() if is_table and _are_words(x)][:1]:
        places = places_of(units, np.asarray(columns.pop(name)).tolist(), "specific")
        columns = {k: np.asarray(x)[places] for k, x in columns.items()}
    values: dict[str, NDArray[np.float64] | None] = {}
    for name, column in columns.items():
        what = f"The specific parameter {name}"
        array = in_order(column, units, 0, what)
        if array.ndim and len(array) != len(units):
            raise ValueError(f"{what} has {len(array)} values, and there are {len(units)} units.")
        array = values[name] = array if array.ndim else np.full(len(units), array)
        require_numbers(array, units, 0, what)
        array.flags.writeable = False
    return values


def _are_words(column: Any) -> bool:
    """Whether a table's column has the units' labels, where its index does not."""
    index = next(iter(axis_labels(column)), None)
    is_text = all(isinstance(x, str) for x in np.asarray(column).tolist())
    return is_text and numbers_rows(index, (), "specific")
