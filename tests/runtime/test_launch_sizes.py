"""How many launches a job takes, and how large each is. Neither shows in the result."""

from unittest import mock

import numpy as np
import pyopencl as cl
import pytest
from numpy.testing import assert_array_equal
from support import SCHEMES, bell, holed

import clresample as clr
from clresample._resampling import chains
from clresample._runtime import plans
from clresample._runtime.commands import Commands
from clresample._runtime.queues import runtime_for
from clresample.random import XORWOW, Generator, Philox, _engine
from clresample.smc._filtering import series
from clresample.smc._models import pace

GENERATORS = {"Philox": lambda: Philox(1), "XORWOW": lambda: XORWOW(1, streams=48)}


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")


@pytest.fixture
def launches(monkeypatch, queue):
    """The name and the number of work-items of each kernel that is enqueued."""
    seen, enqueue = [], cl.enqueue_nd_range_kernel

    def watched(queue, kernel, items, group, **options):
        seen.append((kernel.function_name, items[0]))
        return enqueue(queue, kernel, items, group, **options)

    monkeypatch.setattr(cl, "enqueue_nd_range_kernel", watched)
    monkeypatch.setattr(runtime_for(queue), "runs_in_caller", False)
    return seen


@pytest.fixture
def tighten(monkeypatch, queue):
    """A function that lowers the limits of a launch, until the test ends."""

    def lower():
        monkeypatch.setattr(runtime_for(queue), "plans", {})
        for module in plans, chains:
            monkeypatch.setattr(module, "MOST_WORK", 2**14)
        for module in _engine, chains:
            monkeypatch.setattr(module, "MOST_SERIAL_WORK", 2**6)

    return lower


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_a_small_row_takes_one_launch(layout, launches, scheme):
    clr.resample(bell(1024), scheme)  # PoCL compiles at an empty launch
    launches.clear()
    clr.resample(bell(1024), scheme)
    assert len(launches) == 1


def test_a_small_filter_takes_one_launch(on_gpu, launches):
    clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 256).run(np.zeros(30))
    assert len(launches) == 1


def test_a_slow_model_is_cut_by_its_measured_time(monkeypatch):
    """By this clock a step takes 10 ms for each 1,000 turns, so a launch has room for five."""
    model = clr.smc.Model(
        "", "for (int k = 0; k < n; k++) x[0] += uniform();", "return 0;", {"n": 1}
    )
    pf, now, advance = clr.smc.ParticleFilter(model, 10), [0.0], series.SeriesStepper.advance
    taken = []

    def timed(stepper, last, segment):
        taken.append(segment.steps)
        now[0] += segment.steps * model.parameters["n"] * 0.99e-5
        return advance(stepper, last, segment)

    monkeypatch.setattr(series.SeriesStepper, "advance", timed)
    monkeypatch.setattr(pace, "time", mock.Mock(perf_counter=lambda: now[0]))
    pf.run(np.zeros(100))
    assert taken == [2, 16, 82]
    model.update(n=1000)
    pf.run(np.zeros(22))
    assert taken[3:] == [2, 5, 5, 5, 5]


def test_a_slow_step_is_cut_across_its_particles(launches):
    text = "for (int k = 0; k < 3000; k++) x[0] += normal();"
    clr.smc.ParticleFilter(clr.smc.Model(text, "", "return 0;"), 2**17).step(0)
    assert sum(name == "move" for name, _ in launches) > 1


@pytest.mark.parametrize("name", ["metropolis", "megopolis", "rejection"])
def test_chains_that_do_not_fail_skip_the_redraw(on_gpu, launches, name):
    clr.resample(1 + bell(5000), SCHEMES[name], rng=1)
    assert len(launches) <= 4


def test_xorwow_launches_work_items_by_its_streams_and_not_by_the_size(on_gpu, launches):
    Generator(XORWOW(1, streams=128)).standard_normal(2**16)
    assert [items for _, items in launches] == [
        128,
        4 * 128,
    ]  # to seed, and to draw 4 turns at once


def test_xorwow_uploads_its_jump_table_once():
    XORWOW(1).random_raw(1)
    with mock.patch.object(Commands, "upload", side_effect=AssertionError):
        assert XORWOW(1234).random_raw(1).get()[0] == 624778773


JOBS = {
    "systematic": lambda bits: clr.resample(holed(100_000), rng=bits),
    "batch": lambda bits: clr.resample(holed((300, 200)), "stratified", rng=bits),
    "gamma": lambda bits: Generator(bits).gamma(0.7, size=100_000).get(),
    "raw": lambda bits: np.concatenate([bits.random_raw(n).get() for n in (100_001, 99)]),
    "metropolis": lambda bits: clr.resample(holed(2000), clr.Metropolis(50), rng=bits),
    "megopolis": lambda bits: clr.resample(holed((3, 700)), clr.Megopolis(50), rng=bits),
    "derived steps": lambda bits: clr.resample(holed((3, 700)), "metropolis", rng=bits),
    "rejection": lambda bits: clr.resample(holed(2000), "rejection", rng=bits),
}


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("job", JOBS)
def test_a_long_job_is_cut_into_launches_with_the_same_result(
    layout, launches, tighten, job, generator
):
    whole = JOBS[job](GENERATORS[generator]())
    before = len(launches)
    tighten()
    assert_array_equal(JOBS[job](GENERATORS[generator]()), whole)
    assert len(launches) - before > before


def test_the_longest_chains_stay_within_the_limits(on_gpu, monkeypatch):
    """2^40 reads in all. Nothing runs: the first launch of the chains ends the call."""
    launch = Commands.launch

    def first_walk(call, pipeline, grid, *scratch, **arguments):
        if pipeline.template != "resampling/chains":
            return launch(call, pipeline, grid, *scratch, **arguments)
        plan, steps = call.build(pipeline, grid), arguments["end"] - arguments["begin"]
        share = plan.launches[0].work_items[0] / sum(each.work_items[0] for each in plan.launches)
        raise InterruptedError(share * 2**20 * steps)

    monkeypatch.setattr(Commands, "launch", first_walk)
    with pytest.raises(InterruptedError) as caught:
        clr.resample(np.ones(2**20, np.float32), clr.Metropolis(2**20))
    assert 0 < caught.value.args[0] <= 2**28
