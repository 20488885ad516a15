"""Reads the blocks of a model's coupled units, and names those units in messages."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._runtime.arguments import as_count
from .._compiler.description import Description, Partition
from .labels import as_text, is_default_index
from .reports import warn
from .tables import normalise_label

Blocks: TypeAlias = int | Iterable[Iterable[int | str]]

_MOST_NAMED = 6  # units in a message


def unit_labels(model: Description) -> tuple[str, ...]:
    """Return the labels that the model's parameters give its units, or none if that is unclear."""
    orders = [each for each in model.label_orders if len(each) == model.units]
    return orders[0] if len(orders) == 1 else ()


def require_unit_labels(model: Description, index: Any, what: str) -> None:
    """Refuse an axis of units that has only some of the model's labels. Warn if it has none."""
    known = unit_labels(model)
    if not known or index is None or is_default_index(index) or len(index) != len(known):
        return
    given = set(map(normalise_label, as_text(index)))
    absent = [label for label in known if normalise_label(label) not in given]
    if 0 < len(absent) < len(known):
        raise ValueError(f"{what} lacks the unit {absent[0]!r}. Rename it, or pass .to_numpy().")
    if absent:
        warn(
            f"{what} has none of the model's labels, such as {absent[0]!r}, so its units are "
            "matched by position. Rename them, or pass .to_numpy()."
        )


def name_units(model: Description, units: Sequence[int]) -> str:
    """Name some units for a message, as in "unit 3" or "units 'Hull', 'York'"."""
    labels = unit_labels(model)
    names = [repr(labels[k] if labels else k) for k in units[:_MOST_NAMED]]
    return f"unit{'s' * (len(units) > 1)} {', '.join(names)}{', ...' * (len(units) > _MOST_NAMED)}"


def read_unit(model: Description, unit: object, what: str) -> int:
    """Return the number of a unit that is given by its number or its label."""
    labels = unit_labels(model)
    if isinstance(unit, str) and unit in labels:
        return labels.index(unit)
    if (
        not isinstance(unit, int | np.integer)
        or isinstance(unit, bool)
        or not 0 <= unit < model.units
    ):
        known = f", or a label such as {labels[0]!r}" if labels else ""
        raise ValueError(
            f"{what} has the unit {unit!r}. A unit is a number from 0 to {model.units - 1}{known}."
        )
    return operator.index(unit)


def read_blocks(model: Description, blocks: object) -> Partition:
    """Check a size of block or a partition of the units, and return the units of each block."""
    if blocks is None:
        return ()
    if isinstance(blocks, str | Mapping) or not (
        isinstance(blocks, Iterable) or _is_number(blocks)
    ):
        raise TypeError(
            f"blocks is {blocks!r:.60}, and must be a size or a list of lists of units. The "
            "resampling scheme `clr.Blocks` is another thing, and goes in `scheme`."
        )
    if not model.units:
        raise ValueError(
            "blocks are made of units, and the model has none. Pass units= to the model, and let "
            "log_likelihood give a term for each."
        )
    if _is_number(blocks):
        if not (size := as_count(blocks, "blocks")):
            raise ValueError("blocks is 0. A block needs at least 1 unit.")
        units = range(model.units)
        return tuple(tuple(units[first : first + size]) for first in units[::size])
    assert isinstance(blocks, Iterable)
    partition = tuple(_read_block(model, each, k) for k, each in enumerate(blocks))
    counts = Counter(unit for block in partition for unit in block)
    if repeated := [unit for unit, count in counts.items() if count > 1]:
        raise ValueError(f"blocks has {name_units(model, repeated)} twice. Blocks cannot overlap.")
    if absent := [unit for unit in range(model.units) if unit not in counts]:
        raise ValueError(f"blocks leaves out {name_units(model, absent)}. Put each in a block.")
    return partition


def _is_number(blocks: object) -> bool:
    return isinstance(blocks, int | float) or getattr(blocks, "ndim", None) == 0


def _read_block(model: Description, block: object, k: int) -> tuple[int, ...]:
    if isinstance(block, str) or not isinstance(block, Iterable):
        raise TypeError(
            f"Block {k} is {block!r}. Give each as a list of units, as in [[0], [1, 2]]."
        )
    if not (units := sorted(read_unit(model, each, f"Block {k}") for each in block)):
        raise ValueError(f"Block {k} is empty. Leave it out.")
    return tuple(units)
