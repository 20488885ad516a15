"""The fma that llvmpipe gets in place of its own, against the device's."""

import numpy as np
import pyopencl as cl
import pytest
from support import to_device

from clresample._runtime import quirks
from clresample._runtime.templates import SCALAR, render

N = 2**18
KERNEL = """
kernel void both(global float *x)
{
    x += 3 * get_global_id(0);
    const float a = x[0], b = x[1], c = x[2];
    x[0] = emulated_fma(a, b, c), x[1] = fma(a, b, c), x[2] = a * b + c;
}"""


@pytest.mark.slow
def test_it_rounds_once_through_cancellation_and_ties(queue):
    rng = np.random.default_rng(0)

    def floats(octaves):
        """Short mantissas make ties."""
        digits = 2.0 ** rng.choice([1, 11, 12, 23], N)
        mantissas = rng.choice([-1, 1], N) * np.floor(rng.uniform(1, 2, N) * digits) / digits
        return mantissas * 2.0 ** rng.integers(-octaves, octaves + 1, N)

    a, b = floats(15), floats(15)
    c = np.choose(rng.integers(3, size=N), [floats(40), -a * b, a * b * floats(30)])
    x = to_device(np.stack([a, b, c], axis=1).astype(np.float32))
    text = render("runtime/types", SCALAR, quirks.target_of(queue.device)._replace(llvmpipe=True))
    kernel = quirks.build(queue.context, queue.device, text.text + KERNEL, ["both"], True)["both"]
    kernel.set_args(x.data)
    cl.enqueue_nd_range_kernel(queue, kernel, (N,), None)
    emulated, fused, unfused = x.get().T
    np.testing.assert_array_equal(emulated, fused)
    assert np.mean(unfused != fused) > 0.1
