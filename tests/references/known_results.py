"""The result of each case of `clresample check`, from the references alone.

Run this file to write the digests anew, after adding a case or changing how a seed maps to results.
"""

import functools
import json

import numpy as np
import reference
import reference_samplers as samplers
import reference_schemes as schemes
from reference_filters import walk
from scipy import special
from support import block_means, first_even_enough, permuted

from clresample._checks import digests
from clresample._checks.cases import (
    COUNTS,
    LARGE,
    LEVELS,
    SAMPLERS,
    SEED,
    SMALL,
    ancestors,
    log_weights,
    ring,
    weights,
)


def each_scheme(w):
    n = len(w)
    words = reference.philox(SEED, 2 * n + 4)
    yield "systematic", reference.systematic(w, n, words)
    yield "stratified", reference.stratified(w, n, words)
    yield "multinomial", reference.multinomial(w, n, words)
    yield "independent multinomial", reference.independent(w, n, words)
    yield "shuffled systematic", schemes.shuffled(w, SEED)
    for name in "residual", "ssp", "killing", "butterfly":
        yield name, getattr(schemes, name)(w, SEED)
    for local in "stratified", "systematic":
        yield f"{local} butterfly", schemes.butterfly(w, SEED, local)
    yield "metropolis", schemes.metropolis(w, schemes.PhiloxChains(SEED, n))
    yield "megopolis", schemes.metropolis(w, schemes.PhiloxChains(SEED, n), shared_offsets=True)
    yield "rejection", schemes.rejection(w, schemes.PhiloxChains(SEED, n))
    yield "bounded rejection", schemes.rejection(w, schemes.PhiloxChains(SEED, n), 8.0)


def resampling():
    w, words = weights(SMALL), reference.philox(SEED, 2 * SMALL)
    yield from each_scheme(w)
    yield from ((f"{name}, large", found) for name, found in each_scheme(weights(LARGE)))
    yield (
        "stratified, XORWOW",
        reference.stratified(w, SMALL, reference.xorwow(SEED, 48, 40).ravel()),
    )
    for name in "metropolis", "rejection":
        yield f"{name}, XORWOW", getattr(schemes, name)(w, schemes.XorwowChains(SEED, SMALL, 48))
    for dtype in "float32", "float64":
        linear = np.exp(log_weights(SMALL, dtype).astype(float))
        yield f"systematic, {dtype} logs", reference.systematic(linear, SMALL, words)
    yield "systematic, float64", reference.systematic(w, SMALL, words)
    rows = enumerate(weights(900).reshape(9, -1))
    yield "systematic, batch", [reference.systematic(row, 100, words[4 * k :]) for k, row in rows]
    yield "systematic, strided", reference.systematic(w[::-1], SMALL, words)
    yield "categorical", reference.independent(w, SMALL, words)
    yield "adaptive systematic", reference.systematic(w, SMALL, words)
    stages = first_even_enough(w, 4 ** np.arange(7), 0.8)[0]
    yield "adaptive butterfly", schemes.butterfly(w, SEED, radices=(4,) * 5 + (2,), stages=stages)
    yield "adaptive weights", block_means(w, 4**stages)
    size = 2 ** first_even_enough(w, 2 ** np.arange(12), 0.8)[0]
    yield "adaptive blocks", schemes.in_blocks(w, SEED, size)
    yield "adaptive augmented", schemes.augmented(weights(300), SEED, [ring(300)] * 4, 0.8)


def weighted_quantiles(x, w):
    order = np.argsort(x)
    return x[order][np.searchsorted(np.cumsum(w[order]), np.multiply(LEVELS, w.sum()))]


def primitives():
    w, a = weights(SMALL, "float64"), ancestors(SMALL)
    yield "cumsum, int32", np.stack([np.cumsum(a), 0 * a], axis=1)
    yield from ((f"cumsum, {dtype}", np.cumsum(w)) for dtype in ("float32", "float64"))
    yield "adjacent_difference", np.diff(a, prepend=0)
    yield "logsumexp", special.logsumexp(log_weights(SMALL).astype(float))
    yield "ess", w.sum() ** 2 / (w**2).sum()
    yield "normalize", w / w.sum()
    yield "quantile", weighted_quantiles(a, w)
    yield "to_offspring", np.bincount(a, minlength=SMALL)
    yield "to_ancestors", np.repeat(np.arange(SMALL), a % 3)
    yield "permute", permuted(a)
    yield "gather", np.arange(3 * SMALL).reshape(-1, 3)[a]
    yield "gather_inplace", a[permuted(a)]


