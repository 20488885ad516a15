"""The classical schemes beside the peers and a copy, from N = 2^10 to 2^20, on three shapes."""

from functools import partial

import matplotlib.pyplot as plt
import peers
from harness import SHAPES, Report, ms, on_device, power, race, weights

import clresample as clr

SCHEMES = ("systematic", "stratified", "multinomial")
NAMES = ("clresample", "particles", "BlackJAX", "NumPy", "copy")


def measure(scheme, kind, n):
    host = weights(n, kind)
    w = on_device(host)
    ours = partial(clr.resample, w, scheme, rng=clr.random.default_rng(1))
    contenders = {
        "clresample": ours,
        **peers.resamplers(scheme, host),
        "copy": peers.copy_kernel(w),
    }
    return race(contenders, rounds=5 if n < 2**22 else 2)


if __name__ == "__main__":
    report = Report(__doc__)
    report.parser.add_argument("--largest", type=int, default=20, help="the last power of two")
    sizes = [2**k for k in range(10, report.parse().largest + 1, 2)]
    figure, axes = plt.subplots(3, 3, figsize=(11, 9), sharex=True, sharey=True)
    rows = []
    for scheme, line in zip(SCHEMES, axes, strict=True):
        for kind, axis in zip(SHAPES, line, strict=True):
            times = [measure(scheme, kind, n) for n in sizes]
            for name in NAMES:
                axis.loglog(sizes, [1e3 * each[name] for each in times], ".-", label=name)
            axis.set_title(f"{scheme}, {kind}")
            axis.set_xscale("log", base=2)
            best = [min(each[name] for name in NAMES[1:-1]) for each in times]
            cells = [f"{ms(t['clresample'])} / {ms(b)}" for t, b in zip(times, best, strict=True)]
            rows.append([scheme, kind, *cells])
    axes[0, 0].legend()
    figure.supxlabel("particles")
    figure.supylabel("ms")
    report.table("sweep", ["Scheme", "Weights", *map(power, sizes)], rows)
    report.plot("sweep", figure)
