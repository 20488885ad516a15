"""The compilers for NVIDIA, AMD and Intel GPUs, and the resources that they give each kernel."""

import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from clresample._runtime import parameters
from clresample._runtime.quirks import Target
from clresample._runtime.templates import render

CLANG = (
    "clang-15 -x cl -cl-std=CL1.2 -O3 -S -w -Xclang -finclude-default-header -o - - "
    "-target nvptx64--nvidiacl -march=sm_75 "
    "-Xclang -mlink-builtin-bitcode -Xclang /usr/lib/clc/nvptx64--nvidiacl.bc"
)


class Resources(NamedTuple):
    registers: int = 0
    spilled: int = 0  # bytes of spills or stack
    local_memory: int = 0


def source_for(vendor, template, options):
    """What a GPU of the vendor is given for large rows, or for small ones in one launch."""
    family = parameters.FAMILY_OF.get(options.get("tuned_as", template))
    size = "small" if options.get("one_launch") or family == "short series" else "large"
    launch = parameters.gpu_default(vendor, family, size)
    fp64 = vendor != "intel" or "double" in options.values()  # Intel's newer GPUs have none
    return render(template, launch, Target(fp64=fp64, caps_registers=vendor == "nvidia"), **options)


def _run(command, text=""):
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def _sizes(text, patterns):
    """Compilers leave out a size that is 0."""
    found = [re.search(pattern, text) for pattern in patterns]
    return Resources(*(int(each[1]) if each else 0 for each in found))


def _with_group_sizes(assembly, source):
    """Add `.reqntid` to each kernel that fixes its work-group's size, as NVIDIA's driver does."""
    for name in re.findall(r"reqd_work_group_size\(GROUP_SIZE, 1, 1\)\)\)\s+void (\w+)", source):
        size = re.search(r"#define GROUP_SIZE (\d+)", source)[1]
        assembly, count = re.subn(
            rf"\.entry {name}\([^)]*\)", rf"\g<0>\n.reqntid {size}, 1, 1", assembly
        )
        assert count == 1
    return assembly


def _nvidia(source, folder, most_registers=0):
    """Without ptxas, this shows only that clang writes PTX."""
    assembly = _run(CLANG.split(), source).stdout
    if not shutil.which("ptxas"):
        return dict.fromkeys(re.findall(r"\.entry (\w+)", assembly), Resources())
    given = folder / "kernels.ptx"
    given.write_text(_with_group_sizes(assembly, source))
    cap = [f"-maxrregcount={most_registers}"] * bool(most_registers)
    log = _run(["ptxas", "-v", "-arch=sm_80", *cap, "-o", folder / "kernels.cubin", given]).stderr
    found = {}
    for part in log.split("Compiling entry function '")[1:]:
        sizes = ("registers", "bytes stack", "bytes smem")
        found[part.split("'")[0]] = _sizes(part, [rf"(\d+) {each}" for each in sizes])
    return found


def _amd(source, folder):
    pattern = r"\.amdhsa_kernel (\w+)" + "".join(
        rf".*?; {what}: (\d+)" for what in ("NumVgprs", "ScratchSize", "LDSByteSize")
    )
    assembly = _run([sys.executable, Path(__file__).with_name("comgr.py")], source).stdout
    found = re.findall(pattern, assembly, re.S)
    return {name: Resources(*map(int, sizes)) for name, *sizes in found}


def _intel(source, folder):
    given = folder / "kernels.cl"
    given.write_text(source)
    chip = "skl" if "cl_khr_fp64" in source else "dg2"
    options = ["-device", chip, "-options", "-cl-std=CL1.2 -w", "--format", "zebin"]
    _run(["ocloc", "compile", "-file", given, "-out_dir", folder, *options])
    # The binary describes its kernels in YAML.
    described = next(folder.glob("*.bin")).read_bytes().decode("latin-1")
    found = {}
    kernels = described.split("kernels:\n")[1].split("kernels_misc_info")[0]
    for part in f"\n{kernels}".split("\n  - name:")[1:]:
        sizes = ("grf_count: +", r"usage: +\w+_space\s+size: +", "slm_size: +")
        found[part.split()[0]] = _sizes(part, [rf"{each}(\d+)" for each in sizes])
    found.pop("Intel_Symbol_Table_Void_Program", None)  # which stands for a program's constants
    return found


def resources(vendor, source, most_registers=0):
    """Compile a program, and return the `Resources` of its kernels by name.

    Only NVIDIA's compiler takes a cap on registers.
    """
    nvidia = partial(_nvidia, most_registers=most_registers)
    with tempfile.TemporaryDirectory() as folder:
        return {"nvidia": nvidia, "amd": _amd, "intel": _intel}[vendor](source, Path(folder))
