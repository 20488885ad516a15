"""Draws paths of a model on the device: from time 0, or onward from a filter's particles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from .._runtime.arguments import Floats, as_count, first_true
from .._runtime.call import Call
from ..random._generator import Seed, engine_for
from ..random._sampling import as_real
from ._data import Given, Inputs, Values, read_inputs
from ._description import Description
from ._propagator import NO_PARENTS, Parents, Propagator

_LAUNCH_NANOSECONDS = 10**8  # of work in one launch, which keeps watchdogs and Ctrl-C content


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
    propagator, engine = Propagator(description, as_real(dtype)), engine_for(rng)
    steps, n = as_count(steps, "steps"), 1 if size is None else as_count(size, "size")
    rows = read_inputs(description, inputs, steps, propagator.dtype, 0)
    with Call(queue=queue, generator_queue=engine.queue) as call:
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
    outputs, observations = {"states": (states_view, model.n_states)}, None
    if "observe" in model.snippets:
        observations, view = call.host_result((n, length, model.n_observed), dtype)
        outputs["observations"] = view, model.n_observed
    missing = np.full((1, model.n_observed), np.nan, dtype)
    given = Given.upload(call, missing, inputs, values, propagator.parameters, 1)
    pair = propagator.allocate(call, n, generations=2)
    # A short row of a GPU's work-items takes about as long as a full one.
    stride = max(_LAUNCH_NANOSECONDS // (model.cost * max(n, 1024)), 1)
    for first in range(0, length if n else 0, stride):
        count = min(stride, length - first)
        with propagator.compiling():
            call.launch(
                propagator.pipeline("smc/simulate"),
                propagator.grid(n, count),
                given=given._replace(inputs=given.inputs.skip(first * model.input_size)),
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
                **{name: view.skip(first * width) for name, (view, width) in outputs.items()},
            )
        latest = pair.values.skip((t + first + count - 1) % 2 * pair.columns * pair.pitch)
        parents = Parents(pair._replace(values=latest))
        error = propagator.index_error(call.fetch(given.report, 4))
        if error:
            raise error
    return states, observations


def require_numbers(states: Floats, t: int) -> None:
    if np.isnan(states).any():
        k, _, column = first_true(np.isnan(states).swapaxes(0, 1))
        raise ValueError(
            f"x[{column}] became NaN at time step {t + k}. Check the snippets for a draw with a "
            "parameter out of range, a log or a root of a negative number, or a use of y."
        )
