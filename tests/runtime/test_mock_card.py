"""The launches, waits and transfers of real jobs, by the real host code on a mock card.

No kernel is built or run. A launch only advances a clock, by a guess at its time.
"""

import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyopencl as cl
import pytest
from support import from_bench

import clresample as clr
from clresample._runtime import commands, quirks
from clresample._runtime.commands import Commands
from clresample._runtime.hardware import NVIDIA
from clresample._runtime.queues import runtimes
from clresample.smc._filtering.local import LocalStepper
from clresample.smc._filtering.series import SeriesStepper
from clresample.smc._models import pace

london = from_bench("london")
STEPS = 731
DATA = np.r_[np.nan, np.full(STEPS - 1, 90.0)], london.inputs_for(STEPS)
PARTICLE_SECONDS, ROUND_SECONDS = 1e-7, 3e-5  # a step on one unit, and the least for any step


class Card:
    """Stands in for the driver, and counts what the host asks of it."""

    def __init__(self, monkeypatch, units, gigabytes):
        self.counts, self.segments, self.group_sizes, self.now = Counter(), [], set(), 0.0
        self.queue = cl.CommandQueue(cl.Context([clr.default_queue().device]))
        traits = {
            "type": cl.device_type.GPU,
            "vendor_id": NVIDIA,
            "max_compute_units": units,
            "global_mem_size": gigabytes * 2**30,
            "max_mem_alloc_size": gigabytes * 2**28,
            "max_work_group_size": 1024,
            "local_mem_size": 48 * 1024,
            "extensions": "cl_khr_fp64 cl_nv_compiler_options cl_nv_device_attribute_query",
            "compute_capability_major_nv": 9,
            "compute_capability_minor_nv": 0,
            "registers_per_block_nv": 2**16,
        }
        for name, value in traits.items():
            monkeypatch.setattr(cl.Device, name, value)
        info = cl.kernel_work_group_info  # NVIDIA's driver reports 256 for any kernel
        kernel = SimpleNamespace(get_work_group_info=lambda x, _: 256 * (x == info.WORK_GROUP_SIZE))
        monkeypatch.setattr(
            quirks, "build", lambda _c, _d, _s, names, *_: dict.fromkeys(names, kernel)
        )
        monkeypatch.setattr(cl, "enqueue_nd_range_kernel", self._launch)
        monkeypatch.setattr(commands, "set_bytes", lambda *_: None)
        monkeypatch.setattr(commands, "set_buffers", lambda *_: None)
        monkeypatch.setattr(commands, "_write", lambda *_, **__: self._event("transfers"))
        monkeypatch.setattr(commands, "_read", self._read)
        # A buffer has its full size for the pool, but takes no memory.
        monkeypatch.setattr("clresample._runtime.pool.PooledBuffer", self._buffer)
        monkeypatch.setattr(Commands, "upload", self._counting(Commands.upload))
        monkeypatch.setattr(pace, "time", SimpleNamespace(perf_counter=lambda: self.now))
        for kind in LocalStepper, SeriesStepper:
            monkeypatch.setattr(kind, "advance", self._timed(kind.advance, units))

    def _event(self, kind):
        self.counts[kind] += 1
        return SimpleNamespace(wait=lambda: self.counts.update(["waits"]))

    def _launch(self, _queue, _kernel, _items, group, **_):
        self.group_sizes.add(group[0])
        return self._event("launches")

    def _read(self, _queue, _buffer, array, *_, **__):
        array.fill(0)
        return self._event("transfers")

    def _buffer(self, _context, _flags, size):
        self.counts["bytes"] += size
        return SimpleNamespace(owner=None)

    def _counting(self, upload):
        return lambda *arguments: (self._event("transfers"), upload(*arguments))[1]

    def _timed(self, advance, units):
        def timed(stepper, last, segment):
            output = advance(stepper, last, segment)
            totals = output.records["total"]
            (totals["low"] if totals.dtype.names else totals)[:] = 2**52
            output.records["maximum"] = 2**31 - 2**23 + 1  # the ordinal of a log-weight of 0
            work = segment.filters * stepper.settings.n * PARTICLE_SECONDS / units
            self.now += segment.steps * max(work, ROUND_SECONDS)
            self.segments.append((type(stepper), segment.filters))
            return output

        return timed

    def restart(self, *_):
        """Forget what has been counted."""
        self.counts.clear()
        self.segments.clear()
        self.now = 0.0

    def filter(self, n, model=london.MODEL):
        return clr.smc.ParticleFilter(model, n, threshold=1, rng=1, queue=self.queue)


