"""The samplers against the faster of NumPy and mkl_random, at 2^22 draws."""

from functools import partial

import mkl_random
import numpy as np
from harness import COMPARISON, Report, against, ms, on_device, race

from clresample.random import XORWOW, Generator, Philox

N = 2**22


def comparisons():
    numpy = np.random.default_rng(0)
    mkl = getattr(mkl_random, "MKLRandomState", mkl_random.RandomState)(0, brng="SFMT19937")
    shapes = numpy.uniform(0.5, 10, N)
    counts = {
        "poisson": [np.exp(numpy.uniform(-2, 8, N))],
        "binomial": [numpy.integers(1, 10_000, N), numpy.uniform(0, 1, N) ** 4],
    }

    def peers(method, *arguments, dtype=np.float32):
        narrowed = [np.asarray(each, dtype) for each in arguments]
        found = {"NumPy": partial(getattr(numpy, method), *narrowed, N, dtype)}
        # With an array of shapes, mkl_random 1.5 is slower than NumPy and can crash the process.
        if not any(map(np.ndim, arguments)):
            found["mkl_random"] = partial(getattr(mkl, method), *arguments, N)
        return found

    for kind in XORWOW, Philox:
        rng, on = Generator(kind(1)), f", {kind.__name__}"
        gamma = rng.standard_gamma
        yield "gamma" + on, partial(gamma, 2.0, N), peers("standard_gamma", 2.0)
        each = partial(gamma, on_device(shapes))
        yield "gamma, a shape per draw" + on, each, peers("standard_gamma", shapes)
        wide = peers("standard_gamma", 2.0, dtype=np.float64)
        yield "gamma, float64" + on, partial(gamma, 2.0, N, np.float64), wide
        yield "normal" + on, partial(rng.standard_normal, N), peers("standard_normal")
    for method, arrays in counts.items():
        ours = partial(getattr(rng, method), *(on_device(x, x.dtype) for x in arrays))
        peer = partial(getattr(numpy, method), *arrays)
        yield f"{method}, parameters for each draw", ours, {"NumPy": peer}


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = [against(*case) for case in comparisons()]
    seeding = race({0: lambda: XORWOW(1, streams=65_536).random_raw(1)})[0]
    rows.append(["seeding 65,536 XORWOW streams", ms(seeding), "", "", ""])
    report.table("variates", COMPARISON, rows)
