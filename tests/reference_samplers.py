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


def first_key(seed):
    """That of the first model or array of counts that a new Philox generator serves."""
    digest = hashlib.blake2b(f"key philox {seed} 0 1".encode(), digest_size=16).digest()
    return int.from_bytes(digest[:8], "little")


def counts(seed, size, p=None, high=0):
    """Poisson counts of mean `size`, or binomial ones, by inversion, PTRS and BTRS."""
    law = stats.poisson(size) if p is None else stats.binom(size, p)
    mean, found = size * (p or 1), np.full(len(size), -1)
    b = (0.931 if p is None else 1.15) + 2.53 * law.std()
    with np.errstate(all="ignore"):
        if p is None:
            a, shift, height = -0.059 + 0.02483 * b, 0.43, 1.1239 + 1.1328 / (b - 3.4)
        else:
            a, shift = -0.0873 + 0.0248 * b + 0.01 * p, 0.5
            height = (2.83 + 5.1 / b) * law.std() * law.pmf(np.floor((size + 1) * p))
        for attempt in range(20):
            counters = np.arange(len(size), dtype=np.uint64) + np.uint64(high)
            words = reference.philox_blocks(first_key(seed), np.uint64(attempt), counters) >> 1
            u, v = (words[:, ::2] / 2**31 + (words[:, 1::2] + 0.5) / 2**62).T
            edge = 0.5 - abs(u - 0.5)
            k = np.floor((2 * a / edge + b) * (u - 0.5) + mean + shift)
            k[v * height / (a / edge**2 + b) > law.pmf(k)] = -1
            inverted = np.where(u >= law.sf(0), 0, law.ppf(u + law.pmf(0)))
            found = np.where(found < 0, np.where(mean < 16, inverted, k), found)
    return found.astype(np.int64)
