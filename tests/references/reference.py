"""The generators and the schemes in Python's exact integers, to compare the kernels with."""

import functools
import math
from bisect import bisect_right
from itertools import accumulate

import numpy as np

WORD = 2**32 - 1


def philox_blocks(seed, low, high):
    """Philox4x32-10 at the counters with these 64-bit halves, as rows of four words."""
    c = np.broadcast_arrays(low & WORD, low >> 32, high & WORD, high >> 32)
    k0, k1 = seed & WORD, seed >> 32
    for _ in range(10):
        p0, p2 = c[0] * 0xD2511F53, c[2] * 0xCD9E8D57
        c = [p2 >> 32 ^ c[1] ^ k0, p2 & WORD, p0 >> 32 ^ c[3] ^ k1, p0 & WORD]
        k0, k1 = k0 + 0x9E3779B9 & WORD, k1 + 0xBB67AE85 & WORD
    return np.stack(c, axis=1)


def philox(seed, n, first_block=0):
    counters = first_block + np.arange(-(-n // 4)).astype(object)
    halves = (counters % 2**64).astype(np.uint64), (counters >> 64).astype(np.uint64)
    return philox_blocks(seed, *halves).ravel()[:n].astype(np.uint32)


def _xorwow_step(v):
    """On the five words as one number, with v0 lowest."""
    v0, v4 = v & WORD, v >> 128
    t = v0 ^ v0 >> 2
    return v >> 32 | ((v4 ^ v4 << 4 ^ t ^ t << 1) & WORD) << 128


def _apply(images, v):
    return functools.reduce(int.__xor__, (image for k, image in enumerate(images) if v >> k & 1), 0)


@functools.cache
def _xorwow_jump():
    """Where 2^67 steps take each bit."""
    images = [_xorwow_step(1 << k) for k in range(160)]
    for _ in range(67):
        images = [_apply(images, each) for each in images]
    return images


def xorwow(seed, streams, steps):
    """The words of the first streams, a column each."""
    t0 = 1099087573 * (seed & WORD ^ 0xAAD26B49) & WORD
    t1 = 2591861531 * (seed >> 32 ^ 0xF7DCEFDD) & WORD
    seeded = [123456789 + t0, 362436069 ^ t0, 521288629 + t1, 88675123 ^ t1, 5783321 + t0]
    start = sum((each & WORD) << 32 * k for k, each in enumerate(seeded))
    words = np.zeros((steps, streams), np.uint32)
    for stream in range(streams):
        v, start = start, _apply(_xorwow_jump(), start)
        for step in range(steps):
            v = _xorwow_step(v)
            words[step, stream] = (v >> 128) + 6615241 + t0 + t1 + 362437 * (step + 1) & WORD
    return words


def pairs(words):
    return np.ascontiguousarray(words, "<u4").view("<u8").tolist()


def integer_weights(weights):
    """floor(w * 2^(52 - E)), where 2^E is the leading bit of the largest weight."""
    weights = np.asarray(weights, np.float64)
    # Scaling by a power of two is exact, unless the result is far below 1.
    return np.ldexp(weights, 53 - math.frexp(weights.max())[1]).astype(np.int64).tolist()


def owners(weights, points, span):
    """The particle whose share of [0, span) holds each point."""
    sums = list(accumulate(integer_weights(weights)))
    return np.array([bisect_right(sums, p * sums[-1] // span) for p in points], np.int32)


def systematic(weights, size, words):
    sums = list(accumulate(integer_weights(weights)))
    offset = pairs(words[:2])[0] * sums[-1] >> 64
    ends = [(size * each + offset) // sums[-1] for each in sums]
    return np.repeat(np.arange(len(sums), dtype=np.int32), np.diff([0, *ends]))


def stratified(weights, size, words):
    fractions = (words[4 : 4 + size].astype(np.uint64) << np.uint64(32) | words[1]).tolist()
    return owners(weights, [(j << 64) + u for j, u in enumerate(fractions)], size << 64)


def independent(weights, size, words):
    return owners(weights, [u >> 2 for u in pairs(words[: 2 * size])], 2**62)


def exponential_gaps(words):
    """Exponential variates in units of 2^-26, by the float32 operations that define them."""
    single = np.float32
    x = (words >> 1 | 1).astype(np.int32).astype(single)
    whole = x.view(np.int32) - 0x3F3504F3 >> 23
    t = (x.view(np.int32) - (whole << 23)).view(single) - single(1)
    tail = single(-0.07902744)
    for c in 0.12622319, -0.12998183, 0.14214496, -0.16641282, 0.20001045, -0.25000307, 0.3333333:
        tail = t * tail + single(c)
    log = (whole - 31).astype(single) * single(0.693147182) + (t * t * (t * tail - single(0.5)) + t)
    assert np.allclose(log, np.log(x.astype(float) / 2**31), rtol=1e-6, atol=1e-7)
    return ((log * single(-(2**26))).astype(np.int64) + 1).tolist()


def multinomial(weights, size, words):
    """Points on a circle, with exponential gaps, measured from a uniform origin."""
    sums = list(accumulate(exponential_gaps(words[4 : 4 + size])))
    up = 62 - sums[-1].bit_length()
    span = sums[-1] << up
    origin = (pairs(words[:2])[0] * span >> 64) + 1
    return owners(weights, sorted(((s << up) - origin) % span for s in sums), span)
