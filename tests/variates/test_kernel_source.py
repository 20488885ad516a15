"""Drawing inside a user's kernel."""

import numpy as np
import pyopencl as cl
import pytest
from scipy import stats
from support import counts_follow, follows, to_device

import clresample as clr

KERNEL = """
// These names are the library's too, and have to stay free.
typedef REAL real;
real uniform(clr_stream *s) { return clr_random(s); }

kernel void draw(global uint *states, global uint *raw, global real *out)
{
    const size_t i = get_global_id(0), n = get_global_size(0);
    clr_stream s = clr_load(states, n, i);
    raw[i] = clr_random_raw(&s);
    out[i] = uniform(&s);
    out[n + i] = clr_standard_normal(&s);
    out[2 * n + i] = clr_standard_exponential(&s);
    out[3 * n + i] = clr_standard_gamma(&s, 0.5f);
    out[4 * n + i] = exp(clr_loggamma(&s, 3));
    out[5 * n + i] = clr_beta(&s, 2, 3);
    out[6 * n + i] = clr_integers(&s, -2, 3) + uniform(&s);
    out[7 * n + i] = clr_standard_gamma(&s, -1);
    out[8 * n + i] = clr_poisson(&s, 30);
    out[9 * n + i] = clr_binomial(&s, 40, 0.8f);
    out[10 * n + i] = clr_negative_binomial(&s, 2.5f, 0.25f);
    out[11 * n + i] = clr_binomial(&s, 40, 1.5f);
    clr_store(states, n, i, s);
}
"""
LAWS = [stats.uniform, stats.norm, stats.expon, stats.gamma(0.5), stats.gamma(3), stats.beta(2, 3)]


@pytest.mark.filterwarnings("ignore::pyopencl.CompilerWarning")  # some log every build
@pytest.mark.parametrize("kind", [clr.random.Philox, clr.random.XORWOW])
@pytest.mark.parametrize(("dtype", "real"), [(np.float32, "float"), (np.float64, "double")])
def test_users_kernels_draw_from_the_streams(queue, kind, dtype, real):
    bits, n = kind(4), 20_000
    source = clr.random.kernel_source(bits, dtype) + KERNEL.replace("REAL", real)
    kernel = cl.Kernel(cl.Program(queue.context, source).build(), "draw")
    states = bits.device_streams(n)
    raw, out = to_device(np.zeros(n, np.uint32)), to_device(np.zeros((12, n), dtype))

    def launch(states):
        kernel(queue, (n,), None, states.data, raw.data, out.data)
        return raw.get(), out.get()

    words, first = launch(states)
    assert words[0] == kind(4).random_raw(1).get()[0]
    assert np.isnan(first[7]).all()
    for _, later in launch(states), launch(bits.device_streams(n)):
        assert not np.any(later[1] == first[1])
        for k, law in enumerate([*LAWS, stats.uniform(-2, 5)]):
            assert follows([first[k], later[k]], law.cdf), k
    assert counts_follow(first[8], stats.poisson(30))
    assert counts_follow(first[9], stats.binom(40, 0.8))
    assert counts_follow(first[10], stats.nbinom(2.5, 0.25))
    assert np.all(first[11] == -1)


def test_unknown_generator():
    with pytest.raises(ValueError, match="'philox' or 'xorwow'"):
        clr.random.kernel_source("mt19937")
