"""Timing in turns, and the writing of results."""

import argparse
import re
import statistics
import time
from pathlib import Path

import numpy as np
import pyopencl.array

import clresample as clr

ROOT = Path(__file__).resolve().parent.parent
SHAPES = {
    "even": lambda x: np.ones_like(x),
    "bell-shaped": lambda x: np.exp(-0.5 * (x - 2) ** 2),
    "degenerate": lambda x: (x == x.max(axis=-1, keepdims=True)) + 1e-12,
}


def weights(shape, kind="bell-shaped"):
    """Normalised float64 weights, which is what the peers want."""
    w = SHAPES[kind](np.random.default_rng(0).standard_normal(shape))
    return w / w.sum(axis=-1, keepdims=True)


def on_device(array, dtype=np.float32):
    return pyopencl.array.to_device(clr.default_queue(), np.ascontiguousarray(array, dtype))


def _time(function, repeats):
    queue, times = clr.default_queue(), []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        queue.finish()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def race(contenders, rounds=15):
    """The median seconds of each. All are warmed up, and then take turns of about 30 ms.

    One that takes seconds sits out the later rounds, once it has had about 3 s.
    """
    for function in contenders.values():
        _time(function, 1)
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            if sum(times[name]) < 3:
                repeats = int(0.03 / times[name][-1]) + 1 if times[name] else 1
                times[name].append(_time(function, repeats))
    return {name: statistics.median(each) for name, each in times.items()}


def ms(seconds):
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def power(n):
    return f"2^{n.bit_length() - 1}"


def against(case, ours, peers):
    """A row for COMPARISON: our time against the fastest of the peers."""
    times = race({"ours": ours, **peers})
    best = min(peers, key=times.get)
    ratio = times[best] / times["ours"]
    row = [case, ms(times["ours"]), best, ms(times[best]), f"{ratio:.1f}x"]
    print(*row, sep="\t", flush=True)
    return row


COMPARISON = ["Case", "clresample, ms", "Fastest peer", "Peer, ms", "Ratio"]


class Report:
    """Writes to build/bench/, or with --docs into the marked places of the manual."""

    def __init__(self, description):
        self.parser = argparse.ArgumentParser(description=description)
        self.parser.add_argument("--docs", action="store_true", help="update the figures in docs/")

    def parse(self):
        self.options = self.parser.parse_args()
        self.folder = ROOT / ("docs/figures" if self.options.docs else "build/bench")
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.options

    def table(self, name, header, rows, timed=True):
        lines = [header, ["---"] * len(header), *rows]
        text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        if timed:
            device = clr.default_queue().device
            cores = device.max_compute_units
            text += (
                f"\n\nMeasured on {device.name}, {device.platform.name} {device.driver_version}, "
                f"with {cores} compute units."
            )
        print(f"\n{text}\n", flush=True)
        if not self.options.docs:
            (self.folder / f"{name}.md").write_text(text + "\n")
            return
        place = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
        for page in (ROOT / "docs").glob("*.md"):
            updated, found = place.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text())
            if found:
                page.write_text(updated)

    def plot(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=90, bbox_inches="tight")
        print(f"Wrote {self.folder / name}.png")
