"""The entry point of all schemes."""

from __future__ import annotations

from typing import overload

import pyopencl as cl
from numpy.typing import ArrayLike
from pyopencl.array import Array

from .._primitives.weights import as_weights, read_weights
from .._runtime.arguments import ArrayInput, DeviceOut, IndexOut, Output, as_count
from .._runtime.arrays import INT32, new
from .._runtime.call import Call
from ..random._generator import Seed, engine_for
from .scheme import Job, Scheme, as_scheme


# fmt: off
@overload
def resample(
    weights: Array, scheme: Scheme | str = "systematic", size: int | None = None, *,
    log: bool = False, rng: Seed = None, out: DeviceOut | None = None, check: bool = True,
    queue: cl.CommandQueue | None = None
) -> DeviceOut: ...
@overload
def resample(
    weights: ArrayLike, scheme: Scheme | str = "systematic", size: int | None = None, *,
    log: bool = False, rng: Seed = None, out: IndexOut | None = None, check: bool = True,
    queue: cl.CommandQueue | None = None
) -> IndexOut: ...
# fmt: on
def resample(
    weights: ArrayInput,
    scheme: Scheme | str = "systematic",
    size: int | None = None,
    *,
    log: bool = False,
    rng: Seed = None,
    out: Output | None = None,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Draw ancestors, each particle in proportion to its weight.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale.
        scheme: A scheme such as ``Multinomial(sorted=False)``, or its lower-case name.
        size: The number of ancestors in a row; N by default.
        log: Whether these are log-weights.
        rng: None, a seed, a NumPy generator, or a `clresample.random.Generator`, which advances.
        out: An int32 array to fill and return.
        check: False lets a call on device arrays return without waiting. Bad weights then give
            arbitrary indices in range, not a ValueError.
        queue: The queue to use if neither the arrays nor the generator have one.

    Returns:
        `size` int32 indices for each row. A device array gives a device array, and anything else
        gives NumPy.

    Raises:
        ValueError: A weight is negative, NaN or infinite, all those of a row are zero, or the
            scheme cannot serve them.

    >>> clr.resample([0.0, 3.0, 1.0], size=4)
    array([1, 1, 1, 2], dtype=int32)
    """
    array, chosen = as_weights(weights), as_scheme(scheme)
    size = int(array.shape[-1]) if size is None else as_count(size, "size")
    if size != array.shape[-1] and chosen._traits.keeps_size:
        raise ValueError(
            f"{type(chosen).__name__} draws one ancestor for each of the {array.shape[-1]} "
            f"particles, so size cannot be {size}. Leave size out, or use 'systematic'."
        )
    engine = engine_for(rng)
    with Call(array, out, queue=queue, generator_queue=engine.queue) as call:
        ancestors, view = call.result((*array.shape[:-1], size), INT32, out)
        checks = check or not isinstance(ancestors, Array)
        call.may_run_here = not call.on_device
        job = new(Job, (call, read_weights(call, array, log, out=out), size, engine, view, checks))
        outcome = chosen._draw(job)
        if checks:
            job.check(outcome)
    return ancestors
