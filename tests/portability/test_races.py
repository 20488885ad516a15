"""The small cases under Oclgrind, which reports races, stray accesses and divergent barriers."""

from pathlib import Path

import pytest
from main_cases import MAIN_CASES
from support import ROOT, run_python

from clresample._checks.cases import all_cases

pytestmark = pytest.mark.portability


def simulate(tmp_path, *arguments, local_bytes=32 * 1024):
    """What the cases printed, and what Oclgrind did. It carries on after a report."""
    log = tmp_path / "oclgrind.log"
    prefix = ["oclgrind", "--data-races", "--local-mem-size", str(local_bytes), "--log", str(log)]
    done = run_python(
        Path(__file__).with_name("run_cases.py"), *arguments, prefix=prefix, timeout=900
    )
    assert done.returncode == 0, done.stderr
    platform, *outcomes = done.stdout.splitlines()
    assert platform == "Oclgrind"
    return outcomes, log.read_text() if log.exists() else ""


@pytest.mark.parametrize("group_size", [64, 32, 1])
def test_no_report_and_the_known_results(tmp_path, group_size):
    outcomes, reports = simulate(tmp_path, group_size)
    assert reports[:3000] == ""
    assert outcomes == [f"ok {case.name}" for case in all_cases() if not case.large]


def test_the_usual_work_group_size(tmp_path):
    assert simulate(tmp_path, 256, "|".join(MAIN_CASES)) == ([f"ok {x}" for x in MAIN_CASES], "")


def test_substeps_read_only_their_own_rows(tmp_path):
    log, test = tmp_path / "oclgrind.log", ROOT / "tests/filtering/test_real_time.py"
    arguments = (
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        test,
        "-k",
        "gets_its_own_time and gpu",
    )
    done = run_python(*arguments, prefix=["oclgrind", "--data-races", "--log", str(log)])
    assert "1 passed" in done.stdout, done.stdout + done.stderr
    assert log.read_text() == ""


def test_a_wide_work_group(tmp_path):
    """Only NVIDIA's cards get one so wide, and they have 48 KiB of local memory."""
    name = "filter in one launch, quantiles"
    assert simulate(tmp_path, 512, name, local_bytes=48 * 1024) == ([f"ok {name}"], "")


def test_a_missing_barrier_is_reported(tmp_path):
    assert "data race" in simulate(tmp_path, 64, "systematic", "BARRIER();")[1]
