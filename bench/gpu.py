"""What each scheme asks of a GPU, without one: launches, memory traffic and registers.

It needs Oclgrind, clang-15, libclc-15 and ptxas.
"""

import sys
from functools import partial

from harness import ROOT, Report

import clresample as clr
from clresample._checks.cases import schemes, weights

sys.path.append(str(ROOT / "tests" / "portability"))
from gpu_tools import record, resources, source_for, traffic

N = 2**16


def most_registers(vendor, launched):
    programs = {(template, *options.items()) for template, options, _ in launched}
    names = {name for _, _, name in launched}
    found = [
        resources(vendor, source_for(vendor, template, dict(rest)).text)
        for template, *rest in programs
    ]
    return max(each[name][0] for each in found for name in each if name in names)


def profile(name, scheme):
    launched = record([lambda queue: clr.resample(weights(N), scheme, queue=queue)])
    moved = traffic(f"clr.{scheme!r}", N)
    registers = map(partial(most_registers, launched=launched), ("nvidia", "amd"))
    row = [name, len(launched), f"{sum(moved.values()) / N:.1f}", *registers]
    print(*row, sep="\t", flush=True)
    return row


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    header = ["Scheme", "Launches", "Bytes a particle", "NVIDIA registers", "AMD vector registers"]
    report.table("gpu", header, [profile(*each) for each in schemes().items()], timed=False)
