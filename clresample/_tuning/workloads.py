"""What is timed for each family of kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyopencl as cl
from pyopencl.array import to_device

from .._ancestry.offspring import permute
from .._primitives.reductions import ess
from .._primitives.scans import cumsum
from .._resampling.chains import Megopolis
from .._resampling.classical import Multinomial
from .._resampling.resample import resample
from ..random import default_rng

# A call to time. It returns device arrays, which are the same on every run.
Workload: TypeAlias = Callable[[], Any]

# Small rows come in batches, since one alone would time little but the launch.
SHAPES = {"small": (256, 512), "medium": (1, 2**16), "large": (1, 2**20)}


def bell_shaped(queue: cl.CommandQueue, shape: tuple[int, ...], precision: str) -> Any:
    """Return fixed weights on the device: a Gaussian likelihood of standard normal particles."""
    x = np.random.default_rng(0).standard_normal(shape)
    return to_device(queue, np.exp(-0.5 * (x - 2) ** 2).astype(precision))


def workload(queue: cl.CommandQueue, family: str, precision: str, size: str) -> Workload:
    """Return the call that is timed to tune a family, at a precision and a size class."""
    shape = SHAPES[size]
    weights = bell_shaped(queue, shape, precision)
    if family == "cumsum":
        return partial(cumsum, weights)
    if family == "reductions":
        return partial(ess, weights)
    if family == "ancestry":
        offsets = np.random.default_rng(0).integers(0, shape[1], shape)
        return partial(permute, to_device(queue, np.sort(offsets).astype(np.int32)))
    if family == "samplers":
        return lambda: default_rng(1, queue=queue).standard_gamma(2.0, shape[1], precision)
    if family == "counts":
        return lambda: default_rng(1, queue=queue).binomial(100, weights)
    scheme = {"independent": Multinomial(sorted=False), "chains": Megopolis(16)}.get(family, family)
    return partial(resample, weights, scheme, rng=1)


def precisions_of(family: str, fp64: bool) -> tuple[str, ...]:
    """Return the precisions in which to tune a family.

    Some families never see a weight, or see it in one precision only.
    """
    single = family in ("ancestry", "butterfly", "chains", "counts") or not fp64
    return ("float32",) if single else ("float32", "float64")
