"""The classical schemes beside the peers and a copy, from N = 2^10 to 2^20, on three shapes."""

from functools import partial

import matplotlib.pyplot as plt
import peers
from harness import SHAPES, Report, on_device, race, weights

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
    for scheme, line in zip(SCHEMES, axes, strict=True):
        for kind, axis in zip(SHAPES, line, strict=True):
            times = [measure(scheme, kind, n) for n in sizes]
            for name in NAMES:
                axis.loglog(sizes, [1e3 * each[name] for each in times], ".-", label=name)
            axis.set_title(f"{scheme}, {kind}")
            axis.set_xscale("log", base=2)
    axes[0, 0].legend()
    figure.supxlabel("particles")
    figure.supylabel("ms")
    report.plot("sweep", figure)
