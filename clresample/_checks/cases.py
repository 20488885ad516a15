"""Calls that between them run every kernel, on inputs that are the same on every machine.

A new scheme joins by itself. The portability tests fail while any kernel is left out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray
from pyopencl.array import to_device

import clresample as clr

from .._resampling.scheme import SCHEMES, Scheme, class_traits
from ..random._engine import Engine
from ..smc._filtering.local import LocalStepper
from ..smc._filtering.series import SeriesStepper
from ..smc._filtering.stepper import Settings
from .ranks import on_ranks

SEED = 2024
SMALL, LARGE = 1543, 2**18 + 3  # primes: several tiles, and then many work-groups
LEVELS = 0.1, 0.5, 0.9


class Case(NamedTuple):
    """A named call, whose result is compared with the digest of that name."""

    name: str
    run: Callable[[cl.CommandQueue], Any]  # returns an array, on the host or the device
    needs_fp64: bool = False
    large: bool = False


def weights(n: int, dtype: str = "float32") -> NDArray[Any]:
    """Return n fixed weights, a seventh of them 0.

    They are whole numbers over powers of two, so nothing rounds in making them.
    """
    mixed = np.arange(1, n + 1, dtype=np.uint64) ** 2 * 2654435761 % 2**32
    values = np.ldexp((mixed >> 12) + 1.0, -(mixed >> 3 & 3).astype(np.int32) - 20)
    return np.where(mixed % 7 == 0, 0, values).astype(dtype)


def log_weights(n: int, dtype: str = "float32") -> NDArray[Any]:
    w = weights(n, dtype)
    return np.where(w > 0, 4 * w - 100, -np.inf).astype(dtype)


def ancestors(n: int) -> Any:
    """Return n fixed indices below n, unsorted and with repeats."""
    return (weights(n, "float64") * n).astype(np.int32) % np.int32(n)


def ring(n: int) -> NDArray[np.float64]:
    """Return a doubly stochastic matrix."""
    return (np.eye(n) + np.roll(np.eye(n), 1, axis=1)) / 2


def schemes() -> dict[str, Scheme]:
    """List every scheme that `resample` takes, and the options that lead to other kernels."""
    usable = {name: kind for name, kind in SCHEMES.items() if class_traits(kind).equalises}
    return {
        **{name: kind() for name, kind in usable.items()},
        "shuffled systematic": clr.Systematic(shuffle=True),
        "independent multinomial": clr.Multinomial(sorted=False),
        "bounded rejection": clr.Rejection(8.0),
        "stratified butterfly": clr.Butterfly(local="stratified"),
        "systematic butterfly": clr.Butterfly(local="systematic"),
    }


def _resample(make: Callable[[], Any], scheme: Any, queue: cl.CommandQueue, **options: Any) -> Any:
    return clr.resample(make(), scheme, queue=queue, **{"rng": SEED, **options})


def _on_xorwow(scheme: str, queue: cl.CommandQueue) -> Any:
    return clr.resample(weights(SMALL), scheme, rng=bit_generator("XORWOW", queue), queue=queue)


def _resampling() -> Iterator[Case]:
    small, large = partial(weights, SMALL), partial(weights, LARGE)
    for name, scheme in schemes().items():
        yield Case(name, partial(_resample, small, scheme))
        yield Case(f"{name}, large", partial(_resample, large, scheme), large=True)
    for name in "stratified", "metropolis", "rejection":
        yield Case(f"{name}, XORWOW", partial(_on_xorwow, name))
    for dtype in "float32", "float64":
        logs = partial(_resample, partial(log_weights, SMALL, dtype), "systematic", log=True)
        yield Case(f"systematic, {dtype} logs", logs, dtype == "float64")
    doubles, batch = partial(weights, SMALL, "f8"), lambda: weights(900).reshape(9, -1)
    yield Case("systematic, float64", partial(_resample, doubles, "systematic"))
    yield Case("systematic, batch", partial(_resample, batch, "systematic"))
    yield Case("systematic, strided", lambda q: clr.resample(to_device(q, small())[::-1], rng=SEED))
    yield Case("categorical", lambda q: clr.Categorical(small(), queue=q).sample(SMALL, SEED))


def _adapt(part: str, scheme: Any, n: int, queue: cl.CommandQueue) -> Any:
    """Resample some fixed weights adaptively, and return the field `part` of the result."""
    return getattr(clr.resample_adaptive(weights(n), scheme, 0.8, rng=SEED, queue=queue), part)


def _adaptive() -> Iterator[Case]:
    staged = {
        "systematic": (clr.Systematic(), SMALL),
        "butterfly": (clr.Butterfly(4), SMALL),
        "blocks": (clr.Blocks(), SMALL),
        "augmented": (clr.Augmented([ring(300)] * 4), 300),
    }
    for name, (scheme, n) in staged.items():
        yield Case(f"adaptive {name}", partial(_adapt, "ancestors", scheme, n))
    yield Case("adaptive weights", partial(_adapt, "weights", *staged["butterfly"]))


def _into_strided(queue: cl.CommandQueue) -> Any:
    """Write a cumulative sum into every second element of a device array."""
    out = to_device(queue, np.zeros(2 * SMALL, np.int32))
    clr.cumsum(ancestors(SMALL), out=out[::2])
    return out


def _primitives() -> Iterator[Case]:
    w, a = weights(SMALL), ancestors(SMALL)
    rows = np.arange(3 * SMALL, dtype=np.int32).reshape(-1, 3)
    yield Case("cumsum, int32", _into_strided)
    yield Case("cumsum, float32", lambda q: clr.cumsum(w, queue=q))
    yield Case("cumsum, float64", lambda q: clr.cumsum(w.astype("f8"), queue=q), True)
    yield Case("adjacent_difference", lambda q: clr.adjacent_difference(a, queue=q))
    yield Case("logsumexp", lambda q: clr.logsumexp(log_weights(SMALL), queue=q))
    yield Case("ess", lambda q: clr.ess(w, queue=q))
    yield Case("normalize", lambda q: clr.normalize(w, queue=q))
    yield Case("quantile", lambda q: clr.quantile(a, LEVELS, w, queue=q))
    yield Case("to_offspring", lambda q: clr.to_offspring(a, queue=q))
    yield Case("to_ancestors", lambda q: clr.to_ancestors(a % 3, queue=q))
    yield Case("permute", lambda q: clr.permute(np.sort(a), queue=q))
    yield Case("gather", lambda q: clr.gather(rows, a, queue=q))
    permuted = partial(clr.permute, a)
    yield Case("gather_inplace", lambda q: clr.gather_inplace(a.copy(), permuted(queue=q), queue=q))


SAMPLERS: dict[str, tuple[Any, ...]] = {
    "random": (),
    "normal": (3.0, 2.0),
    "standard_exponential": (),
    "gamma": (np.linspace(0.5, 4.5, SMALL), 2.0),
    "loggamma": (0.01,),
    "beta": (0.5, 3.0),
    "dirichlet": ((0.5, 1.0, 2.0),),
    "sorted_uniform": (),
    "integers": (-5, 3 * 2**61),
}


COUNTS: dict[str, tuple[Any, ...]] = {
    "poisson": (np.arange(SMALL) ** 2 / 16,),  # the last need float64
    "binomial": (np.arange(SMALL), 0.125),
}


def bit_generator(name: str, queue: cl.CommandQueue | None) -> Any:
    if name == "Philox":
        return clr.random.Philox(SEED, queue=queue)
    return clr.random.XORWOW(SEED, streams=48, queue=queue)


def _sample(bits: str, method: str, dtype: str | None, queue: cl.CommandQueue) -> Any:
    draw = getattr(clr.random.Generator(bit_generator(bits, queue)), method)
    return draw(*SAMPLERS[method], size=SMALL // 3 if method == "dirichlet" else SMALL, dtype=dtype)


def _count(method: str, n: int, queue: cl.CommandQueue) -> Any:
    first, *rest = COUNTS[method]
    return getattr(clr.random.default_rng(SEED, queue=queue), method)(first[:n], *rest)


def _raw(bits: str, queue: cl.CommandQueue) -> Any:
    return bit_generator(bits, queue).advance(5).random_raw(SMALL)


def _random() -> Iterator[Case]:
    for bits in "Philox", "XORWOW":
        yield Case(f"random_raw, {bits}", partial(_raw, bits))
    yield Case("device_streams", lambda q: bit_generator("Philox", q).device_streams(100))
    for method in SAMPLERS:
        yield Case(method, partial(_sample, "Philox", method, None))
    for method in COUNTS:
        yield Case(method, partial(_count, method, 300))
    yield Case("poisson, large means", partial(_count, "poisson", SMALL), True)
    yield Case("gamma, XORWOW", partial(_sample, "XORWOW", "gamma", None))
    yield Case("gamma, float64", partial(_sample, "Philox", "gamma", "float64"), True)


def _walk() -> clr.smc.Model:
    """Return a random-walk test model, whose weights are the same on every device."""

    def step(rng: np.random.Generator, a: float, b: float) -> dict[str, float]:
        return {"a": a + np.floor(8 * rng.random()), "b": b + (5 + rng.standard_normal())}

    return clr.smc.Model(step, step, lambda y, a: -0.25 * a * y[0], states=("a", "b"))


def _filter(queue: cl.CommandQueue, stepper: Any = LocalStepper, **options: Any) -> Any:
    """Run a filter for two steps with the given stepper, and return its particles."""

    class Filter(clr.smc.ParticleFilter):
        """A filter with the given stepper. A user's filter chooses one by the device."""

        def _set_up(self, model: clr.smc.Model, settings: Settings, engine: Engine, _: Any) -> None:
            super(clr.smc.ParticleFilter, self).__init__(model, stepper(settings, queue), engine)

    particles = Filter(_walk(), SMALL, threshold=0.9, rng=SEED, queue=queue, **options)
    return particles.run([1, 2]).particles


