"""Takes in observations, inputs and parameters, from whatever form a user has them in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from ..._runtime.arguments import ArrayInput, as_numbers, first_true
from ..._runtime.arrays import download
from .._compiler.description import Description
from .reports import warn


class Columns(Protocol):
    """A table whose columns have names, such as a pandas DataFrame."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Any: ...


Inputs: TypeAlias = Mapping[str, ArrayInput] | Columns
Values: TypeAlias = Mapping[str, NDArray[np.float64]]  # of parameters


def on_host(value: object, name: str, gaps: bool = False) -> NDArray[np.float64]:
    array = as_numbers(value, name, gaps)
    return np.array(download(array) if isinstance(array, Array) else array, np.float64)


def narrowed(values: NDArray[np.float64], dtype: np.dtype[Any], what: str) -> NDArray[Any]:
    """Cast the values, with a warning if that changes a whole number."""
    cast = values.astype(dtype)
    if dtype.itemsize < 8 and values.size and np.fmax.reduce(abs(values), None) > 2**24:
        lost = (cast != values) & (values == np.rint(values)) & (abs(values) < 2**53)
        if lost.any():
            index = first_true(lost)
            warn(
                f"{what} has {values[index]:.0f}, which float32 rounds to {cast[index]:.0f}. "
                "Pass dtype=np.float64, or take an origin off the values.",
            )
    return cast


def read_observations(
    model: Description, given: object, dtype: np.dtype[Any], first: int, batch: bool = False
) -> NDArray[Any]:
    """Return a series from time `first` on as (T, n_observed), or a batch with a leading axis."""
    series, width = on_host(given, "observations", gaps=True), model.n_observed
    if series.ndim == 1 and width == 1:
        series = series[:, None]
    if series.ndim not in (2, 2 + batch) or series.shape[-1] != width or not series.shape[-2]:
        raise ValueError(
            f"The model observes {width} number{'s' * (width > 1)} a step, so observations must "
            f"have shape (T, {width}){f' or (B, T, {width})' * batch} with T at least 1, not "
            f"{series.shape}."
        )
    huge = abs(series) > np.finfo(dtype).max
    if huge.any():
        index = first_true(huge)
        raise ValueError(
            f"The observation at time step {first + index[-2]} is {series[index]}, and must be "
            f"finite in {dtype}. Pass NaN for a missing one."
        )
    if not model.partial and width > 1:
        series[np.isnan(series).any(axis=-1)] = np.nan
    return narrowed(series, dtype, "An observation")


def read_inputs(
    model: Description, given: Inputs | None, steps: int | None, dtype: np.dtype[Any], first: int
) -> NDArray[Any]:
    """Return a row for each step. With `steps` None, the given values are those of one step."""
    rows = 1 if steps is None else steps
    if not model.inputs:
        if given is not None and len(given):  # type: ignore[arg-type]
            raise ValueError(
                "The model has no inputs. Declare them, as in Model(inputs={'dt': ()})."
            )
        return np.empty((rows, 0), dtype)
    if given is not None and not hasattr(given, "keys"):
        raise TypeError(
            f"inputs must map names to values, or be a DataFrame, not {type(given).__name__}"
        )
    columns = []
    for name, shape in model.inputs:
        if given is None or name not in given:
            raise ValueError(f"The model needs the input {name!r}. Pass inputs={{{name!r}: ...}}.")
        column: Any = given[name]
        if getattr(column, "dtype", None) == np.dtype(object) and np.ndim(column) == 1 and shape:
            column = list(column)  # a DataFrame's column of arrays
        values = on_host(column, f"The input {name}", gaps=True)
        expected = shape if steps is None else (rows, *shape)
        if values.shape != expected and (values.ndim or shape):
            raise ValueError(
                f"The input {name} has shape {values.shape}, and must have {expected}."
            )
        values = np.broadcast_to(values, (rows, *shape)).reshape(rows, math.prod(shape))
        bad = ~(abs(values) <= np.finfo(dtype).max)
        if bad.any():
            index = first_true(bad)
            raise ValueError(
                f"The input {name} is {values[index]} at time step {first + index[0]}. Inputs must "
                f"be finite in {dtype}: only an observation can be missing."
            )
        columns.append(narrowed(values, dtype, f"The input {name}"))
    return np.concatenate(columns, axis=1)
