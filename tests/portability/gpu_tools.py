"""What stands in for a GPU: two compilers, and Oclgrind's counts."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import pyopencl as cl

import clresample as clr
from clresample._runtime import parameters
from clresample._runtime.commands import Commands
from clresample._runtime.queues import runtime_for
from clresample._runtime.quirks import Target
from clresample._runtime.templates import render

CLANG = "clang-15 -x cl -cl-std=CL1.2 -O3 -S -w -Xclang -finclude-default-header -o - -"
TARGETS = {
    "nvidia": ("-target nvptx64--nvidiacl -march=sm_75", "nvptx64--nvidiacl.bc"),
    "amd": ("-target amdgcn-mesa-mesa3d -mcpu=gfx906 -nogpulib", "gfx906-amdgcn-mesa-mesa3d.bc"),
}


def record(runs):
    """Run functions of a queue on the gpu layout, and list each (template, options, kernel)."""
    queue = cl.CommandQueue(cl.Context([clr.default_queue().device]))
    runtime_for(queue).builder.override = lambda _: parameters.default(
        queue.device, None, "small", "gpu"
    )
    launched, launch = [], Commands.launch

    def watched(self, pipeline, grid, *scratch, **arguments):
        for each in self.plan(pipeline, grid).launches:
            launched.append((pipeline.template, dict(pipeline.options), each.kernel.function_name))
        return launch(self, pipeline, grid, *scratch, **arguments)

    with mock.patch.object(Commands, "launch", watched):
        for run in runs:
            run(queue)
    return launched


def source_for(vendor, template, options):
    """What a GPU of the vendor is given for large rows."""
    launch = parameters.gpu_default(vendor, parameters.FAMILY_OF.get(template), "large")
    return render(template, launch, Target(), **options)


def _run(command, text):
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def assemble(vendor, source):
    flags, library = TARGETS[vendor]
    link = f"-Xclang -mlink-builtin-bitcode -Xclang /usr/lib/clc/{library}"
    return _run(f"{CLANG} {flags} {link}".split(), source).stdout


def resources(vendor, source):
    """Each kernel's registers, bytes of spills or stack, and local memory. NVIDIA's need ptxas."""
    assembly = assemble(vendor, source)
    if vendor == "amd":
        pattern = r"\.amdgpu_hsa_kernel (\w+)" + "".join(
            rf".*?; {what}: (\d+)" for what in ("NumVgprs", "ScratchSize", "LDSByteSize")
        )
        return {name: tuple(map(int, rest)) for name, *rest in re.findall(pattern, assembly, re.S)}
    if not shutil.which("ptxas"):
        return dict.fromkeys(re.findall(r"\.entry (\w+)", assembly), (0, 0, 0))
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "kernels.ptx"), Path(folder, "kernels.cubin")
        given.write_text(assembly)
        log = _run(["ptxas", "-v", "-arch=sm_80", "-o", made, given], "").stderr
    found = {}
    for part in log.split("Compiling entry function '")[1:]:
        sizes = [
            re.search(rf"(\d+) {what}", part) for what in ("registers", "bytes stack", "bytes smem")
        ]
        found[part.split("'")[0]] = tuple(int(size[1]) if size else 0 for size in sizes)
    return found


def traffic(scheme, n):
    """The bytes of global memory that each launch reads and writes, for a scheme given as code."""
    code = f"""
import clresample as clr
from clresample._checks.cases import weights
clr.resample(weights({n}), {scheme}, rng=1)"""
    root = Path(clr.__file__).parent.parent
    command = ["oclgrind", "--inst-counts", sys.executable, "-c", code]
    log = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root).stdout
    moved = Counter()
    for k, part in enumerate(log.split("Instructions executed for kernel '")[1:]):
        sizes = re.findall(r"(?:load|store) global \(([\d,]+) bytes\)", part)
        moved[k, part.split("'")[0]] = sum(int(size.replace(",", "")) for size in sizes)
    return moved