def _small_filter(queue: cl.CommandQueue) -> Any:
    """Return the last quantiles of a filter whose particles fit in a GPU's local memory."""
    model = _walk()
    pf = clr.smc.ParticleFilter(model, 200, threshold=0.9, rng=SEED, queue=queue, quantiles=LEVELS)
    return np.asarray(pf.run([1, 2, 1]).quantiles)[-1]


def _large_filter(queue: cl.CommandQueue) -> Any:
    """Return the particles of a filter that a CPU's cores share within one launch."""
    pf = clr.smc.ParticleFilter(_walk(), 2**16 + 1, threshold=0.9, rng=SEED, queue=queue)
    return pf.run([1, 2, 1]).particles


def _simulate(queue: cl.CommandQueue) -> Any:
    draws = "x[0] = poisson(40); x[1] = binomial(3 * x[0], 0.125);"
    model = clr.smc.Model(draws, "", "return 0;", n_states=2, observe="y[0] = 99 * x[0] + x[1];")
    return np.asarray(model.simulate(2, SEED, size=300, queue=queue)[1]).astype(np.int64)


def _subscripts(step: str, queue: cl.CommandQueue) -> Any:
    """Simulate a transition that copies `previous[1]` to `x[0]`, and say which paths did so.

    The callers' snippets use subscripts that a compiler cannot know, or run one particle at a time.
    """
    model = clr.smc.Model("x[0] = normal(); x[1] = normal();", step, "return 0;", n_states=2)
    states, _ = model.simulate(2, SEED, size=256, queue=queue)
    return (states[:, 1, 0] == states[:, 0, 1]) & (states[:, 0, 0] != states[:, 0, 1])


