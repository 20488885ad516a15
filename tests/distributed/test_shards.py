"""The distributed arithmetic without MPI: populations past 2^31, and many ranks in one process."""

from itertools import accumulate
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal
from support import holed

import clresample as clr
from clresample._checks.ranks import on_ranks
from clresample._primitives.weights import read_weights
from clresample._runtime.call import Call
from clresample.distributed._offspring import _Points, cumulative_offspring
from clresample.distributed._routes import Routes
from clresample.distributed._shard import Shard
from clresample.random._philox import PhiloxEngine

N = 1500


class Middle:
    """The second of four ranks. The third fills the slots that it does not."""

    rank, size = 1, 4

    def exchange(self, rows, counts):
        self.sent = rows
        return np.array([[5, self.unfilled]], np.int32), np.array([0, 0, 1, 0])


@pytest.mark.parametrize("scheme", ["systematic", "stratified"])
@pytest.mark.parametrize("first", [2**31 - 700, 2**32 - 700, 2**39 + 1])
def test_a_shard_far_into_a_huge_population(scheme, first, layout):
    w, size, group = holed(N), 2 * first, Middle()
    whole = reference.integer_weights(w)
    mean = sum(whole) // N
    totals = [(first - 450) * mean, sum(whole), 0, (first - N + 450) * mean]
    bounds = [0, first, first + N, first + 2 * N, size]
    sums, total = list(accumulate(whole, initial=totals[0])), sum(totals)
    lead = reference.philox(7, 4)
    if scheme == "systematic":
        expected = [(size * c + (reference.pairs(lead)[0] * total >> 64)) // total for c in sums]
    else:
        expected = []
        for c in sums:
            stratum, fraction = divmod((size * c << 64) // total, 2**64)
            word = reference.philox(7, 4, 1 + stratum // 4)[stratum % 4]
            expected.append(stratum + ((int(word) << 32 | int(lead[1])) < fraction))
    with Call(w) as call:
        shard = Shard(call, read_weights(call, w, False).rows, scheme)
        assert shard.total() == sum(whole)
        ends, zero = cumulative_offspring(group, shard, totals, bounds, PhiloxEngine(7))
        assert call.fetch(ends, N + 1).tolist() == expected
        # Its offspring begin before its own slots, and end among them.
        group.unfilled = first + N - expected[-1]
        assert 0 < group.unfilled < N
        routes, ancestors = Routes(call, group, bounds, N), call.result((N,), np.dtype("i8"))
        routes.from_offspring(ends, zero).write_ancestors(ancestors[1])
    owners = first + np.searchsorted(expected, first + np.arange(N), "right") - 1
    assert_array_equal(ancestors[0], np.where(owners < first + N, owners, first + N + 5))
    assert group.sent[:, 1].sum() == first - expected[0]


@pytest.mark.parametrize("far, drop", [(2**11, 0), (2**15, 2)])
def test_sorted_points_far_into_a_huge_population(far, drop, layout):
    """Ranks of 2^20 slots lie on either side, and pretend that their gaps are average."""
    lengths, first = [2**20] * far + [3, N] + [2**20] * far, 2**20 * far + 3
    words = reference.philox(7, N + 3, 1 + first // 4)[3:]
    gaps = [(gap - 1 >> drop) + 1 for gap in reference.exponential_gaps(words)]
    sums = [sum(gaps) if length == N else length << 26 - drop for length in lengths]
    group = SimpleNamespace(rank=far + 1, allgather=lambda own: sums if own == sum(gaps) else None)
    with Call() as call:
        points = _Points(call, group, [0, *accumulate(lengths)], PhiloxEngine(7))
        at = (sum(sums[: far + 1]) + np.cumsum(gaps)) * (points.span // sum(sums))
        positions = np.concatenate([at, at[:-1] + 1])  # on each point, and just past it
        lap = points.span
        ends = points.count_below(
            call.upload(positions), 2 * N - 1, lap, lap + int(at[0]), lap + int(at[-1])
        )
        found = call.fetch(ends, 2 * N - 1)
    assert_array_equal(found, sum(lengths) + first + np.searchsorted(at, positions))


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
def test_nine_uneven_ranks(scheme):
    w = holed(N) ** 8
    shards = np.split(np.arange(N), [0, 1, 1, 90, 700, 701, 1400, N])

    def run(comm):
        own = shards[comm.rank]
        drawn = clr.distributed.resample(w[own], comm, scheme, rng=4)
        return clr.distributed.redistribute(-own, drawn, comm)

    assert_array_equal(-np.concatenate(on_ranks(9, run)), clr.resample(w, scheme, rng=4))


def test_replay_on_seven_ranks():
    model = clr.smc.StochasticVolatility(sigma=1.0, statistics=True)
    y = model.simulate(40, 1)[1]

    def run(comm):
        return (
            clr.distributed.ParticleFilter(model, 1000, comm, threshold=0.9, rng=1, replay=True)
            .run(y)
            .particles
        )

    expected = clr.smc.ParticleFilter(model, 1000, threshold=0.9, rng=1).run(y).particles
    assert_array_equal(np.concatenate(on_ranks(7, run)), expected)
