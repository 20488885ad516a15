"""Runs the small cases of `clresample check` at one work-group size; 1 is the cpu layout.

Usage: run_cases.py GROUP_SIZE [CASES [TEXT]]. A | separates the names of CASES. The first
TEXT in each program is taken out.
"""

import sys

import clresample as clr
from clresample._checks import digests
from clresample._checks.cases import all_cases
from clresample._resampling import butterfly
from clresample._runtime import quirks
from clresample._runtime.parameters import Parameters
from clresample._runtime.queues import runtime_for

group_size, only, removed = [*sys.argv[1:], "", ""][:3]
queue = clr.default_queue()
shape = ("cpu", 1, 128, 4) if group_size == "1" else ("gpu", int(group_size), 3, 1)
grain = 2**20 if group_size == "32" else 500  # one size runs each row in one launch
runtime_for(queue).builder.override = lambda _: Parameters(*shape, 3, grain)
if group_size == "64":  # one size runs the kernels that large rows get
    butterfly._WORTH_SPECIALISING = 0
if removed:
    build = quirks.build
    quirks.build = lambda c, d, text, *rest: build(c, d, text.replace(removed, "", 1), *rest)

print(queue.device.platform.name)
for case in all_cases():
    if not case.large and (not only or case.name in only.split("|")):
        right = digests.agree(digests.digest(case.run(queue)), digests.known()[case.name])
        print("ok" if right else "MISMATCH", case.name, flush=True)