def _ladder(rung: int) -> clr.smc.Model:
    """Return a model whose state starts from 0 to 3, and goes up by exactly one in each step.

    Only the particles with a state of at least `t + rung` have weight.
    """
    return clr.smc.Model(
        "x[0] = integers(0, 4);",
        "x[0] += 1;",
        f"return x[0] >= t + {rung} ? 0 : -INFINITY;",
        log_transition="return x[0] == previous[0] + 1 ? 0 : -INFINITY;",
    )


def _smooth(queue: cl.CommandQueue) -> Any:
    """Smooth the test model `_ladder`, and return what shows whether the paths are valid.

    That is each path's increments, and whether its start has weight.
    """
    pf = clr.smc.ParticleFilter(_ladder(2), 300, threshold=0.9, rng=SEED, queue=queue)
    paths = pf.smooth([0, 0, 0], 400)[..., 0]
    return np.c_[np.diff(paths), paths[:, 0] >= 2].astype(np.int64)


def _conditional_path(queue: cl.CommandQueue) -> Any:
    """Draw conditional SMC paths for a test model in which only the reference path has weight."""
    pf = clr.smc.ParticleFilter(_ladder(7), 70, rng=SEED, queue=queue)
    return pf.conditional_path([0, 0, 0], np.arange(7, 13).reshape(2, 3, 1)).astype(np.int64)


