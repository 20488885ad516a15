"""The tuning file, and the tuner that fills it."""

import csv
import itertools
import json
import warnings

import numpy as np
import pytest
from support import ROOT, bell

import clresample as clr
from clresample._checks import cases, digests
from clresample._cli import main
from clresample._runtime import parameters, tuning_file
from clresample._runtime.parameters import Parameters
from clresample._runtime.programs import Builder
from clresample._runtime.queues import runtime_for
from clresample._tuning import radix_advice, search, workloads


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_TUNING", str(tmp_path / "tuning.json"))
    monkeypatch.setattr(tuning_file, "revision", hash(tmp_path))
    return tmp_path / "tuning.json"


@pytest.fixture
def stored(queue):
    text = (ROOT / "tests/data/tuning-v1.json").read_text()
    return text.replace(
        '"PLATFORM | DEVICE | DRIVER"', json.dumps(tuning_file.device_key(queue.device))
    )


@pytest.fixture
def few_candidates(monkeypatch):
    """Small jobs and two candidates, so that a search builds little."""
    monkeypatch.setitem(workloads.SHAPES, "large", (1, 2**14))

    def candidates(self, quick):
        return [self.default, self.default._replace(teams_per_unit=3)]

    monkeypatch.setattr(search.Search, "_candidates", candidates)


def in_use(queue, n, real="float"):
    return Builder(queue.context, queue.device).parameters("resampling/systematic", real, n)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens_whole(path, stored, queue, encoding):
    path.write_text(stored, encoding, newline="\r\n")
    assert in_use(queue, 100) == Parameters("gpu", 32, 3, 1, 2, 640)
    assert in_use(queue, 2**20) == Parameters("cpu", 1, 512, 4, 16, 32768)
    assert in_use(queue, 5000, "double") == Parameters("cpu", 1, 128, 8, 4, 32768)
    assert in_use(queue, 5000) == parameters.default(queue.device, "systematic", "medium", None)


def test_the_library_loads_it_and_the_ancestors_stay(path, stored, queue, monkeypatch):
    w = bell(900)
    expected = clr.resample(w, rng=1)
    path.with_name("other.json").write_text(stored)
    monkeypatch.setenv("CLRESAMPLE_TUNING", str(path.with_name("other.json")))
    monkeypatch.setattr(tuning_file, "revision", -1)
    np.testing.assert_array_equal(clr.resample(w, rng=1), expected)
    built = runtime_for(queue).builder.programs
    assert any(key[1] == Parameters("gpu", 32, 3, 1, 2, 640) for key in built)