@pytest.fixture
def card(monkeypatch):
    made = []
    yield (
        lambda units=132, gigabytes=80: made.append(Card(monkeypatch, units, gigabytes)) or made[-1]
    )
    for each in made:
        runtimes.pop(each.queue, None)


def second_iteration(card, searches, n=5000):
    progress = lambda done, _: done == 1 and card.restart()  # noqa: E731
    london.search(card.filter(n), *DATA, searches, iterations=2, progress=progress)
    return card.counts


@pytest.mark.parametrize("units, gigabytes", [(132, 80), (46, 8)])
def test_the_waits_of_a_hundred_searches_follow_the_pace(card, units, gigabytes):
    mock = card(units, gigabytes)
    counts = second_iteration(mock, 100)
    assert set(mock.segments) == {(LocalStepper, 100)}
    assert counts["launches"] <= 5 * STEPS
    # The last step, which has moments, takes a wait of its own.
    assert counts["waits"] <= math.ceil(mock.now / pace.LAUNCH_SECONDS) + 2 < 20
    assert counts["transfers"] <= 5 * counts["waits"] + 1
    assert counts["bytes"] < 2**26  # all but one generation comes from the pool


def test_600_small_searches_take_a_launch_for_each_wait(card):
    mock = card()
    counts = second_iteration(mock, 600, n=100)
    assert set(mock.segments) == {(SeriesStepper, 600)}
    # The one further wait is for the last particles, which the Fit keeps.
    assert (
        counts["launches"] == counts["waits"] - 1 <= math.ceil(mock.now / pace.LAUNCH_SECONDS) + 4
    )
    assert counts["transfers"] <= 2 * counts["waits"] + 1


def test_600_searches_fill_the_card_in_one_group(card):
    mock = card()
    counts = second_iteration(mock, 600)
    assert set(mock.segments) == {(LocalStepper, 600)}
    assert counts["launches"] <= 5 * STEPS
    assert counts["waits"] <= math.ceil(mock.now / pace.LAUNCH_SECONDS) + 4


def test_a_batch_is_cut_evenly_by_memory_and_then_gets_its_stepper(card):
    mock = card(gigabytes=4)
    london.search(mock.filter(5000), DATA[0][:3], london.inputs_for(3), 600)
    assert set(mock.segments) == {(LocalStepper, 300)}


def ten_draws(card, n):
    progress = lambda done, _: done == 3 and card.restart()  # noqa: E731
    with pytest.warns(UserWarning, match="not mixed"):
        london.sample(card.filter(n), *DATA, 13, progress=progress)
    return card.counts


def test_a_draw_of_four_chains_takes_one_wide_launch(card):
    mock = card()
    assert ten_draws(mock, 500) == {"launches": 10, "waits": 10, "transfers": 30}
    assert mock.group_sizes == {512}


def test_chains_that_would_fill_their_multiprocessors_are_spread_over_the_card(card):
    counts = ten_draws(card(), 1000)
    assert (counts["launches"], counts["waits"]) == (10 * 2 * STEPS, 10)


def test_the_host_reads_16_bytes_for_each_step_of_a_batch(card, monkeypatch):
    mock, sizes = card(), []
    monkeypatch.setattr(
        commands, "_read", lambda *x, **_: sizes.append(x[2].nbytes) or mock._read(*x)
    )
    mock.filter(256, clr.smc.StochasticVolatility()).log_likelihood(np.zeros(500), size=1000)
    assert 16 <= sum(sizes) / 500_000 < 17


@pytest.mark.parametrize(
    "n, filters, size", [(256, 4, 256), (256, 600, 64), (64, 4, 64), (1000, 600, 128)]
)
def test_only_few_filters_get_wide_work_groups(card, n, filters, size):
    mock = card()
    mock.filter(n, clr.smc.StochasticVolatility()).log_likelihood(np.zeros(9), size=filters)
    assert mock.group_sizes == {size}


def test_a_batch_of_small_filters_takes_the_launches_of_one(card):
    mock = card()
    pf = clr.smc.ParticleFilter(london.MODEL, 100, "residual", rng=1, queue=mock.queue)
    pf.log_likelihood(DATA[0][:100], size=10_000, inputs=london.inputs_for(100))
    assert mock.counts["launches"] == 300
