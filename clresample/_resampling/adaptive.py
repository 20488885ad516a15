"""Resampling that does no more than the effective sample size needs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl

from .._primitives.rows import FLOAT64, INT32
from .._primitives.weights import Weights, as_weights
from .._runtime.call import Call
from ..random._generator import Seed, bits_for
from .scheme import Job, Scheme, as_scheme
from .survey import Survey, as_threshold


class Resampled(NamedTuple):
    """What `resample_adaptive` returns. For a batch, `ess` and `stages` have an entry per row."""

    ancestors: Any
    weights: Any  # linear or log as they were given, with the same sum
    ess: Any  # of those weights
    stages: Any  # how many ran; with 0 the ancestors are the identity


Resampled.__module__ = "clresample"


def resample_adaptive(
    weights: Any,
    scheme: Scheme | str = "systematic",
    threshold: float = 0.5,
    *,
    log: bool = False,
    rng: Seed = None,
    queue: cl.CommandQueue | None = None,
) -> Resampled:
    """Do the least work that lifts the effective sample size to ``threshold * N``.

    `Butterfly` and `Augmented` go stage by stage, `Blocks` chooses its size, and any other scheme
    runs in full or not at all. A threshold of 1 runs every stage.

    >>> result = clr.resample_adaptive([2.0, 0.0, 0.0, 4.0], clr.Butterfly(2), 0.8)
    >>> result.ancestors, result.weights, round(result.ess, 6), result.stages
    (array([0, 0, 3, 3], dtype=int32), array([1., 1., 2., 2.]), 3.6, 1)
    """
    array, chosen, threshold = as_weights(weights), as_scheme(scheme), as_threshold(threshold)
    bits, shape = bits_for(rng), tuple(array.shape)
    with Call(array, queue=queue, generator_queue=bits._queue) as call:
        rows = Weights(call, array, log)
        ancestors, drawn = call.result(shape, INT32)
        after, reweighed = call.result(shape, rows.dtype)
        call.on_device &= bool(rows.batch)
        ess, measured = call.result(rows.batch, FLOAT64)
        stages, counted = call.result(rows.batch, INT32)
        job, survey = Job(rows, rows.n, bits, drawn), Survey(rows, threshold, measured.buffer)
        chosen._adapt(job, survey)
        survey.finish(reweighed.buffer, drawn.buffer, counted.buffer)
        job.check_scheme()
        survey.checked.check()
    if rows.shift is not None:
        shift, after = rows.shift[..., None], after.astype(np.result_type(array, FLOAT64))
        after = after + shift if log else np.ldexp(after, shift)
        after = np.where(stages[..., None], after, np.asarray(array))
    if rows.batch:
        return Resampled(ancestors, after, ess, stages)
    return Resampled(ancestors, after, float(ess), int(stages))
