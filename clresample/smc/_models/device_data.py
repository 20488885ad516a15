"""Puts observations, inputs and parameters on the device."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import NULL, UINT32, Shape, View
from ..._runtime.commands import Commands
from .._compiler.description import Description, data_layout
from .data import LAST_WHOLE, Values, cast_checked
from .reports import REPORT_WORDS

# The "small" and the "large" buffer of parameters, each followed by its pitch.
DeviceParameters: TypeAlias = tuple[View, int, View, int]


def _pack(shapes: Mapping[str, Shape], values: Values, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Pack the parameters that `shapes` names into an array for one device buffer.

    It has a single row, or a row for each filter if any parameter has a batch axis.
    """
    lengths = [len(values[k]) for k, shape in shapes.items() if values[k].ndim > len(shape)]
    rows = np.empty((max(lengths, default=1), sum(map(math.prod, shapes.values()))))
    end = 0
    for name, shape in shapes.items():
        if size := math.prod(shape):
            rows[:, end : end + size] = values[name].reshape(-1, size)
            end += size
    if abs(rows).max(initial=0) <= LAST_WHOLE:
        return rows.astype(dtype)
    for name in shapes:
        value = values[name]
        if np.any(np.isfinite(value) & (abs(value) > np.finfo(dtype).max)):
            raise ValueError(
                f"The parameter {name} is too large for {dtype}. Pass dtype=np.float64."
            )
        cast_checked(value, dtype, f"The parameter {name}")
    return rows.astype(dtype)


class DeviceRows(NamedTuple):
    """A batch's observations, inputs or parameters on the device, with a row for each filter.

    A single row has a pitch of 0, so all filters share it.
    """

    view: View
    pitch: int

    @classmethod
    def at(cls, view: View, rows: NDArray[Any]) -> DeviceRows:
        """Describe the copy of `rows` that is at `view`."""
        return cls(view, rows[0].size if len(rows) > 1 else 0) if rows.size else cls(NULL, 0)

    @classmethod
    def of(cls, copy: Callable[[NDArray[Any]], View], rows: NDArray[Any]) -> DeviceRows:
        """Upload rows by the function `copy`."""
        return cls.at(copy(rows) if rows.size else NULL, rows)


class ParameterCache:
    """Caches parameters on the device, and uploads them again only when a value has changed."""

    def __init__(self, model: Description, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        self._shapes = {
            buffer: {k: x.shape for k, x in data_layout(model).items() if x.buffer == buffer}
            for buffer in ("small", "large")
        }
        self._buffers: dict[str, tuple[list[NDArray[np.float64]], DeviceRows]] = {}
        self._latest: tuple[Values, DeviceParameters] | None = None

    def get(self, call: Commands, values: Values) -> DeviceParameters:
        """Return the parameters on the device."""
        latest = self._latest
        if latest is None or latest[0] is not values:  # no mapping of values ever changes
            small, large = (self._buffer(call, values, name) for name in self._shapes)
            latest = self._latest = values, (*small, *large)
        return latest[1]

    def _buffer(self, call: Commands, values: Values, name: str) -> DeviceRows:
        now, latest = [values[each] for each in self._shapes[name]], self._buffers.get(name)
        if latest is None or any(map(operator.is_not, now, latest[0])):
            rows = _pack(self._shapes[name], values, self._dtype)
            latest = self._buffers[name] = now, DeviceRows.of(call.upload, rows)
        return latest[1]


class DeviceData(NamedTuple):
    """The kernel argument that holds a model's observations, inputs and parameters on the device.

    It is the struct of kernels/compiler/propagate.cl.mako.
    """

    y: View
    y_pitch: int
    inputs: View
    inputs_pitch: int
    small: View
    small_pitch: int
    large: View
    large_pitch: int
    report: View

    @classmethod
    def upload(
        cls,
        call: Commands,
        y: NDArray[Any],
        inputs: NDArray[Any],
        values: Values,
        cache: ParameterCache,
        filters: int,
    ) -> DeviceData:
        """Upload the data and the parameters, with an empty fault report for each filter.

        `y` and `inputs` have a leading axis, whose length is `filters` or 1.
        """
        parameters = cache.get(call, values)
        report = call.send(np.zeros((filters, REPORT_WORDS), UINT32))
        series = *DeviceRows.of(call.send, y), *DeviceRows.of(call.send, inputs)
        return cls(*series, *parameters, report)
