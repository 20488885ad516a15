"""What a job asks of a GPU, counted without one: launches, bytes, registers and local memory."""

import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pyopencl as cl
from compilers import resources, source_for

import clresample as clr
from clresample._checks.cases import weights
from clresample._runtime import parameters
from clresample._runtime.commands import Commands
from clresample._runtime.declarations import ALL_KERNELS
from clresample._runtime.queues import runtime_for

N = 2**16


class Counts(NamedTuple):
    launches: int
    bytes_a_particle: float
    nvidia_registers: int
    amd_registers: int
    local_memory: int


def record(runs):
    """Run functions of a queue on the gpu layout, and list each (template, options, kernel)."""
    queue = cl.CommandQueue(cl.Context([clr.default_queue().device]))
    runtime_for(queue).builder.override = lambda _: parameters.default(
        queue.device, None, "medium", "gpu"
    )
    launched, launch = [], Commands.launch

    def watched(self, pipeline, grid, *scratch, **arguments):
        for each in self.build(pipeline, grid).launches:
            name = each.kernel.function_name
            options = pipeline.options + (("one_launch", True),) * (name == ALL_KERNELS)
            launched.append((pipeline.template, options, name))
        return launch(self, pipeline, grid, *scratch, **arguments)

    with mock.patch.object(Commands, "launch", watched):
        for run in runs:
            run(queue)
    return launched


def traffic(scheme):
    """The bytes of global memory that each launch reads and writes, by Oclgrind's count."""
    code = f"""
import clresample as clr
from clresample._checks.cases import weights
clr.resample(weights({N}), clr.{scheme!r}, rng=1)"""
    root = Path(clr.__file__).parent.parent
    command = ["oclgrind", "--inst-counts", sys.executable, "-c", code]
    log = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root).stdout
    pattern = r"(?:load|store) global \(([\d,]+) bytes\)"
    return [
        sum(int(size.replace(",", "")) for size in re.findall(pattern, part))
        for part in log.split("Instructions executed for kernel '")[1:]
    ]


def compiled(vendor, launched):
    """The resources of each launch, under any cap that its template sets."""
    found = {}
    for template, options in {(template, options) for template, options, _ in launched}:
        source = source_for(vendor, template, dict(options))
        found[template, options] = resources(
            vendor, source.text, source.declarations.most_registers
        )
    return [found[template, options][name] for template, options, name in launched]


def counts(scheme):
    """Count for N weights. Registers and local memory are those of the largest kernel."""
    launched = record([lambda queue: clr.resample(weights(N), scheme, queue=queue)])
    nvidia, amd = compiled("nvidia", launched), compiled("amd", launched)
    return Counts(
        len(launched),
        round(sum(traffic(scheme)) / N, 1),
        max(each.registers for each in nvidia),
        max(each.registers for each in amd),
        max(each.local_memory for each in amd),
    )
