"""Puts observations, inputs and parameters on the device."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import NULL, UINT32, View
from ..._runtime.commands import Commands
from .._compiler.description import Description, data_layout
from .data import Values, cast_checked
from .reports import REPORT_WORDS


def pack(model: Description, values: Values, buffer: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Pack parameter values into an array for one device buffer.

    It has a single row, or a row for each filter if any parameter has a batch axis.
    """
    rows = []
    for name, place in data_layout(model).items():
        if place.buffer == buffer:
            value = values[name]
            if np.any(np.isfinite(value) & (abs(value) > np.finfo(dtype).max)):
                raise ValueError(
                    f"The parameter {name} is too large for {dtype}. Pass dtype=np.float64."
                )
            filters = len(value) if value.ndim > len(place.shape) else 1
            cast = cast_checked(value, dtype, f"The parameter {name}")
            rows.append(cast.reshape(filters, math.prod(place.shape)))
    filters = max((len(row) for row in rows), default=1)
    parts = [np.broadcast_to(row, (filters, row.shape[1])) for row in rows]
    return np.concatenate([np.empty((filters, 0), dtype), *parts], axis=1)


class DeviceRows(NamedTuple):
    """A row of numbers on the device for each filter, or one that all share."""

    view: View
    pitch: int

    @classmethod
    def of(cls, copy: Callable[[NDArray[Any]], View], rows: NDArray[Any]) -> DeviceRows:
        """Upload rows by the function `copy`.

        A single row gets a stride of 0, so all filters share it.
        """
        if not rows.size:
            return cls(NULL, 0)
        return cls(copy(rows), rows[0].size if len(rows) > 1 else 0)


class ParameterCache:
    """Caches parameters on the device, and uploads them again only when a value has changed."""

    def __init__(self, model: Description, dtype: np.dtype[Any]) -> None:
        self._model, self._dtype = model, dtype
        self._latest: dict[str, tuple[list[NDArray[np.float64]], DeviceRows]] = {}
        self._names = {
            buffer: [name for name, place in data_layout(model).items() if place.buffer == buffer]
            for buffer in ("small", "large")
        }

    def get(self, call: Commands, values: Values, buffer: str) -> DeviceRows:
        """Return the "small" or the "large" buffer of parameters on the device."""
        now, latest = [values[name] for name in self._names[buffer]], self._latest.get(buffer)
        if latest is None or any(a is not b for a, b in zip(now, latest[0], strict=True)):
            rows = pack(self._model, values, buffer, self._dtype)
            latest = self._latest[buffer] = now, DeviceRows.of(call.upload, rows)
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
        small, large = cache.get(call, values, "small"), cache.get(call, values, "large")
        report = call.send(np.zeros((filters, REPORT_WORDS), UINT32))
        series = *DeviceRows.of(call.send, y), *DeviceRows.of(call.send, inputs)
        return cls(*series, *small, *large, report)
