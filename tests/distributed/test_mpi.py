"""Runs the on_*.py of this folder on real ranks. A deadlock shows as a time-out."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, run_python


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_ranks(ranks):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    files = sorted((ROOT / "tests" / "distributed").glob("on_*.py"))
    done = run_python(
        *("-m", "pytest", "-q", "-x", "--tb=short", "-m", "", "-p", "no:cacheprovider", *files),
        prefix=[mpiexec, "-n", str(ranks)],
        timeout=420,
        MPIEXEC_TIMEOUT="400",
        POCL_MAX_PTHREAD_COUNT="1",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


def test_the_package_imports_without_mpi():
    code = """import sys
sys.modules["mpi4py"] = None
import clresample
clresample.distributed.ess([1], None)"""
    assert "TypeError: comm must be an mpi4py" in run_python("-c", code).stderr
