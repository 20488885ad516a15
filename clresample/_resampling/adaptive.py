"""`resample_adaptive`: resampling that stops once the effective sample size is high enough."""

from __future__ import annotations

from typing import Any, Generic, TypeVar, overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array
from typing_extensions import NamedTuple

from .._primitives.weights import as_weights, read_weights
from .._runtime.arguments import ArrayInput
from .._runtime.arrays import FLOAT64, INT32, DeviceArray
from .._runtime.call import Call
from ..random._generator import Seed, engine_for
from .ess_test import as_threshold
from .scheme import Job, Outcome, Request, Scheme, adapt, as_scheme

_Array = TypeVar("_Array")


class Resampled(NamedTuple, Generic[_Array]):
    """What `resample_adaptive` returns.

    Attributes:
        ancestors: One int32 index for each particle. With no stages they are the identity.
        weights: The new weights, linear or log as they were given, and with the same sum.
        ess: The effective sample size of those. For a batch it is an array.
        stages: How many stages ran. For a batch it is an array.
    """

    ancestors: _Array
    weights: _Array
    ess: float | _Array
    stages: int | _Array


Resampled.__module__ = "clresample"


# fmt: off
@overload
def resample_adaptive(
    weights: Array, scheme: Scheme | str = "systematic", threshold: float = 0.5, *,
    log: bool = False, rng: Seed = None, queue: cl.CommandQueue | None = None
) -> Resampled[DeviceArray]: ...
@overload
def resample_adaptive(
    weights: ArrayLike, scheme: Scheme | str = "systematic", threshold: float = 0.5, *,
    log: bool = False, rng: Seed = None, queue: cl.CommandQueue | None = None
) -> Resampled[NDArray[Any]]: ...
# fmt: on
def resample_adaptive(
    weights: ArrayInput,
    scheme: Scheme | str = "systematic",
    threshold: float = 0.5,
    *,
    log: bool = False,
    rng: Seed = None,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Resample only as much as it takes to lift the effective sample size to ``threshold * N``.

    `Butterfly` and `Augmented` go stage by stage, `Blocks` chooses its size, and any other scheme
    runs in full or not at all.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale.
        scheme: A scheme, or its lower-case name.
        threshold: From 0, which never resamples, to 1, which runs every stage.
        log: Whether these are log-weights.
        rng: As in `resample`.
        queue: The queue to use if neither the array nor the generator has one.

    Returns:
        A `Resampled`.

    Raises:
        ValueError: As in `resample`, or the threshold is out of range.

    >>> result = clr.resample_adaptive([2.0, 0.0, 0.0, 4.0], clr.Butterfly(2), 0.8)
    >>> result.ancestors, result.weights, round(result.ess, 6), result.stages
    (array([0, 0, 3, 3], dtype=int32), array([1., 1., 2., 2.]), 3.6, 1)
    """
    array, chosen, threshold = as_weights(weights), as_scheme(scheme), as_threshold(threshold)
    engine, shape = engine_for(rng), tuple(array.shape)
    batch = shape[:-1]
    with Call(array, queue=queue, generator_queue=engine.queue) as call:
        device_weights = read_weights(call, array, log)
        ancestors, ancestors_view = call.result(shape, INT32)
        after, after_view = call.result(shape, device_weights.rows.values.dtype)
        for_each_row = call.result if batch else call.host_result
        ess, ess_view = for_each_row(batch, FLOAT64)
        stages, stages_view = for_each_row(batch, INT32)
        job = Job(call, device_weights, device_weights.rows.n, engine, ancestors_view, waits=True)
        adapted = adapt(chosen, job, Request(threshold, after_view, stages_view, ess_view))
        job.check(Outcome(adapted.status, adapted.refusal))
    if device_weights.shift is not None:
        # The host rescaled the weights to narrow them. Undo that in the new weights.
        shift = device_weights.shift[..., None]
        after = after.astype(np.result_type(array.dtype, FLOAT64))
        after = after + shift if log else np.ldexp(after, shift)
        after = np.where(stages[..., None], after, np.asarray(array))
    if batch:
        return Resampled(ancestors, after, ess, stages)
    return Resampled(ancestors, after, float(ess), int(stages))
