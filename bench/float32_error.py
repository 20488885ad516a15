"""How far systematic offspring stray from their means in float32, beside plain float32 scans."""

import numpy as np
import pyopencl.scan
from harness import Report, on_device, power, weights

import clresample as clr


def by_search(sums):
    """Sorting mends a scan that is not monotone, and the clip one that stops short."""
    n = len(sums)
    points = (np.arange(n, dtype=np.float32) + np.float32(0.5)) / np.float32(n) * sums[-1]
    return np.minimum(np.searchsorted(np.sort(sums), points, "right"), n - 1)


def strays(ancestors, w):
    """The largest gap between offspring and their mean, and the share of gaps that reach 1."""
    gaps = abs(
        np.bincount(ancestors, minlength=len(w)) - len(w) * w.astype(float) / w.sum(dtype=float)
    )
    return f"{np.floor(gaps.max() * 100) / 100:.2f} ({100 * np.mean(gaps >= 1):.2g}%)"


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    scan = pyopencl.scan.InclusiveScanKernel(clr.default_queue().context, np.float32, "a+b", "0")
    rows = []
    for n in (2**k for k in range(14, 27, 2)):
        w = weights(n).astype(np.float32)
        found = clr.resample(w, rng=1), by_search(scan(on_device(w)).get()), by_search(np.cumsum(w))
        rows.append([power(n), *(strays(each, w) for each in found)])
    header = ["N", "clresample", "PyOpenCL's float32 scan", "NumPy's float32 cumsum"]
    report.table("float32_error", header, rows, timed=False)
