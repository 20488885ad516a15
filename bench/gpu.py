"""What each scheme asks of a GPU, without one: launches, bytes, registers and local memory.

It needs the packages of the portability tests, and ptxas.
"""

import sys

from harness import ROOT, Report

from clresample._checks.cases import schemes

sys.path.append(str(ROOT / "tests" / "portability"))
from gpu_counts import counts

HEADER = [
    "Scheme",
    "Launches",
    "Bytes a particle",
    "NVIDIA registers",
    "AMD vector registers",
    "Bytes of local memory",
]

if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = []
    for name, scheme in schemes().items():
        rows.append([name, *counts(scheme)])
        print(*rows[-1], sep="\t", flush=True)
    report.table("gpu", HEADER, rows, timed=False)
