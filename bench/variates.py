"""The samplers against the faster of NumPy and mkl_random, at 2^22 draws."""

from functools import partial

import mkl_random
import numpy as np
from harness import Report, ms, on_device, race

from clresample.random import XORWOW, Generator, Philox

N, KINDS = 2**22, (XORWOW, Philox)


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

    gamma = "standard_gamma"
    yield "gamma", gamma, (2.0, N), peers(gamma, 2.0)
    yield "gamma, a shape per draw", gamma, (on_device(shapes),), peers(gamma, shapes)
    yield "gamma, float64", gamma, (2.0, N, np.float64), peers(gamma, 2.0, dtype=np.float64)
    yield "normal", "standard_normal", (N,), peers("standard_normal")
    for method, arrays in counts.items():
        ours = [on_device(x, x.dtype) for x in arrays]
        peer = partial(getattr(numpy, method), *arrays)
        yield f"{method}, parameters for each draw", method, ours, {"NumPy": peer}


def row(case, method, arguments, peers):
    ours = {kind: partial(getattr(Generator(kind(1)), method), *arguments) for kind in KINDS}
    times = race(ours | peers)
    best = min(peers, key=times.get)
    ratios = ", ".join(f"{times[best] / times[kind]:.1f}x" for kind in KINDS)
    return [case, *(ms(times[kind]) for kind in KINDS), best, ms(times[best]), ratios]


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = [row(*case) for case in comparisons()]
    seeding = race({0: lambda: XORWOW(1, streams=65_536).random_raw(1)})[0]
    rows.append(["seeding 65,536 streams", ms(seeding), "", "", "", ""])
    columns = ["Case", "XORWOW, ms", "Philox, ms", "Fastest peer", "Peer, ms", "Ratios"]
    report.table("variates", columns, rows)
