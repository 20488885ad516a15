"""The entry point of all schemes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl

from .._primitives.rows import INT32
from .._primitives.weights import Weights, as_weights
from .._runtime.arguments import as_count
from .._runtime.call import Call
from ..random._generator import Seed, bits_for
from .scheme import Job, Scheme, as_scheme


def resample(
    weights: Any,
    scheme: Scheme | str = "systematic",
    size: int | None = None,
    *,
    log: bool = False,
    rng: Seed = None,
    out: Any = None,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> Any:
    """Draw `size` int32 ancestors, each particle in proportion to its weight.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale. A device array
            gives a device array; anything else gives NumPy.
        scheme: A scheme such as ``Multinomial(sorted=False)``, or its lower-case name.
        size: The number of ancestors in a row; N by default.
        log: Whether these are log-weights.
        rng: None, a seed, a NumPy generator, or a `clresample.random.Generator`, which advances.
        out: An int32 array to fill and return.
        check: False lets a call on device arrays return without waiting. Bad weights then give
            arbitrary indices in range, not a ValueError.
        queue: The queue to use if neither the arrays nor the generator have one.

    >>> clr.resample([0.0, 3.0, 1.0], size=4)
    array([1, 1, 1, 2], dtype=int32)
    """
    array, chosen = as_weights(weights), as_scheme(scheme)
    size = int(array.shape[-1]) if size is None else as_count(size, "size")
    if chosen._keeps_size and size != array.shape[-1]:
        raise ValueError(
            f"{type(chosen).__name__} draws one ancestor for each of the {array.shape[-1]} "
            f"particles, so size cannot be {size}. Leave size out, or use 'systematic'."
        )
    bits = bits_for(rng)
    with Call(array, out, queue=queue, generator_queue=bits._queue) as call:
        ancestors, view = call.result((*array.shape[:-1], size), INT32, out)
        rows = Weights(call, array, log, out=out)
        job = Job(rows, size, bits, view)
        chosen._draw(job)
        if check or isinstance(ancestors, np.ndarray):
            job.check_scheme()
            rows.check()
    return ancestors
