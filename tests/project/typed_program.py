"""A user's program, for mypy to read. Each ignored line has to be an error, or mypy reports it."""

from typing import Any

import numpy as np
import pyopencl.array
from numpy.typing import NDArray
from typing_extensions import assert_type

import clresample as clr
from clresample.typing import Seed


def use(host: NDArray[np.float64], device: pyopencl.array.Array, rng: Seed) -> None:
    scheme: clr.Scheme = clr.Butterfly(4)
    ancestors = clr.resample(host, scheme, rng=rng)
    assert_type(ancestors, NDArray[np.int32])
    assert_type(clr.resample([1.0, 2.0]), NDArray[np.int32])
    assert_type(clr.resample(device), clr.DeviceArray)
    assert_type(clr.resample(device, out=ancestors), NDArray[np.int32])
    assert_type(clr.resample(host, out=device), pyopencl.array.Array)
    assert_type(clr.gather(host, ancestors), NDArray[Any])
    assert_type(clr.gather(host, clr.resample(device)), clr.DeviceArray)
    assert_type(clr.gather_inplace(host, ancestors), NDArray[np.float64])
    assert_type(clr.permute(ancestors), NDArray[np.int32])
    assert_type(clr.cumsum(device), clr.DeviceArray)
    assert_type(clr.resample_adaptive(device).weights, clr.DeviceArray)
    assert_type(clr.Categorical(host).sample(3), NDArray[np.int32])
    assert_type(clr.Categorical(device).sample(3), clr.DeviceArray)

    generator = clr.random.default_rng(1)
    assert_type(generator.bit_generator, clr.random.BitGenerator)
    assert_type(generator.gamma(2.0, size=3), clr.DeviceArray)
    assert_type(generator.gamma(2.0, out=host), NDArray[np.float64])
    assert_type(clr.resample(generator.random(3)), clr.DeviceArray)
    result = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 10).run(host)
    assert_type(result.log_likelihood, float)

    clr.resample(host, out=3)  # type: ignore[call-overload]
    generator.random(3, out=3)  # type: ignore[arg-type]
    clr.resample(host).get()  # type: ignore[attr-defined]
    clr.resample(host, rng="seed")  # type: ignore[arg-type]
    clr.resampel(host)  # type: ignore[attr-defined]
