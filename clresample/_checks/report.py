"""Runs the cases, and prints a table that suits a bug report."""

from __future__ import annotations

import platform
import time

import numpy as np
import pyopencl as cl

from .. import __version__
from .._runtime import tuning_file
from .._runtime.hardware import describe, has_fp64
from .._runtime.parameters import forced_layout
from .cases import Case, all_cases
from .digests import agree, digest, known


def in_one_line(error: Exception) -> str:
    """Format an exception for a cell of a table."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:600]}"


def _outcome(case: Case, queue: cl.CommandQueue) -> tuple[str, str]:
    """Run a case, and return the Result and Detail cells of its row."""
    if case.needs_fp64 and not has_fp64(queue.device):
        return "skipped", "the device has no fp64"
    start = time.perf_counter()
    try:
        found, expected = digest(case.run(queue)), known()[case.name]
    except Exception as error:  # whatever a driver does to one case, the others are still of use
        return "ERROR", in_one_line(error)
    if not agree(found, expected):
        return "MISMATCH", f"found {found}, expected {expected}"
    return "ok", f"{time.perf_counter() - start:.1f} s"


def print_setting(queue: cl.CommandQueue) -> None:
    """Print the library's versions, the device and its tuning, as the heading of a report."""
    print(f"clresample {__version__}, PyOpenCL {cl.VERSION_TEXT}, NumPy {np.__version__}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(describe(queue.device))
    tuned = len(tuning_file.tuned(queue.device))
    print(f"Layout: {forced_layout() or 'automatic'}. Tuned entries: {tuned}.\n")


def check(queue: cl.CommandQueue, small: bool = False) -> bool:
    """Run the cases and print their table. Return whether all that ran gave the known results."""
    print_setting(queue)
    print(f"| {'Case':30} | {'Result':8} | Detail |\n| {'-' * 30} | {'-' * 8} | ------ |")
    outcomes = []
    for case in all_cases():
        if not (small and case.large):
            outcome, detail = _outcome(case, queue)
            outcomes.append(outcome)
            print(f"| {case.name:30} | {outcome:8} | {detail:6} |", flush=True)
    passed, skipped = outcomes.count("ok"), outcomes.count("skipped")
    failed = len(outcomes) - passed - skipped
    print(f"\n{passed} passed, {failed} failed, {skipped} skipped.")
    return not failed
