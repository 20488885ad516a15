"""Matches values with the units of a panel, by their labels."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import first_true
from .data import as_host_column, holds_arrays
from .labels import LabelOrder, LabelOrders, axis_labels, is_default_index, labelled_axes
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
    places, spare = [], {k for label in exact.keys() - set(units) for k in exact[label]}
    for unit in units:
        found = exact.get(unit) or [k for k in loose.get(normalise_label(unit), []) if k in spare]
        if len(found) > 1:
            raise ValueError(f"{what} has the unit {unit!r} {len(found)} times. Keep one.")
        if not found:
            listed = ", ".join(map(repr, list(exact)[:6])) + ", ..." * (len(exact) > 6)
            raise ValueError(f"{what} lacks the unit {unit!r}. Its labels are {listed or 'none'}.")
        places.append(found[0])
    return places


def for_each_unit(values: Any, units: Labels, what: str) -> list[Any]:
    """List the entries of a mapping by unit, in the units' order."""
    labels, listed = zip(*values.items(), strict=True) if len(values) else ((), ())
    return [listed[k] for k in places_of(units, labels, what)]


def only_counts(index: Any, units: Labels) -> bool:
    """Whether an axis has no labels, or just 0, 1, 2 and so on where the units have others."""
    if index is None:
        return True
    return is_default_index(index) and not _has_just(index, units)


def _has_just(index: Any, units: Labels) -> bool:
    """Whether an axis has the labels of all the units, and no others."""
    return index is not None and _as_set(index) == _as_set(units)


def _as_set(labels: Iterable[Hashable]) -> set[str]:
    return set(map(normalise_label, labels))


def numbers_rows(index: Any, units: Labels, what: str) -> bool:
    """Whether an index is that of a table's rows, which may have been sorted or filtered."""
    if only_counts(index, units):
        return True
    if index.name is not None or index.dtype.kind not in "iu" or _has_just(index, units):
        return False
    if is_default_index(index.sort_values()) or _as_set(index).isdisjoint(_as_set(units)):
        return True
    raise ValueError(
        f"{what} has an index of numbers that may be units or rows. If they are units, name the "
        "index. If each row is a set of parameters, use .reset_index(drop=True)."
    )


def require_shared(changes: Mapping[str, Any], specific: Collection[str], units: Labels) -> None:
    """Refuse a shared parameter that has a value for each unit, by their labels."""
    indexes = {name: next(iter(axis_labels(x)), None) for name, x in changes.items()}
    by_unit = [name for name, index in indexes.items() if _has_just(index, units)]
    for name in (x for x in by_unit if x not in specific):
        if not is_default_index(indexes[name]) or not set(by_unit).isdisjoint(specific):
            raise ValueError(
                f"{name} is shared, and has a value for each unit's label. Give it one value, or "
                "name it in the panel's `specific`. For a batch, pass arrays with no labels."
            )


def in_order(value: Any, units: Labels, axis: int, what: str) -> NDArray[np.float64]:
    """Return numbers whose axis of units is in the panel's order. A mapping is by unit."""
    if isinstance(value, Mapping):
        value = for_each_unit(value, units, what)
    if axis and isinstance(value, list | tuple) and any(map(_is_labelled, value)):
        return as_host_column([in_order(each, units, axis - 1, what) for each in value], what)
    labels, array = axis_labels(value), as_host_column(value, what)
    if labels and axis < len(labels) and not only_counts(labels[axis], units):
        return array.take(places_of(units, labels[axis], what), axis)
    return array


def _is_labelled(value: object) -> bool:
    return isinstance(value, Mapping) or bool(labelled_axes(value))


def _entries_in_order(value: Any, shape: tuple[int, ...], orders: LabelOrders, what: str) -> Any:
    """Put the labelled axes of each unit's value in the model's order."""
    if isinstance(value, Mapping):
        return {unit: _entries_in_order(x, shape, orders, what) for unit, x in value.items()}
    if isinstance(value, list | tuple) and any(map(_is_labelled, value)):
        return [_entries_in_order(each, shape, orders, what) for each in value]
    if hasattr(value, "iloc") and value.ndim == 1 and value.shape != shape:
        return value
    return value if holds_arrays(value) else orders.reorder(value, shape, what)


def require_numbers(values: NDArray[np.float64], units: Labels, axis: int, what: str) -> None:
    """Refuse a NaN, and name its unit."""
    if (unknown := np.isnan(values)).any():
        unit = units[first_true(unknown)[axis]]
        raise ValueError(f"{what} is NaN for the unit {unit!r}. Give it a number.")


def with_unit_axis(
    value: Any,
    name: str,
    shape: tuple[int, ...],
    units: Labels,
    orders: Iterable[LabelOrder],
    each: bool = False,
) -> tuple[NDArray[np.float64], int]:
    """Read a value of a specific parameter, which has this `shape` in one unit.

    Return it with an axis of units, and the number of that axis, before which any are a batch's.
    With `each`, the value is known to have a batch axis and then that of units. `orders` are the
    model's.
    """
    what, labels = f"The specific parameter {name}", axis_labels(value)
    if hasattr(value, "iloc") and len(labels) == 1 and numbers_rows(labels[0], units, what):
        # This is a column of a table that has a row for each set of parameters.
        is_by_unit = holds_arrays(value) and np.ndim(value.iloc[0]) > len(shape)
        rows = as_host_column(value, what)
        value = rows if is_by_unit else rows[:, None]
    if shape:
        value = _entries_in_order(value, shape, LabelOrders(orders), what)
    if isinstance(value, list | tuple) and any(isinstance(x, Mapping) for x in value):
        value = [in_order(x, units, 0, what) for x in value]
    first = next(iter(axis_labels(value)), None)
    if isinstance(value, Mapping) or (_has_just(first, units) and not is_default_index(first)):
        value = in_order(value, units, 0, what)
        value = value.swapaxes(0, 1) if value.ndim == len(shape) + 2 else value  # of a batch
    found = as_host_column(value, what).shape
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
