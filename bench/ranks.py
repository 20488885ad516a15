"""The filter over MPI ranks of one thread each: speed-up, traffic, and a projection to 1,000 ranks.

It starts ranks_worker.py with mpiexec itself.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import Report, ms, power

import clresample as clr

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
JOBS = [
    (2**12, 1),
    (2**16, 1),
    (2**20, 1),
    (2**12, 16),
    (2**16, 16),
    (2**12, 256),
    (2**16, 256),
    (2**12, 4096),
]


def on_ranks(ranks, jobs):
    """For each (particles, floats in one, steps, replay): seconds, bytes and migrants a step."""
    command = [
        MPIEXEC,
        "-n",
        str(ranks),
        sys.executable,
        Path(__file__).with_name("ranks_worker.py"),
    ]
    single = {**os.environ, "POCL_MAX_PTHREAD_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([*command, json.dumps(jobs)], env=single))


def speed_up():
    turns = [[on_ranks(ranks, [(2**22, 1, 20, False)])[0][0] for ranks in (1, 2)] for _ in range(5)]
    one, two = map(statistics.median, zip(*turns, strict=True))
    return [[ms(one), ms(two), f"{one / two:.2f}x"]]


def migrants(ranks, each, steps=20):
    """The copies that would cross between ranks in a step. One device has the same ancestors."""
    model = clr.smc.StochasticVolatility()
    particles = clr.smc.ParticleFilter(model, ranks * each, threshold=1, rng=1, genealogy=True)
    a = particles.run(model.simulate(steps, 1)[1]).genealogy[1:].reshape(steps - 1, ranks, each)
    foreign = a // each != np.arange(ranks)[:, None]
    return np.sum(foreign & (np.diff(a, prepend=-1) != 0)) / (steps - 1)


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    report.table("speed_up", ["One rank, ms a step", "Two ranks", "Ratio"], speed_up(), False)
    rows, line_bytes = [], {}
    for ranks in 2, 3:
        jobs = JOBS if ranks == 2 else JOBS[3:6]
        found = on_ranks(ranks, [(*job, 60, replay) for job in jobs for replay in (False, True)])
        for (n, width), sent, replayed in zip(jobs, found[::2], found[1::2], strict=True):
            traffic = (f"{each[1]:,.0f}" for each in (sent, replayed))
            rows.append(
                [
                    ranks,
                    power(n),
                    4 * width,
                    f"{sent[2]:,.0f}",
                    *traffic,
                    ms(sent[0]),
                    ms(replayed[0]),
                ]
            )
            line_bytes[ranks, n] = replayed[1] / replayed[2]
    header = ["Ranks", "N", "Bytes in a particle", "Migrants", "Bytes, sending", "Bytes, replay"]
    report.table("traffic", [*header, "ms, sending", "ms, replay"], rows, False)
    rows = []
    for ranks in 2, 10, 100, 1000:
        count = migrants(ranks, 2**14) / ranks
        sizes = 8 + 64, 8 + 16384, line_bytes[3, 2**16]
        rows.append(
            [f"{ranks:,}", f"{count:,.0f}", *(f"{count * size / 1e3:,.1f}" for size in sizes)]
        )
    header = [
        "Ranks",
        "Migrants a rank",
        "kB, 64-byte particles",
        "kB, 16 KiB particles",
        "kB, replay",
    ]
    report.table("projection", header, rows, False)