DAMAGE = {
    "cut short": (lambda text: text[:200], "unusable"),
    "empty": (lambda text: "", "unusable"),
    "a list": (lambda text: "[]", "JSON object"),
    "newer": (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade"),
    "code": (lambda text: text.replace('items": 512', 'items": "512); evil("'), "items is"),
    "a fraction": (lambda text: text.replace('items": 512', 'items": 512.0'), "items is"),
    "no teams": (lambda text: text.replace('unit": 16', 'unit": 0'), "teams_per_unit is 0"),
    "odd group": (lambda text: text.replace('size": 32', 'size": 48'), "group_size is 48"),
    "missing": (lambda text: text.replace('"lanes": 4,', ""), "lanes is None"),
    "nested": (lambda text: "[" * 10**5, "unusable"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_unusable_file_warns_once_and_stays(path, stored, queue, damage, capsys):
    change, cause = DAMAGE[damage]
    path.write_text(change(stored))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in 100, 5000:
            np.testing.assert_array_equal(clr.resample(np.ones(n, "f4")), np.arange(n))
    assert len(caught) == 1
    assert cause in str(caught[0].message)
    assert in_use(queue, 100) == parameters.default(queue.device, "systematic", "small", None)
    assert main(["tune", "--quick", "systematic"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert path.read_text() == change(stored)


def test_overwrite_keeps_the_old_file(path, few_candidates):
    path.write_text("damaged")
    clr.tune("systematic", quick=True, overwrite=True, progress=False)
    assert path.with_name("tuning.json.1.bak").read_text() == "damaged"
    assert json.loads(path.read_text())["version"] == 1


def test_tuning_one_family_keeps_the_rest_and_exports(path, stored, queue, few_candidates, capsys):
    path.write_text(stored)
    table, plot = path.with_name("all.csv"), path.with_name("all.png")
    assert main(["tune", "--quick", "cumsum", "--csv", str(table), "--plot", str(plot)]) == 0
    assert "[1/1] cumsum" in capsys.readouterr().err
    document = json.loads(path.read_text())
    winner = document["devices"][tuning_file.device_key(queue.device)].pop("cumsum")
    assert document == json.loads(stored)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    chosen = [int(row["teams_per_unit"]) for row in rows if row["chosen"] == "True"]
    assert len(rows) == 2
    assert chosen == [winner["float32"]["large"]["teams_per_unit"]]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_an_interrupt_keeps_what_was_finished(path, queue, few_candidates, monkeypatch):
    find = search.Search.find

    def interrupted(self, *arguments):
        if self.family == "cumsum":
            raise KeyboardInterrupt
        return find(self, *arguments)

    monkeypatch.setattr(search.Search, "find", interrupted)
    assert main(["tune", "--quick", "systematic", "cumsum"]) == 130
    assert list(tuning_file.read(path, queue.device)[1]) == [("systematic", "float32", "large")]


def test_a_failed_write_leaves_the_file_whole(path, stored, queue, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path.write_text(stored)
    monkeypatch.setattr(tuning_file.os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        tuning_file.store(path, queue.device, ("ssp", "float32", "small"), in_use(queue, 1))
    assert path.read_text() == stored
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("quick", [True, False])
def test_the_search_can_start_from_any_of_nvidias_defaults(other_queue, quick):
    for family, size in itertools.product(parameters.FAMILIES, parameters.SIZE_CLASSES):
        found = search.Search(other_queue, (family, "float32", size), None, None)
        found.best = found.default = start = parameters.gpu_default("nvidia", family, size)
        usable = [each for each in found._candidates(quick) if not each.fault()]
        assert usable[0] == start
        for name in "items", "group_size", "teams_per_unit":
            assert len({getattr(each, name) for each in usable if each.layout == "gpu"}) > 1


def test_a_fast_wrong_candidate_and_an_impossible_one_lose(path, other_queue, monkeypatch):
    outcomes, builder = {}, runtime_for(other_queue).builder

    def run():
        teams = builder.override("resampling/systematic").teams_per_unit
        if teams == 5:
            raise clr.DeviceError("too large")
        return workloads.bell_shaped(other_queue, (1 if teams == 3 else 2**16,), "float32")

    def report(candidate, outcome, *_):
        outcomes[candidate.teams_per_unit] = outcome

    found = search.Search(other_queue, ("systematic", "float32", "large"), run, report)
    tried = [found.default, *(found.default._replace(teams_per_unit=k) for k in (3, 5))]
    monkeypatch.setattr(found, "_candidates", lambda quick: tried)
    try:
        assert found.find(True, np.inf) == found.default
    finally:
        builder.override = None
    assert outcomes[3].startswith("rejected")
    assert outcomes[5].startswith("skipped")


def test_noise_does_not_displace_a_default_and_a_gain_does():
    noise = np.random.default_rng(0).lognormal(0, 0.2, (2000, 2, 11))
    assert np.mean([search.beats(list(a), list(b)) for a, b in noise]) < 0.012
    assert np.mean([search.beats(list(0.5 * a), list(b)) for a, b in noise]) > 0.95


def test_radices_are_advice(path, queue, few_candidates, monkeypatch):
    monkeypatch.setattr(radix_advice, "_N", 2**12)
    monkeypatch.setattr(radix_advice, "_RADICES", [(64, 64), (4,) * 6])
    rows = clr.tune("butterfly", quick=True, progress=False)
    errors = {row["radices"]: row["error"] for row in rows if row["outcome"] == "advice"}
    assert 1 < errors["64x64"] < errors["4x4x4x4x4x4"]
    assert "radices" not in path.read_text()


def test_bad_requests_are_refused_before_any_work(path):
    with pytest.raises(ValueError, match="known ones are systematic"):
        clr.tune("sistematic")
    with pytest.raises(ValueError, match="folder that exists"):
        clr.tune(csv=path / "absent" / "all.csv")
    assert not path.exists()


@pytest.mark.parametrize(
    "launch",
    [
        Parameters("cpu", 1, 128, 16, 3, 100),
        Parameters("cpu", 1, 1024, 4, 256, 1),
        Parameters("gpu", 512, 3, 1, 1, 2**24 - 1),
        Parameters("gpu", 256, 7, 1, 256, 1),
        Parameters("gpu", 64, 17, 1, 256, 1),
    ],
)
@pytest.mark.slow
def test_the_extreme_choices_change_no_result(other_queue, launch):
    assert launch.fault() is None
    builder = runtime_for(other_queue).builder
    builder.override = lambda _: launch
    try:
        for case in cases.all_cases():
            if case.name in ("systematic", "stratified, large", "gamma"):
                found = digests.digest(case.run(other_queue))
                assert digests.agree(found, digests.known()[case.name]), case.name
    finally:
        builder.override = None