def _paths(queue: cl.CommandQueue) -> Any:
    """Sample paths from a hand-made history of particles and ancestors."""
    unused, parents = np.zeros(3), np.tile(ancestors(SMALL), (3, 1))
    history = weights(3 * SMALL).reshape(3, SMALL, 1)
    fields: list[Any] = [0.0, *[unused] * 7, log_weights(SMALL), parents, history]
    rng = clr.random.default_rng(SEED, queue=queue)
    return clr.smc.FilterResult(*fields).sample_paths(100, rng)


def _blocks(queue: cl.CommandQueue) -> Any:
    """Run a block filter in which a unit has weight only if its state is its observation."""
    each = "for (int u = 0; u < 3; u++) "
    density = each + "terms[u] = x[u] == y[u] ? 0 : -INFINITY;"
    model = clr.smc.Model(each + "x[u] = integers(0, 4);", each + "x[u] += u;", density, units=3)
    options: dict[str, Any] = {"blocks": [[0, 2], [1]], "quantiles": [0, 1], "queue": queue}
    result = clr.smc.ParticleFilter(model, 1300, rng=SEED, **options).run([[3, 0, 1], [3, 1, 3]])
    return np.concatenate([result.mean, *np.asarray(result.quantiles), result.particles])


def _pulled(queue: cl.CommandQueue) -> Any:
    """Return the likelihoods of a search whose only moves are the pulls of a shared parameter."""
    density = "for (int u = 0; u < 3; u++) terms[u] = -a[u] * a[u];"
    model = clr.smc.Model("", "", density, {"a": [1, 2, 6]}, units=3)
    pf = clr.smc.ParticleFilter(model, 300, rng=SEED, blocks=2, queue=queue)
    return clr.smc.if2(pf, np.zeros((2, 3)), {}, {"a": 0}, 2).log_likelihoods


def _filter_on_ranks(replay: bool, queue: cl.CommandQueue) -> Any:
    def run(comm: Any) -> Any:
        options: dict[str, Any] = {"rng": SEED, "replay": replay, "queue": queue}
        particles = clr.distributed.ParticleFilter(_walk(), SMALL, comm, threshold=0.9, **options)
        return particles.run([1, 2, 1]).particles

    return np.concatenate(on_ranks(2, run))


def _resample_on_ranks(scheme: str, queue: cl.CommandQueue) -> Any:
    def run(comm: Any) -> Any:
        part = np.split(np.arange(SMALL), [1100])[comm.rank]
        drawn = clr.distributed.resample(weights(SMALL)[part], comm, scheme, rng=SEED, queue=queue)
        return clr.distributed.redistribute(part, drawn, comm, queue=queue)

    return np.concatenate(on_ranks(2, run))


def _ess_on_ranks(queue: cl.CommandQueue) -> Any:
    return on_ranks(2, lambda comm: clr.distributed.ess(weights(SMALL), comm, queue=queue))[0]


def _filters_and_ranks() -> Iterator[Case]:
    yield Case("filter", partial(_filter, in_place=True))
    for scheme in "systematic", "stratified", "multinomial":
        run = partial(_filter, scheme=scheme)
        yield Case(f"filter, {scheme}", run)
        yield Case(f"filter in one launch, {scheme}", partial(run, stepper=SeriesStepper))
    yield Case("filter in one launch, quantiles", _small_filter)
    yield Case("filter, large", _large_filter, large=True)
    yield Case("simulate", _simulate)
    yield Case("simulate, subscripts", partial(_subscripts, "x[0] = previous[t % 2];"))
    verbatim = "goto end; end: x[0] = previous[1];"  # the IR cannot hold a goto
    yield Case("simulate, one particle at a time", partial(_subscripts, verbatim))
    yield Case("smooth", _smooth)
    yield Case("conditional_path", _conditional_path)
    yield Case("sample_paths", _paths)
    yield Case("filter, one stage", partial(_filter, scheme=clr.Butterfly(4), one_stage=True))
    yield Case("block filter", _blocks)
    yield Case("iterated block filter", _pulled)
    yield Case("filter, 2 ranks", partial(_filter_on_ranks, False))
    yield Case("filter, 2 ranks, replay", partial(_filter_on_ranks, True))
    for scheme in "systematic", "stratified", "multinomial":
        yield Case(f"{scheme}, 2 ranks", partial(_resample_on_ranks, scheme))
    yield Case("ess, 2 ranks", _ess_on_ranks)


def all_cases() -> list[Case]:
    return [*_resampling(), *_adaptive(), *_primitives(), *_random(), *_filters_and_ranks()]
