"""`clresample check` and `clresample bench`: digests, tables and exit statuses."""

import known_results
import numpy as np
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


@pytest.mark.parametrize("apart", [1, 7, 700])
def test_digests_notice_two_floats_that_change_places(apart):
    sums = np.cumsum(cases.weights(cases.SMALL))
    for k in range(0, len(sums) - apart, 13):
        swapped = sums.copy()
        swapped[[k, k + apart]] = sums[[k + apart, k]]
        if abs(sums[k + apart] - sums[k]) > 1e-3 * sums[-1]:
            assert not digests.agree(digests.digest(swapped), digests.digest(sums))


def test_a_cumsum_in_the_wrong_order_fails(monkeypatch, capsys):
    """Every seventh entry moves on by seven places, which leaves every mean as it was."""
    case = next(case for case in cases.all_cases() if case.name == "cumsum, float32")

    def shuffled(queue):
        sums = case.run(queue)
        sums[::7] = np.roll(sums[::7], 1)
        return sums

    monkeypatch.setattr(report, "all_cases", lambda: [case, case._replace(run=shuffled)])
    assert main(["check"]) == 1
    assert "1 passed, 1 failed" in capsys.readouterr().out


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


@pytest.mark.slow
def test_bench_times_every_job_and_goes_on_after_an_error(monkeypatch, capsys, queue):
    monkeypatch.setattr(clr, "cumsum", lambda _: clr.resample([]))
    assert main(["bench", "--particles", "300"]) == 1
    printed = capsys.readouterr().out
    assert queue.device.driver_version in printed
    rows = [line.strip("|").split("|") for line in printed.splitlines() if line.startswith("|")]
    table = {job.strip(): cells for job, *cells in rows[2:]}
    assert "There are no weights" in table.pop("cumsum")[1]
    assert float(table["a copy of the weights"][1]) == 1
    assert {"systematic", "gamma, Philox", "2 filters of 256, 10 steps"} < set(table)
    assert all(float(ms) > 0 for ms, _ in table.values())


def test_bench_refuses_no_particles(capsys):
    assert main(["bench", "--particles", "0"]) == 2
    assert "--particles must be from 1" in capsys.readouterr().err
