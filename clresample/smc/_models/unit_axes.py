"""Matches values with the units of a panel, by their labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import first_true
from .data import as_host_column, holds_arrays
from .labels import axis_labels, is_default_index
from .tables import normalise_label

Labels: TypeAlias = Sequence[Hashable]


def places_of(units: Labels, labels: Iterable[Hashable], what: str) -> list[int]:
    """Return where each unit is among some labels, which may have others too.

    Failing an exact label, case and outer spaces do not count.
    """
    exact: dict[Hashable, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for k, label in enumerate(labels):
        exact.setdefault(label, []).append(k)
        loose.setdefault(normalise_label(label), []).append(k)
    places = []
    for unit in units:
        found = exact.get(unit) or loose.get(normalise_label(unit), [])
        if len(found) > 1:
            raise ValueError(f"{what} has the unit {unit!r} {len(found)} times. Keep one.")
        if not found:
            listed = ", ".join(map(repr, list(exact)[:6])) + ", ..." * (len(exact) > 6)
            raise ValueError(f"{what} lacks the unit {unit!r}. Its labels are {listed or 'none'}.")
        places.append(found[0])
    return places


def only_counts(index: Any, units: Labels) -> bool:
    """Whether an axis has no labels, or just 0, 1, 2 and so on where the units have others."""
    if index is None:
        return True
    return is_default_index(index) and not set(units) <= set(range(len(index)))


def in_order(value: Any, units: Labels, axis: int, what: str) -> NDArray[np.float64]:
    """Return numbers whose axis of units is in the panel's order. A mapping is by unit."""
    if isinstance(value, Mapping):
        listed = list(value.values())
        value = [listed[k] for k in places_of(units, value, what)]
    labels, array = axis_labels(value), as_host_column(value, what)
    if labels and axis < len(labels) and not only_counts(labels[axis], units):
        return array.take(places_of(units, labels[axis], what), axis)
    return array


def require_numbers(values: NDArray[np.float64], units: Labels, axis: int, what: str) -> None:
    """Refuse a NaN, and name its unit."""
    if (unknown := np.isnan(values)).any():
        unit = units[first_true(unknown)[axis]]
        raise ValueError(f"{what} is NaN for the unit {unit!r}. Give it a number.")


def with_unit_axis(
    value: Any, name: str, shape: tuple[int, ...], units: Labels, each: bool = False
) -> tuple[NDArray[np.float64], int]:
    """Read a value of a specific parameter, which has this `shape` in one unit.

    Return it with an axis of units, and the number of that axis, before which any are a batch's.
    With `each`, the value is known to have a batch axis and then that of units.
    """
    what, labels = f"The specific parameter {name}", axis_labels(value)
    if hasattr(value, "iloc") and len(labels) == 1 and only_counts(labels[0], units):
        # This is a column of a table that has a row for each set of parameters.
        is_by_unit = holds_arrays(value) and np.ndim(value.iloc[0]) > len(shape)
        rows = as_host_column(value, what)
        value = rows if is_by_unit else rows[:, None]
    given = in_order(value, units, 0, what) if isinstance(value, Mapping) else None
    found = (as_host_column(value, what) if given is None else given).shape
    leading = len(found) - len(shape) * (found[len(found) - len(shape) :] == shape)
    axis = 1 if each else leading - 1
    array = in_order(value, units, axis, what) if axis >= 0 else as_host_column(value, what)[None]
    axis = max(axis, 0)
    if array.shape[axis] not in (1, len(units)):
        raise ValueError(
            f"{what} has shape {found}, and the panel has {len(units)} units. Give one value for "
            f"all, or an axis of units: {(len(units), *shape)}, after any batch axis."
        )
    array = np.broadcast_to(array, (*array.shape[:axis], len(units), *array.shape[axis + 1 :]))
    require_numbers(array, units, axis, what)
    return array, axis
