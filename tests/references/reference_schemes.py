"""The other schemes in NumPy, from the same random words as the kernels take.

They work in float64, which could differ from exact integers about once in 10^5 of the large cases.
"""

import hashlib
import math

import numpy as np
import reference

from clresample._resampling.radices import default_radices


def blocks(seed, counters, high=0):
    """The Philox blocks at these counters, as rows of four uint64 words."""
    return reference.philox_blocks(seed, np.asarray(counters, np.uint64), np.uint64(high))


def unit(low, high):
    return (high * 2.0**32 + low) / 2.0**64


def retry_keys(source, seed, streams, offset):
    text = f"retry {source} {seed} {streams} {offset}".encode()
    return reference.pairs(np.frombuffer(hashlib.blake2b(text, digest_size=16).digest(), "<u4"))


def draw(w, u):
    sums = np.cumsum(w, dtype=float)
    return np.searchsorted(sums, u * sums[-1], side="right")


def expected_offspring(w):
    q = reference.integer_weights(w)
    total = sum(q)
    whole, rest = zip(*(divmod(len(w) * each, total) for each in q), strict=True)
    return np.array(whole), np.array([each / total for each in rest])


def residual(w, seed):
    whole, fractions = expected_offspring(w)
    rest = reference.multinomial(
        fractions, len(w) - whole.sum(), reference.philox(seed, len(w) + 8)
    )
    return np.append(np.repeat(np.arange(len(w)), whole), rest)


