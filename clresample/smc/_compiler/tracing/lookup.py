"""NumPy's searches of a sorted table, on traced arrays. Importing this file registers them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .array import FUNCTIONS, Traced, traced
from .context import InvalidInNumPy
from .graph import Constant

_MOST_COMPARED = 16  # entries, beyond which a bisection is quicker than comparing them all


def _table(given: object, name: str) -> Any:
    table = traced(given)
    if table.ndim != 1 or not table.size:
        raise InvalidInNumPy(f"gives {name} a table of shape {table.shape}. It needs one axis.")
    if isinstance(table.node, Constant) and np.any(np.diff(1 * table.node.values) < 0):
        raise InvalidInNumPy(f"gives {name} a table that is not in increasing order. Sort it.")
    return table * 1


def _searchsorted(a: object, v: object, side: str = "left") -> Traced:
    table, values = _table(a, "searchsorted"), traced(v) * 1
    if side not in ("left", "right"):
        raise InvalidInNumPy(f"gives searchsorted the side {side!r}. Write 'left' or 'right'.")
    precedes, left = np.less if side == "left" else np.less_equal, len(table)
    if left <= _MOST_COMPARED:
        count = np.sum(precedes(table, values[..., None]), -1)
    else:
        count = np.zeros_like(values)
        while left > 1:
            count = count + left // 2 * precedes(table[count + (left // 2 - 1)], values)
            left -= left // 2
        count = count + precedes(table[count], values)
    return traced(np.where(values == values, count, len(table))).astype(int)


def _interp(x: object, xp: object, fp: object, left: Any = None, right: Any = None) -> Any:
    knots, heights, at = _table(xp, "interp"), traced(fp) * 1, traced(x) * 1
    if heights.shape != knots.shape:
        raise InvalidInNumPy(f"gives interp tables of shapes {knots.shape} and {heights.shape}.")
    inside = heights[0]
    if len(knots) > 1:
        k = np.clip(_searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
        start, height = knots[k], heights[k]
        line = height + (heights[k + 1] - height) * ((at - start) / (knots[k + 1] - start))
        inside = np.where(at == start, height, np.where(at == knots[-1], heights[-1], line))
    outside = heights[0] if left is None else left, heights[-1] if right is None else right
    return np.where(at < knots[0], outside[0], np.where(at > knots[-1], outside[1], inside))


FUNCTIONS.update(searchsorted=_searchsorted, interp=_interp)
