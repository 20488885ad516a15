"""Draws paths of a model on the device: from time 0, or onward from a filter's particles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._runtime.arguments import Floats, as_count, first_true
from ..._runtime.arrays import NULL
from ..._runtime.call import Call
from ...random._generator import Seed, engine_for
from ...random._sampling import as_real
from .._compiler.description import Description
from .data import Inputs, Values, read_inputs
from .device_data import Data
from .pace import Pace
from .propagator import NO_PARENTS, Parents, Propagator
from .reports import REPORT_WORDS


def simulate(
    description: Description,
    values: Values,
    steps: int,
    rng: Seed,
    size: int | None,
    inputs: Inputs | None,
    dtype: DTypeLike | None,
    queue: cl.CommandQueue | None,
) -> tuple[Floats, NDArray[Any] | None]:
    real, engine = as_real(dtype), engine_for(rng)
    steps, n = as_count(steps, "steps"), 1 if size is None else as_count(size, "size")
    rows = read_inputs(description, inputs, steps, real, 0)
    with Call(queue=queue, generator_queue=engine.queue) as call:
        propagator = Propagator(description, real, call.queue)
        paths = draw_paths(call, propagator, values, engine.new_key(), 0, rows, n, NO_PARENTS)
    states, observations = paths
    require_numbers(states, 0)
    return (
        paths
        if size is not None
        else (states[0], None if observations is None else observations[0])
    )


def draw_paths(
    call: Call,
    propagator: Propagator,
    values: Values,
    key: int,
    t: int,
    inputs: NDArray[Any],
    n: int,
    parents: Parents,
) -> tuple[Floats, NDArray[Any] | None]:
    """Draw n paths with a step for each row of inputs. They are whole when the call ends."""
    model, dtype, length = propagator.model, propagator.dtype, len(inputs)
    states, states_view = call.host_result((n, length, model.n_states), dtype)
    observations, observations_view, width = None, NULL, model.description.n_observed
    if "observe" in model.snippets:
        observations, observations_view = call.host_result((n, length, width), dtype)
    unknown = np.full((1, width), np.nan, dtype)
    data = Data.upload(call, unknown, inputs[None], values, propagator.parameters, 1)
    pair = propagator.allocate(call, n, generations=2)
    # A short row of a GPU's work-items takes about as long as a full one.
    pace, first = Pace(1e-9 * model.cost * max(n, 1024), model.cost_is_known), 0
    while n and first < length:
        count = min(pace.budget, length - first)
        pace.start()
        with propagator.compiling():
            call.launch(
                propagator.pipeline("models/simulate"),
                propagator.grid(n, count, count * pace.seconds_each),
                data=data._replace(inputs=data.inputs.skip(first * model.input_size)),
                key=key,
                t=t + first,
                steps=count,
                n=n,
                parents=parents.particles.values,
                parents_pitch=parents.particles.pitch,
                ancestors=parents.ancestors,
                particles=pair.values,
                pitch=pair.pitch,
                length=length,
                states=states_view.skip(first * model.n_states),
                observations=observations_view.skip(0 if observations is None else first * width),
            )
        first += count
        latest = pair.values.skip((t + first - 1) % 2 * pair.columns * pair.pitch)
        parents = Parents(pair._replace(values=latest))
        report = call.fetch(data.report, REPORT_WORDS)
        pace.stop(count)
        if error := propagator.reporter.error(report):
            raise error
        propagator.reporter.warn(report)
    return states, observations


def require_numbers(states: Floats, t: int) -> None:
    if np.isnan(states).any():
        k, _, column = first_true(np.isnan(states).swapaxes(0, 1))
        raise ValueError(
            f"x[{column}] became NaN at time step {t + k}. Check the snippets for a log or a "
            "root of a negative number, a division by zero, or a use of y."
        )
