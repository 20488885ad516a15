"""The other libraries' resamplers, each given its weights in the form that it likes best."""

import functools

import blackjax.smc.resampling
import jax
import numpy as np
import particles.resampling

RNG = np.random.default_rng(0)


@functools.cache
def _compiled(name):
    return jax.jit(getattr(blackjax.smc.resampling, name), static_argnums=2)


def _numpy(name, w):
    n = len(w)
    if name == "multinomial":
        sums = np.cumsum(RNG.standard_exponential(n + 1))
        points = sums[:-1] / sums[-1]
    else:
        points = (np.arange(n) + RNG.random(n if name == "stratified" else None)) / n
    return np.searchsorted(np.cumsum(w), points)


def resamplers(name, w):
    """The peers that have the scheme, as functions of no arguments."""
    found = {"particles": lambda: particles.resampling.resampling(name, w)}
    if name != "ssp":
        key, single = jax.random.key(0), jax.numpy.asarray(w, "float32")
        found["BlackJAX"] = lambda: _compiled(name)(key, single, len(w)).block_until_ready()
    if name not in ("ssp", "residual"):
        found["NumPy"] = lambda: _numpy(name, w)
    return found


def from_logs(log_w):
    """Systematic resampling, with the peers' own exp and normalisation."""
    key, single = jax.random.key(0), jax.numpy.asarray(log_w, "float32")
    ancestors = jax.jit(lambda k, x: _compiled("systematic")(k, jax.nn.softmax(x), len(log_w)))
    normalise = particles.resampling.exp_and_normalise
    return {
        "particles": lambda: particles.resampling.systematic(normalise(log_w)),
        "BlackJAX": lambda: ancestors(key, single).block_until_ready(),
    }
