"""Draws paths of a model on the device: from time 0, or onward from a filter's particles."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray

from ..._runtime.arguments import Floats, first_true
from ..._runtime.arrays import NULL
from ..._runtime.call import Call
from ...random._engine import WORD, hash_of
from ...random._generator import Seed, engine_for
from ...random._sampling import as_real
from .._compiler.description import Description, column_names, data_layout
from .._compiler.step import Purpose
from .data import Inputs, Values, cast_checked, require_one_length
from .device_data import DeviceData
from .pace import LaunchPacer, steps_within
from .propagator import NO_PARENTS, Parents, Particles, Propagator, pitch_for
from .reports import ONLY_FILTER, REPORT_WORDS, Member
from .series import Origin, SeriesData, read_future
from .substeps import packed_inputs
from .timed import Data


class SimulationRequest(NamedTuple):
    """The checked arguments of `Model.simulate`: parameters, batch lengths, start and time."""

    values: Values
    lengths: dict[str, int]  # of the batch, by whatever has such an axis
    initial: NDArray[np.float64] | None  # (paths or 1, n_states)
    t: int


def simulate(
    description: Description,
    request: SimulationRequest,
    steps: int | Data,
    rng: Seed,
    inputs: Inputs | None,
    dtype: DTypeLike | None,
    queue: cl.CommandQueue | None,
) -> tuple[Floats, NDArray[Any] | None]:
    """Draw the paths that `Model.simulate` is asked for, and return their states and observations.

    Both have a leading axis if anything makes a batch.
    """
    real, engine, (values, lengths, initial, t) = as_real(dtype), engine_for(rng), request
    future = read_future(description, steps, inputs, real, True, Origin(t))
    require_one_length(lengths := lengths | future.lengths)
    n, parents = next(iter(lengths.values()), 1), NO_PARENTS
    with Call(queue=queue, generator_queue=engine.queue) as call:
        propagator = Propagator(description, real, call.queue)
        if initial is not None:
            columns = np.zeros((propagator.columns, pitch_for(n)), real)
            columns[: description.n_states, :n] = cast_checked(initial, real, "The initial state").T
            parents = Parents(Particles(call.upload(columns), pitch_for(n), len(columns)))
        # With the key itself, a filter of the same seed would have the path among its particles.
        key = hash_of("simulate", engine.new_key()) & WORD
        states, drawn = draw_paths(call, propagator, values, key, t, future, n, parents)
    require_no_nan(description, states, t, batch=bool(lengths))
    return (states, drawn) if lengths else (states[0], None if drawn is None else drawn[0])


def draw_paths(
    call: Call,
    propagator: Propagator,
    values: Values,
    key: int,
    t: int,
    future: SeriesData,
    n: int,
    parents: Parents,
) -> tuple[Floats, NDArray[Any] | None]:
    """Enqueue the simulation of n paths from time t.

    The returned arrays are filled when `call` ends. The inputs and the values may have a row for
    each path.
    """
    model, dtype, length = propagator.model, propagator.dtype, future.y.shape[1]
    inputs = packed_inputs(future.inputs, future.substeps)
    costs = future.substeps.costs() if future.substeps else np.ones(length)
    layout = data_layout(model.description)
    is_batch = len(inputs) > 1 or any(x.ndim > len(layout[k].shape) for k, x in values.items())
    rows, row_length = (n, 1) if is_batch else (1, n)
    states, states_view = call.host_result((n, length, model.n_states), dtype)
    observations, observations_view, width = None, NULL, model.description.n_observed
    if "observe" in model.snippets:
        observations, observations_view = call.host_result((n, length, width), dtype)
    if not n:
        return states, observations
    unknown = np.full((1, width), np.nan, dtype)
    data = DeviceData.upload(call, unknown, inputs, values, propagator.parameters, rows)
    pair = propagator.allocate(call, n, generations=2)
    # A short row of a GPU's work-items takes about as long as a full one.
    pace, first = LaunchPacer(1e-9 * model.cost * max(n, 16 * rows, 1024), model.cost_is_known), 0
    while first < length:
        count = steps_within(pace.budget, costs[first:])
        work = float(costs[first : first + count].sum())
        pace.start()
        with propagator.explaining_build_errors():
            call.launch(
                propagator.pipeline("models/simulate", Purpose.SIMULATE),
                propagator.grid(row_length, count, work * pace.seconds_each, rows),
                data=data._replace(inputs=data.inputs.skip(first * model.input_size)),
                key=key,
                t=t + first,
                steps=count,
                n=row_length,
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
        reports = call.fetch(data.report, rows * REPORT_WORDS).reshape(rows, -1)
        pace.stop(work)
        row = int(reports[:, 0].astype(bool).argmax())
        path = Member(row, f" in path {row}") if is_batch else ONLY_FILTER
        if error := propagator.reporter.error(reports[row], member=path):
            raise error
        propagator.reporter.warn(reports)
    return states, observations


def require_no_nan(description: Description, states: Floats, t: int, batch: bool = False) -> None:
    """Raise for the earliest NaN in paths that start at time t. In a batch, name its path."""
    if np.isnan(states).any():
        k, row, column = first_true(np.isnan(states).swapaxes(0, 1))
        path = Member(row, f" in path {row}") if batch else ONLY_FILTER
        message = (
            f"{column_names(description)[column]} became NaN at time step {t + k}{path.phrase}. "
            "Check the model for a log or a root of a negative number, a division by zero, or a "
            "use of y."
        )
        raise path.error(ValueError, message, t + k)
