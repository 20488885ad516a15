"""The table of launch parameters. None of them changes a result."""

from __future__ import annotations

import os
from typing import NamedTuple

import pyopencl as cl

from .devices import is_cpu

LAYOUTS = ("cpu", "gpu")
SIZE_CLASSES = ("small", "medium", "large")


class Parameters(NamedTuple):
    """How a kernel is specialised and launched. A team is a work-group."""

    layout: str
    group_size: int  # work-items in a team: a power of two, and 1 on the cpu layout
    items: int  # elements of a tile for each work-item
    lanes: int  # SIMD width: 1 on the gpu layout
    teams_per_unit: int  # the most teams for each compute unit
    grain: int  # the fewest elements, read and written, that are worth a team

    @property
    def tile(self) -> int:
        return self.group_size * self.items


# By kind of device and layout, then by size class. On the gpu layout `items` is odd, which keeps
# neighbouring work-items on different banks of local memory. The GPU rows are reasoned, not timed.
_CPU = Parameters("cpu", 1, 1024, 8, 8, 32768)
_NARROW = Parameters("gpu", 64, 5, 1, 32, 640)
_WIDE = Parameters("gpu", 256, 5, 1, 8, 2560)
_DEFAULTS = {
    ("cpu", "cpu"): (_CPU,) * 3,
    ("cpu", "gpu"): (_NARROW._replace(teams_per_unit=4),) * 3,
    ("gpu", "cpu"): (_CPU._replace(items=256, teams_per_unit=32, grain=1024),) * 3,
    ("gpu", "gpu"): (_NARROW, _WIDE, _WIDE),
}
# The error of an estimate grows with the tile: see kernels/resampling/estimate.cl.mako.
_SHORT_TILES = {"resampling/systematic", "resampling/stratified"}


def size_class(n: int) -> str:
    """The class of a row of n elements."""
    return SIZE_CLASSES[(n > 2**10) + (n > 2**18)]


def forced_layout() -> str | None:
    layout = os.environ.get("CLRESAMPLE_LAYOUT", "").strip().lower()
    if layout and layout not in LAYOUTS:
        raise ValueError(f"CLRESAMPLE_LAYOUT is {layout!r}; set it to cpu or gpu, or unset it")
    return layout or None


def look_up(
    device: cl.Device, family: str, precision: str, size: str, layout: str | None
) -> Parameters:
    """The parameters for a family of kernels. A layout of None leaves it to the table."""
    kind = "cpu" if is_cpu(device) else "gpu"
    found = _DEFAULTS[kind, layout or kind][SIZE_CLASSES.index(size)]
    if found.layout == "cpu" and family in _SHORT_TILES:
        found = found._replace(items=256)
    if found.layout == "cpu" and device.native_vector_width_float >= 16:
        found = found._replace(lanes=16)
    return found
