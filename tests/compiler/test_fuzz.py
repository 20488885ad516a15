"""Generated programs give the same on every path of the compiler, and what gcc makes of them."""

import shutil

import pytest
from fuzz import disagreements

from clresample.smc._compiler import compiled, divergence

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is the reference")


@pytest.mark.core
@pytest.mark.parametrize("seed", [pytest.param(0, marks=needs_gcc), 3])
def test_all_paths_agree(seed):
    assert disagreements(seed, 5) == {}


@pytest.mark.slow
def test_that_would_catch_a_missing_mask(monkeypatch):
    monkeypatch.setattr(divergence._Masking, "select", lambda self, active, new, old: new)
    compiled.compile_model.cache_clear()
    try:
        assert set(disagreements(3, 5)) == {"vectors"}
    finally:
        compiled.compile_model.cache_clear()
