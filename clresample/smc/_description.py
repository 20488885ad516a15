"""All of a model that its kernels depend on, and where its numbers lie on the device."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeAlias

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by name

# Parameters up to this size share a buffer that is cheap to upload. Larger ones share another.
_LARGEST_SMALL = 256


class Description(NamedTuple):
    snippets: tuple[tuple[str, str], ...]  # by name
    n_states: int
    n_observed: int
    n_statistics: int
    parameters: Shapes
    inputs: Shapes = ()
    states: tuple[str, ...] = ()
    substeps: int = 1
    partial: bool = False


class Place(NamedTuple):
    buffer: str  # "small", "large" or "inputs"
    offset: int
    shape: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def places(description: Description) -> dict[str, Place]:
    """Lay out the parameters and the inputs, each in C order."""
    ends, found = {"small": 0, "large": 0, "inputs": 0}, {}
    for name, shape in description.parameters + description.inputs:
        size = math.prod(shape)
        is_input = (name, shape) in description.inputs
        buffer = "inputs" if is_input else "small" if size <= _LARGEST_SMALL else "large"
        found[name] = Place(buffer, ends[buffer], shape)
        ends[buffer] += size
    return found
