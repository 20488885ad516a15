"""Runs the small cases of `clresample check` on the gpu layout, at one work-group size.

Usage: run_cases.py GROUP_SIZE [CASE [TEXT]]. TEXT is taken out of the kernels before they build.
"""

import sys

import clresample as clr
from clresample._checks import digests
from clresample._checks.cases import all_cases
from clresample._runtime import programs
from clresample._runtime.parameters import Parameters
from clresample._runtime.queues import runtime_for

group_size, only, removed = [*sys.argv[1:], "", ""][:3]
queue = clr.default_queue()
runtime_for(queue).builder.impose(lambda _: Parameters("gpu", int(group_size), 3, 1, 3, 500))
if removed:
    render = programs.render
    programs.render = lambda *given, **options: render(*given, **options).replace(removed, "")

print(queue.device.platform.name)
for case in all_cases():
    if not case.large and only in ("", case.name):
        right = digests.agree(digests.digest(case.run(queue)), digests.known()[case.name])
        print("ok" if right else "MISMATCH", case.name, flush=True)
