"""Runs a few cases of `clresample check`, for a CPU that is emulated and so too slow for all.

Usage: few_cases.py MACHINE. It fails on another kind of machine, or on a wrong digest.
"""

import os
import platform
import sys

import clresample as clr
from clresample._checks import digests
from clresample._checks.cases import all_cases
from clresample._runtime.hardware import describe

assert platform.machine() == sys.argv[1], platform.machine()
queue = clr.default_queue()
print(describe(queue.device))
cases = {case.name: case for case in all_cases()}
# The filter's model is traced.
for name in "systematic, float32 logs", "gamma", "filter in one launch, systematic":
    found = digests.digest(cases[name].run(queue))
    assert digests.agree(found, digests.known()[name]), f"{name} gives {found}"
    print("ok", name, flush=True)
print(os.environ.get("POCL_EXTRA_BUILD_FLAGS", ""))
