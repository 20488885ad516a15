"""Systematic and stratified resampling against the two float32 baselines of baselines.cl."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyopencl as cl
from harness import ROOT, Report, ms, on_device, power, race
from pyopencl.array import Array

import clresample as clr

GROUP, ITEMS, SEED = 256, 8, 1
TILE = GROUP * ITEMS
WEIGHTS = {"even": np.ones_like, "exp(3z)": lambda z: np.exp(3 * z)}
HEADER = ["Weights", "N", "Resampler", "ms", "Time over the fused one's", "Ancestors that differ"]


def uniforms(n: int) -> tuple[float, np.ndarray]:
    """What the library draws from SEED: systematic's offset, and a point in each stratum."""
    words = clr.random.Philox(SEED).random_raw(n + 4).get().astype(np.float64)
    return words[1] / 2**32 + words[0] / 2**64, words[4:] / 2**32 + words[1] / 2**64


def reference(weights: np.ndarray, within: float | np.ndarray) -> np.ndarray:
    """The ancestors in float64, for points that lie so far within their strata."""
    sums, n = np.cumsum(weights, dtype=np.float64), len(weights)
    return np.searchsorted(sums, (np.arange(n) + within) * (sums[-1] / n), side="right")


def baselines(weights: Array, offset: float, out: Array) -> dict[str, Callable[[], None]]:
    """Functions that enqueue each baseline. Their arguments are set beforehand."""
    queue, n = weights.queue, weights.size
    program = cl.Program(queue.context, (ROOT / "bench/baselines.cl").read_text())
    program.build(["-cl-std=CL1.2", "-w", f"-DN={n}", f"-DGROUP={GROUP}"])
    bases, sums, ends = (on_device(np.zeros(size)).data for size in (n // TILE + 1, n, n))
    w, u = weights.data, np.float32(offset)

    def launch(name: str, work_items: int, *arguments: object) -> tuple:
        kernel = cl.Kernel(program, name)
        kernel.set_args(*arguments)
        return kernel, work_items, arguments  # a kernel does not keep its buffers alive

    def enqueue(*launches: tuple) -> None:
        for kernel, work_items, _ in launches:
            cl.enqueue_nd_range_kernel(queue, kernel, (work_items,), (GROUP,))

    first = launch("sum_tiles", n // ITEMS, w, bases), launch("scan_tiles", GROUP, bases)
    return {
        "LibBi style": partial(
            enqueue,
            *first,
            launch("cumulate", n // ITEMS, w, bases, sums),
            launch("count_offspring", n // 4, sums, bases, u, ends),
            launch("write_ancestors", n, ends, out.data),
        ),
        "fused": partial(
            enqueue, *first, launch("resample_tiles", n // ITEMS, w, bases, u, out.data)
        ),
    }


def copy_kernel(array):
    """The least that a kernel can take to read the array and write another."""
    out = array.copy()
    source = (ROOT / "bench/copy.cl").read_text()
    kernel = cl.Kernel(cl.Program(array.context, source).build(), "copy")

    def launch():
        kernel.set_args(array.data, out.data)
        cl.enqueue_nd_range_kernel(array.queue, kernel, array.shape, None)

    return launch


def compare(kind: str, n: int) -> list[list[str]]:
    host = WEIGHTS[kind](np.random.default_rng(0).standard_normal(n)).astype(np.float32)
    weights, out = on_device(host), on_device(np.zeros(n), np.int32)
    offset, within = uniforms(n)
    plain, rng = baselines(weights, offset, out), clr.random.default_rng(SEED)
    # The baselines check no weights and wait for nothing, so nor do ours.
    ours = {
        scheme: partial(clr.resample, weights, scheme, rng=rng, out=out, check=False)
        for scheme in ("systematic", "stratified")
    }
    times, rows = race(plain | ours), []
    for name, run in (plain | {name: partial(f, rng=SEED) for name, f in ours.items()}).items():
        out.set(np.full(n, -1, np.int32))
        run()
        expected = reference(host, within if name == "stratified" else 1 - offset)
        share, ratio = np.mean(out.get() != expected), times[name] / times["fused"]
        rows.append([kind, power(n), name, ms(times[name]), f"{ratio:.2f}", f"{100 * share:.2g}%"])
    return rows


if __name__ == "__main__":
    report = Report(__doc__)
    report.parser.add_argument(
        "--powers",
        type=int,
        nargs="+",
        default=[20, 24],
        choices=range(TILE.bit_length() - 1, 29),
        metavar="K",
        help="resample 2^K particles, for K from 11 to 28",
    )
    powers = report.parse().powers
    rows = [row for k in powers for kind in WEIGHTS for row in compare(kind, 2**k)]
    report.table("baselines", HEADER, rows)