def ssp(w, seed):
    counts, fractions = expected_offspring(w)
    bouts = -(-len(w) // 512)
    words = reference.philox(seed, 4 * (6 + bouts) + len(w)).astype(float)

    def duel(left, right, u):
        a, b = fractions[left], fractions[right] if right is not None else 0
        full = a + b >= 1 + 1e-9  # the last two fractions fall just short of 1
        left_carries = u * (2 - a - b) < 1 - a if full else u * (a + b) < a or right is None
        carrier, other = (left, right) if left_carries else (right, left)
        fractions[carrier] = a + b - full
        if full:
            counts[other] += 1
        return carrier

    survivors = []
    for first in range(0, len(w), 512):
        players, own = (
            list(range(first, min(first + 512, len(w)))),
            iter(words[12 + 4 * bouts + first :]),
        )
        for shared in words[: math.ceil(math.log2(len(players)))]:
            pairs = zip(players[::2], [*players[1::2], None], strict=False)
            players = [duel(left, right, unit(shared, next(own))) for left, right in pairs]
        survivors += players
    for apart in 2 ** np.arange(math.ceil(math.log2(bouts))):
        for i in range(0, bouts - apart, 2 * apart):
            u = unit(*words[4 * (3 + i + apart) :][:2])
            survivors[i] = duel(survivors[i], survivors[i + apart], u)
    counts[survivors[0]] += round(fractions[survivors[0]])
    return np.repeat(np.arange(len(w)), counts)


def killing(w, seed):
    n = len(w)
    u = unit(*reference.philox(seed, 4 * n + 4).reshape(-1, 2).T)
    stays = u[n + n % 2 :][:n] * float(w.max()) < w
    return np.where(stays, np.arange(n), draw(w, u[:n]))


def shuffled(w, seed):
    n, words = len(w), reference.philox(seed, 12)
    low_bits = ((n - 1).bit_length() + 1) // 2
    mask, highs = (1 << low_bits) - 1, (n - 1 >> low_bits) + 1

    def scramble(x):
        x = x * np.uint32(0x9E3779B1)
        return (x ^ x >> 15) * np.uint32(0x85EBCA6B) >> 16

    order, walking = np.arange(n, dtype=np.uint32), np.ones(n, bool)
    while walking.any():
        low, high = order & mask, order >> low_bits
        for first, second in words[:8].reshape(4, 2):
            high = (high + (scramble(low + first) * highs >> 16)) % highs
            low = low + scramble(high + second) & mask
        order = np.where(walking, high << low_bits | low, order)
        walking = order >= n
    return order[reference.systematic(w[order], n, words[8:])]


class PhiloxChains:
    """A stream for each output."""

    def __init__(self, seed, n):
        self.seed, self.places = seed, np.arange(n, dtype=np.uint64) << 20
        self.keys, self.groups = retry_keys("philox", seed, 64, 0), [np.arange(n)]

    def take(self, outputs):
        self.places[outputs] += 1
        return blocks(self.seed, self.places[outputs] - 1)


class XorwowChains:
    """Outputs take turns on the streams."""

    def __init__(self, seed, n, streams):
        self.words = reference.xorwow(seed, streams, 4000).astype(np.uint64).reshape(-1, 4, streams)
        self.places, self.keys = np.zeros(streams, int), retry_keys("xorwow", seed, streams, 0)
        self.groups = np.split(np.arange(n), range(streams, n, streams))

    def take(self, outputs):
        columns = outputs % len(self.places)
        self.places[columns] += 1
        return self.words[self.places[columns] - 1, :, columns]


def _finish(w, found, failed, chains):
    key, nonce = chains.keys
    u = unit(*blocks(key, np.arange(-(-len(w) // 2)), nonce).reshape(-1, 2).T)
    return np.where(failed, draw(w, u[: len(w)]), found)


def _splitmix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def metropolis(w, chains, shared_offsets=False):
    n, at = len(w), np.arange(len(w))
    steps = math.ceil(math.log(0.01) / math.log(1 - w.mean(dtype=float) / w.max()))
    for i in chains.groups:
        for step in range(steps):
            if step % (8 if shared_offsets else 2) == 0:
                words = chains.take(i)
            if shared_offsets:
                seed = (chains.keys[0] ^ chains.keys[1]) + step * 0x9E3779B97F4A7C15
                offset, rest = divmod(_splitmix(seed % 2**64) * n, 2**64)
                own = words[:, step % 8 // 2] >> step % 2 * 16 & 0xFFFF
                k, u = (i + offset) % n, own << 15 | rest >> 49
            else:
                product = words[:, step % 2 * 2 + 1] * n + (words[:, step % 2 * 2] * n >> 32)
                k, u = (product >> 32).astype(int), product % 2**32 >> 1
            at[i] = np.where(u.astype("f4") * np.float32(2**-31) * w[at[i]] < w[k], k, at[i])
    return _finish(w, at, w[at] == 0, chains)


def rejection(w, chains, bound=None):
    n, found = len(w), np.full(len(w), -1)
    for i in chains.groups:
        for tries in range(0, 64, 2):
            i = i[found[i] < 0]
            for m, (low, high) in enumerate(chains.take(i).reshape(-1, 2, 2).transpose(1, 2, 0)):
                k, u = (
                    (high * n + (low * n >> 32) >> 32).astype(int),
                    (low + (high << 32)) * n / 2.0**64,
                )
                if tries + m == 0:
                    k, u = i, unit(low, high)
                found[i] = np.where(
                    (found[i] < 0) & (u * (bound or float(w.max())) < w[k]), k, found[i]
                )
    return _finish(w, found, found < 0, chains)


def butterfly(w, seed, local="multinomial", radices=None, stages=None):
    n, radices = len(w), radices or default_radices(len(w))
    level, ancestors, stride, taken = w.astype(float), np.arange(n), 1, 0
    for radix in radices[:stages]:
        sums = np.pad(level, (0, -len(level) % radix)).reshape(-1, radix).cumsum(axis=1)
        quarter = -(-radix // 4)
        each = {"multinomial": quarter, "stratified": quarter + 1, "systematic": 1}[local]
        words = blocks(seed, taken + np.arange(1 + len(sums) * stride * each))
        block, member, column = np.indices((len(sums), radix, stride)).reshape(3, -1)
        group = 1 + (block * stride + column) * each
        common = words[group + each - 1].T
        if local == "systematic":
            u = unit(*common[:2])
        else:
            u = unit(words[0, 1], words[group + member % quarter, member // quarter])
        if local != "multinomial":
            turn = np.floor(unit(*common[2:]) * radix) * (math.prod(radices) != n)
            u = ((member + turn) % radix + u) / radix
        points = (u * sums[block, -1]).reshape(len(sums), -1)
        picks = np.concatenate(
            [np.searchsorted(s, p, "right") for s, p in zip(sums, points, strict=True)]
        )
        picks = np.where(sums[block, -1] > 0, picks, member)
        ancestors = np.resize(ancestors, len(block))[(block * radix + picks) * stride + column]
        level, stride, taken = sums[:, -1], stride * radix, taken + len(words)
    return ancestors[:n]


def in_blocks(w, seed, size):
    u = unit(*blocks(seed, np.arange(len(w)))[:, :2].T)
    parts = [(k, w[k : k + size], u[k : k + size]) for k in range(0, len(w), size)]
    return np.concatenate([k + (draw(v, p) if v.any() else np.arange(len(v))) for k, v, p in parts])


def augmented(w, seed, matrices, threshold):
    n, ancestors, w = len(w), np.arange(len(w)), w.astype(float)
    for stage, matrix in enumerate(matrices):
        if w.sum() ** 2 >= threshold * n * (w**2).sum():
            break
        u = unit(*blocks(seed, stage * n + np.arange(n))[:, :2].T)
        picks = [draw(row, u[i]) if row.any() else i for i, row in enumerate(matrix * w)]
        ancestors, w = ancestors[picks], matrix @ w
    return ancestors