def variates():
    yield "random_raw, Philox", reference.philox(SEED, SMALL + 5)[5:]
    yield "random_raw, XORWOW", reference.xorwow(SEED, 48, 40).ravel()[5 : SMALL + 5]
    states = np.zeros((7, 100), int)
    states[0], states[3] = SEED, np.arange(100) << 6
    yield "device_streams", states
    for name, parameters in SAMPLERS.items():
        draw = getattr(samplers, "shifted_normal" if name == "normal" else name)
        yield name, draw(samplers.Units("philox", SEED, 64), SMALL, *parameters)
    for name, (first, *rest) in COUNTS.items():
        yield name, samplers.counts(SEED, first[:300], *rest)
    (means,) = COUNTS["poisson"]
    single, double = (samplers.counts(SEED, means, high=high) for high in (0, 2))
    yield "poisson, large means", np.where(means < 2**16, single, double)
    shape_and_scale = SAMPLERS["gamma"]
    yield (
        "gamma, XORWOW",
        samplers.gamma(samplers.Units("xorwow", SEED, 48), SMALL, *shape_and_scale),
    )
    yield (
        "gamma, float64",
        samplers.gamma(samplers.Units("philox", SEED, 64), SMALL, *shape_and_scale, 8),
    )


def filters_and_ranks():
    yield "filter", walk(SMALL, SEED, [1, 2], in_place=True)
    for name in "systematic", "stratified", "multinomial":
        for kind in "filter", "filter in one launch":
            yield f"{kind}, {name}", walk(SMALL, SEED, [1, 2], scheme=name)
    x = walk(200, SEED, [1, 2, 1])
    found = [weighted_quantiles(column, np.exp(-0.25 * x[:, 0])) for column in x.T]
    yield "filter in one launch, quantiles", np.transpose(found)
    yield "filter, large", walk(2**16 + 1, SEED, [1, 2, 1])
    drawn = functools.partial(samplers.counts, SEED, key_of=samplers.simulation_key)
    first = drawn(np.full(300, 40), label=samplers.label_of(0, 4095))
    second = drawn(3 * first, 0.125, samplers.label_of(1, 4095))
    yield "simulate", np.repeat(99 * first + second, 2)
    for name in "simulate, subscripts", "simulate, one particle at a time":
        yield name, np.ones(256, bool)
    yield "smooth", np.ones((400, 3), int)
    yield "conditional_path", np.arange(7, 13)
    linear, a = np.exp(log_weights(SMALL).astype(float)), ancestors(SMALL)
    last = reference.independent(linear, 100, reference.philox(SEED, 200))
    lines = np.transpose([a[a[last]], a[last], last]) + SMALL * np.arange(3)
    yield "sample_paths", weights(3 * SMALL)[lines]
    yield "filter, one stage", walk(SMALL, SEED, [1, 2], one_stage=True)
    yield (
        "block filter",
        np.repeat([[3.0, 0, 1], [3, 1, 3]] * 2 + [[3, 1, 3]], [1, 1, 2, 2, 1300], 0),
    )
    yield "iterated block filter", -(27 + 14 * 0.81 ** np.arange(4)).reshape(2, 2).sum(axis=1)
    for name in "filter, 2 ranks", "filter, 2 ranks, replay":
        yield name, walk(SMALL, SEED, [1, 2, 1])
    w, words = weights(SMALL, "float64"), reference.philox(SEED, 2 * SMALL)
    for name in "systematic", "stratified", "multinomial":
        yield f"{name}, 2 ranks", getattr(reference, name)(w, SMALL, words)
    yield "ess, 2 ranks", 2 * w.sum() ** 2 / (w**2).sum()


def all_digests():
    return {
        name: digests.digest(found)
        for name, found in [*resampling(), *primitives(), *variates(), *filters_and_ranks()]
    }


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(each)}" for name, each in all_digests().items()]
    digests.FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
