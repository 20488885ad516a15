"""bench/card.py, on small jobs and PoCL's gpu layout."""

import re

import pytest
from support import ROOT, from_bench, run_python

PEERS = "jax", "matplotlib", "numba", "pandas", "particles", "pypomp", "scipy"


@pytest.mark.portability
def test_the_whole_report_needs_only_the_runtime_dependencies(tmp_path):
    for name in PEERS:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    path, settings = (
        tmp_path / "report.md",
        {"CLRESAMPLE_LAYOUT": "gpu", "PYTHONPATH": str(tmp_path)},
    )
    arguments = ROOT / "bench/card.py", "--small", "--out", path, "--seconds", 1500
    done = run_python(*arguments, timeout=1600, **settings)
    report = path.read_text()
    assert done.returncode == 0, report + done.stderr
    assert report.count("\n## ") == 5
    assert re.search(r"\n\d+ passed, 0 failed", report)
    timed = re.findall(
        r"^\| .* \| ([\d.,e-]+) \| (\d+) \| ([\d.,e-]+) \| `[\w/]+` \d+, ", report, re.M
    )
    assert len(timed) == 14 + 6 + 4
    assert all(float(x.replace(",", "")) > 0 for row in timed for x in row)
    assert "| systematic | " in report


def test_a_part_that_crashes_or_hangs_leaves_the_others(tmp_path, monkeypatch):
    card, lines = from_bench("card"), []
    monkeypatch.setattr(card, "JOBS", tmp_path / "jobs.py")
    card.JOBS.write_text("""import os, sys, time
print("| a row of", sys.argv[1], flush=True)
if sys.argv[1] == "check": print("the cause", file=sys.stderr, flush=True); os._exit(9)
if sys.argv[1] == "butterfly": time.sleep(99)""")
    assert card.run_all(["check", "butterfly", "epidemics"], 12, False, lines.append) == [
        "check",
        "butterfly",
    ]
    text = "\n".join(lines)
    assert re.search(
        r"(?s)of check.*status 9.*the cause.*of butterfly.*out of time.*of epidemics", text
    )
