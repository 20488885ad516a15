"""Checks and times the library on one device, and writes a Markdown report to send to us.

It needs only the library's own dependencies, and no network. Each part runs in a process of its
own, so one that fails or runs out of time does not end the others.
"""

import argparse
import datetime
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

JOBS = Path(__file__).with_name("card_jobs.py")
# Each part's title, and its share of the time. What a part does not use goes to the later ones.
PARTS = {
    "check": ("Checks", 9),
    "resamplers": ("Resamplers and gamma", 3),
    "butterfly": ("The butterfly", 2),
    "epidemics": ("Epidemic models", 6),
    "tuning": ("A quick tuning", 3),
}
ERROR_LINES = 12  # of a failed part's standard error, which go into the report


def run_part(command, seconds, write):
    """Run a part, and pass on each line that it prints. Return what went wrong, or None."""
    with tempfile.TemporaryFile("w+", errors="replace") as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        deadline = time.monotonic() + seconds
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        try:
            for line in process.stdout:
                write(line.rstrip("\n"))
            status = process.wait()
        finally:
            timer.cancel()
            process.kill()
            process.stdout.close()
        if status == 0:
            return None
        if time.monotonic() >= deadline:
            return f"It ran out of time after {seconds:.0f} s. Pass a larger --seconds."
        errors.seek(0)
        log = "".join(errors.readlines()[-ERROR_LINES:])
        return f"It ended with status {status}." + (f"\n\n```\n{log}```" if log else "")


def run_all(parts, seconds, small, write):
    """Run the parts within so many seconds in all. Return those that failed."""
    start, failed = time.monotonic(), []
    write(f"# clresample on one device, {datetime.date.today()}")
    if small:
        write("\nThese are small jobs, which test the script. Their times say nothing of a card.")
    for k, name in enumerate(parts):
        title, share = PARTS[name]
        left = start + seconds - time.monotonic()
        allowed = max(left * share / sum(PARTS[each][1] for each in parts[k:]), 1)
        write(f"\n## {title}\n")
        command = [sys.executable, "-u", str(JOBS), name, f"{allowed:.0f}", *["--small"] * small]
        if fault := run_part(command, allowed, write):
            write(f"\n**This part failed.** {fault}")
            failed.append(name)
    outcome = f"These parts failed: {', '.join(failed)}." if failed else "Every part passed."
    write(f"\n{outcome} It all took {time.monotonic() - start:.0f} s.")
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default="card-report.md", help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=460, help="in all; default: %(default)s")
    parser.add_argument("--small", action="store_true", help="tiny jobs, to test the script")
    options = parser.parse_args()
    for name in set(options.parts) - set(PARTS):
        parser.error(f"unknown part {name!r}; choose from {', '.join(PARTS)}")
    if not 0 < options.seconds < 10**6:
        parser.error(f"--seconds is {options.seconds}, and must be above 0 and below a million")
    # The parts import this checkout, installed or not.
    paths = [str(JOBS.resolve().parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)
    try:
        report = options.out.open("w", encoding="utf-8")
    except OSError as error:
        parser.error(f"cannot write the report: {error}")

    def write(line):
        print(line, file=report, flush=True)
        print(line, flush=True)

    with report:
        failed = run_all(options.parts or list(PARTS), options.seconds, options.small, write)
    print(f"\nThe report is {options.out}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
