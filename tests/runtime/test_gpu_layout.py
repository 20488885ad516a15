"""The gpu layout's own paths, with NVIDIA's long tiles, against the cpu layout."""

import random

import numpy as np
import pyopencl as cl
import pytest
from support import to_device

import clresample as clr
from clresample._runtime import parameters, quirks
from clresample._runtime.queues import runtime_for
from clresample._runtime.templates import SCALAR, render

N = 40_009  # over twenty long tiles


@pytest.fixture(scope="module")
def nvidia():
    """A queue on which every row gets NVIDIA's defaults for large ones."""
    queue = cl.CommandQueue(cl.Context([clr.default_queue().device]))
    runtime_for(queue).builder.override = lambda template: parameters.gpu_default(
        "nvidia", parameters.FAMILY_OF.get(template), "large"
    )
    return queue


def rows_of_weights():
    z, i = np.random.default_rng(0).standard_normal(N), np.arange(N)
    rows = [np.ones(N), np.exp(z), np.exp(3 * z), np.exp(12 * z), 0.5 ** (i % 60), i % 3000 == 7]
    rows += [i == k for k in (0, 1919, 1920, N - 1)]  # the ends of the row and of a tile
    rows += [np.where(i == N // 2, 1, small) for small in (1 / N, 2.0**-50)]
    return np.array([*rows, i < 5000, i > N - 5000], np.float32)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
@pytest.mark.slow
def test_long_tiles_with_even_skewed_and_degenerate_weights(nvidia, scheme):
    rows = rows_of_weights()
    for size in N, 1, 777, 5 * N + 3:
        for w in *rows, rows:
            np.testing.assert_array_equal(
                clr.resample(w, scheme, size=size, rng=size, queue=nvidia),
                clr.resample(w, scheme, size=size, rng=size),
            )


@pytest.mark.slow
def test_the_butterfly_takes_turns_in_two_arrays(nvidia):
    rows = rows_of_weights()[[2, 5, 9], :3001] + np.eye(1, 3001, 2999, np.float32)
    for radix in 3001, 64, 16, 7:  # one stage, two, three and five
        np.testing.assert_array_equal(
            clr.resample(rows, clr.Butterfly(radix), rng=1, queue=nvidia),
            clr.resample(rows, clr.Butterfly(radix), rng=1),
        )


@pytest.mark.parametrize("streams", [1, 7, 9, 33, 257, 4097])
@pytest.mark.slow
def test_work_groups_share_any_number_of_xorwow_streams(nvidia, streams):
    def draw(queue):
        rng = clr.random.Generator(clr.random.XORWOW(1, streams=streams, queue=queue))
        return np.concatenate([rng.gamma(1.5, size=size).get() for size in (N, 5, 3000)])

    np.testing.assert_array_equal(draw(nvidia), draw(clr.default_queue()))


@pytest.mark.slow
def test_more_rejects_than_a_work_group_can_note(nvidia):
    """Half of all proposals for this range are rejected."""
    ours, expected = (
        clr.random.default_rng(1, queue=queue).integers(-(2**20), 2**63, 2**17).get()
        for queue in (nvidia, clr.default_queue())
    )
    np.testing.assert_array_equal(ours, expected)


def test_fraction_is_exact(queue):
    rng, halves = random.Random(0), (0, 1, 2, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 2, 2**32 - 1)
    numbers = [high << 32 | low for high in halves for low in halves]
    pairs = [(a, b) for a in numbers for b in numbers if a < b]
    for b in (rng.getrandbits(rng.randint(1, 64)) or 1 for _ in range(5000)):
        pairs += [(rng.randrange(b), b), (b - 1, b)]
    source = render("primitives/uint128", SCALAR, runtime_for(queue).builder.target).text
    source += """kernel void divide(global ulong *p)
    { p += 2 * get_global_id(0); p[0] = fraction(p[0], p[1]); }"""
    kernel = quirks.build(queue.context, queue.device, source, ["divide"], True)["divide"]
    given = to_device(np.array(pairs, np.uint64))
    kernel(queue, (len(pairs),), None, given.data)
    assert given.get()[:, 0].tolist() == [(a << 64) // b for a, b in pairs]
