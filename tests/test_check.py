"""`clresample check`: its digests, its table and its exit status."""

import known_results
import pytest

import clresample as clr
from clresample._checks import cases, digests, report
from clresample._cli import main


def test_digests_come_from_the_references():
    derived, stored = known_results.all_digests(), digests.known()
    assert set(derived) == set(stored) == {case.name for case in cases.all_cases()}
    assert [name for name in stored if not digests.agree(derived[name], stored[name])] == []


def test_digests_notice_one_ancestor_and_a_small_bias():
    a, w = cases.ancestors(cases.SMALL), cases.weights(cases.SMALL)
    other = a.copy()
    other[700] += 1
    assert not digests.agree(digests.digest(a), digests.digest(other))
    assert not digests.agree(digests.digest(w), digests.digest(w * 1.0001))
    assert not digests.agree(digests.digest(w), digests.digest(w * float("nan")))


@pytest.fixture
def few(monkeypatch):
    chosen = [case for case in cases.all_cases() if case.name.startswith("systematic, ")]
    monkeypatch.setattr(report, "all_cases", lambda: chosen)
    return chosen


def test_a_sound_device_passes(few, capsys, queue):
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert queue.device.name in printed
    assert queue.device.driver_version in printed
    assert f"{len(few)} passed, 0 failed" in printed


def test_a_mismatch_and_an_error_fail_and_the_rest_still_runs(few, capsys):
    few[0] = few[0]._replace(run=lambda _: clr.resample(cases.weights(cases.SMALL), rng=1))
    few[1] = few[1]._replace(run=lambda _: clr.resample([]))
    assert main(["check"]) == 1
    printed = capsys.readouterr().out
    assert "MISMATCH" in printed
    assert "ValueError: There are no weights" in printed
    assert f"{len(few) - 2} passed, 2 failed" in printed
