"""The samplers in NumPy's float64, from the same random words as the kernels take."""

import hashlib

import numpy as np
import reference
from reference_schemes import blocks, retry_keys
from scipy import stats


class Units:
    """A generator's words, a unit at a time, and where each unit's results go."""

    def __init__(self, source, seed, width):
        self.source, self.seed, self.width, self.offset = source, seed, width, 0

    def take(self, n, results, count):
        """The words of each output's unit, and the number of its result."""
        self.keys = retry_keys(self.source, self.seed, self.width, self.offset)
        turns, start = -(-n // (results * self.width)), self.offset
        self.offset += turns * self.width * count
        if self.source == "philox":
            words = reference.philox(self.seed, self.offset)[start:].reshape(turns, -1, count)
        else:
            steps = reference.xorwow(self.seed, self.width, self.offset // self.width)
            words = steps[start // self.width :].reshape(turns, count, -1).transpose(0, 2, 1)
        line, column = np.divmod(np.arange(n), self.width)
        return words[line // results, column].astype(np.uint64), line % results

    def accept(self, n, results, count, propose):
        """`propose` gives values and whether each is accepted."""
        values, settled = propose(*self.take(n, results, count))
        key, nonce = self.keys
        while not settled.all():
            words = np.hstack([blocks(key, np.arange(n), nonce + k) for k in range(count // 4)])
            again, accepted = propose(words, np.zeros(n, int))
            values = np.where(settled, values, again)
            settled, nonce = settled | accepted, nonce + count // 4
        return values


def own(numbers, k):
    return numbers[np.arange(len(k)), k]


def joined(words):
    return words[:, ::2] | words[:, 1::2] << 32


def exponential(x, bits=32):
    return -np.log((x >> 1 | 1) / 2.0**31 if bits == 32 else (x >> 11 | 1) / 2.0**53)


def normal(for_radius, for_angle, k, bits=32):
    if bits == 32:
        angle = (for_angle >> 2 << 2 | 2).astype(np.uint32).view(np.int32) * np.pi / 2**33
    else:
        angle = ((for_angle >> 12) / 2.0**52 - 0.5) * np.pi / 2
    wave = np.where((for_angle >> 1 & 1) == k, np.sin(angle), np.cos(angle))
    return np.sqrt(2 * exponential(for_radius, bits)) * np.where(for_angle & 1, -wave, wave)


def propose_loggamma(shape, words, k):
    bits = 8 * words.shape[1]
    numbers = words if bits == 32 else joined(words)
    x = normal(numbers[:, 0], numbers[:, 1], k, bits)
    d = shape + (shape < 1) - 1 / 3
    v = np.maximum(1 + x / np.sqrt(9 * d), 1e-100) ** 3
    excess = x**2 / 2 + d - d * v + d * np.log(v) + exponential(own(numbers, k + 2), bits)
    return np.log(d * v) - (shape < 1) * excess / shape, excess > 0


def loggamma(units, n, shape, count=4):
    return units.accept(n, 2, count, lambda words, k: propose_loggamma(shape, words, k))


def gamma(units, n, shape, scale, count=4):
    return scale * np.exp(loggamma(units, n, shape, count))


def beta(units, n, a, b):
    def propose(words, k):
        (x, first), (y, second) = propose_loggamma(a, words, k), propose_loggamma(b, words, k + 1)
        return np.exp(x - np.logaddexp(x, y)), first & second

    return units.accept(n, 1, 4, propose)


def dirichlet(units, n, alpha):
    x = gamma(units, n // 3 * 3, np.tile(alpha, n // 3), 1).reshape(-1, 3)
    return x / x.sum(axis=1, keepdims=True)


def random(units, n):
    return (own(*units.take(n, 4, 4)) >> 8) / 2**24


def standard_exponential(units, n):
    return exponential(own(*units.take(n, 4, 4)))


def sorted_uniform(units, n):
    sums = np.cumsum(np.append(standard_exponential(units, n), standard_exponential(units, 1)))
    return sums[:-1] / sums[-1]


def shifted_normal(units, n, loc, scale):
    words, k = units.take(n, 4, 4)
    return loc + scale * normal(own(words, k & 2), own(words, k | 1), k % 2)


def integers(units, n, low, high):
    def propose(words, k):
        products = own(joined(words), k).astype(object) * (high - low)
        return low + (products >> 64), (products % 2**64 >= 2**64 % (high - low)).astype(bool)

    return units.accept(n, 2, 4, propose).astype(np.int64)


def hashed(text):
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest()[:8], "little")


def first_key(seed):
    """That of the first filter or array of counts that a new Philox generator serves."""
    return hashed(f"key philox {seed} 0 1")


def simulation_key(seed):
    return hashed(f"simulate {first_key(seed)}")


def numbered_words(key, n, label=0, high=0):
    """A word for each of n elements. Four neighbours share a block."""
    lows = np.arange(-(-n // 4), dtype=np.uint64) + np.uint64(label)
    return reference.philox_blocks(key, lows, np.uint64(high)).ravel()[:n]


def label_of(site, phase):
    """That of a model's draws. The phase is the substep, 4095 at time 0 and 4096 in `observe`."""
    return site << 53 | phase << 40


def counts(seed, size, p=None, label=0, high=0, key_of=first_key):
    """Poisson counts of mean `size`, or binomial ones: the quantiles of 64-bit uniforms."""
    law, key = stats.poisson(size) if p is None else stats.binom(size, p), key_of(seed)
    first, second = (numbered_words(key + k, len(size), label, high) for k in (0, 1))
    lower = first >= 2**31
    tail = (np.where(lower, 2**32 - 1 - first, first) + second / 2**32) / 2**32
    return np.maximum(np.where(lower, law.ppf(tail), law.isf(tail)), 0).astype(np.int64)
