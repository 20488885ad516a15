"""What a type checker makes of the public interface."""

import pytest
from support import ROOT, run_python


@pytest.mark.typing
def test_mypy_on_a_users_program():
    done = run_python(
        "-m", "mypy", "--strict", ROOT / "tests/project/typed_program.py", MYPYPATH=str(ROOT)
    )
    assert done.returncode == 0, done.stdout
