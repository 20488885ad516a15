"""The rows of an array on the device, as the `Row` of kernels/primitives/rows.cl.mako."""

from __future__ import annotations

from typing import NamedTuple

from .._runtime.arrays import NULL, View, new
from .._runtime.plans import Grid, Pipeline, pipeline

_REALS = {4: "float", 8: "double"}


class Rows(NamedTuple):
    """A batch of contiguous rows of equal length on the device, with the type of their values."""

    values: View
    n_rows: int
    n: int  # the length of a row
    kind: str  # "linear" or "log" weights, "signed" floats, or "integer"
    mask: View = NULL  # if given, it is 0 for the rows that kernels leave alone

    @property
    def real(self) -> str:
        """The float type that is as wide as the values."""
        return _REALS[self.values.dtype.itemsize]

    def pipeline(self, template: str, *kernels: str, **options: object) -> Pipeline:
        """Return the kernels of a template, specialised for the type of these rows."""
        real = _REALS[self.values.dtype.itemsize]
        return pipeline(template, *kernels, real=real, kind=self.kind, **options)

    def grid(self, size: int = 0) -> Grid:
        """Return the launch shape for kernels that read each row and write `size` elements."""
        return new(Grid, (self.n_rows, self.n, self.n + size, size, 0, 0, 0))
