"""A filter that is pickled, copied or interrupted goes on bit for bit."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import ROOT, run_python

import clresample as clr
from clresample.smc import ParticleFilter, StochasticVolatility
from clresample.smc._filtering import series as _series

Y = np.sin(np.arange(12))
OPTIONS = {
    "small": {"n_particles": 300, "genealogy": True, "quantiles": [0.5]},
    "large": {"n_particles": 200_000},
    "butterfly": {"n_particles": 300, "scheme": "butterfly", "threshold": 0.9},
    "in place": {"n_particles": 300, "in_place": True},
}


def halfway(name, rng=1):
    pf = ParticleFilter(StochasticVolatility(sigma=0.8), rng=rng, **OPTIONS[name])
    pf.run(Y[:6])
    return pf


def rest(pf):
    return [pf.step(y).log_likelihood for y in Y[6:]], pf.particles.get().tolist()[:20]


@pytest.mark.parametrize("name", OPTIONS)
def test_copies_go_on_alike_and_apart(name):
    expected, pf = rest(halfway(name)), halfway(name)
    copies = [copy.copy(pf), copy.deepcopy(pf), pickle.loads(pickle.dumps(pf)), pf]
    assert [rest(each) for each in copies] == [expected] * 4
    assert_array_equal(copies[2].genealogy, pf.genealogy)


@pytest.mark.slow
def test_in_another_process_on_another_layout(tmp_path):
    pf = halfway("small", clr.random.XORWOW(1, streams=64))
    (tmp_path / "pf").write_bytes(pickle.dumps(pf))
    code = (
        "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).step(0.5).log_likelihood)"
    )
    done = run_python("-c", code, tmp_path / "pf", CLRESAMPLE_LAYOUT="gpu")
    assert float(done.stdout) == pf.step(0.5).log_likelihood


def test_version_1_opens():
    """The file has two filters. The model of the first is a pickle of version 2."""
    stored = pickle.loads((ROOT / "tests/data/filter-v1.pickle").read_bytes())
    expected = json.loads((ROOT / "tests/data/filter-v1.json").read_text())
    for pf, saved in zip(stored, expected, strict=True):
        assert pf.t == saved["t"]
        assert_array_equal(pf.particles.get()[:20], saved["particles"])
        assert_array_equal(pf.log_weights.get()[:20], saved["log_weights"])
        # The release that wrote it went on with other draws, so this is within their noise.
        assert rest(pf)[0] == pytest.approx(saved["later_log_likelihoods"], abs=0.5)
    assert stored[0].model.states == ("level", "count")
    assert stored[0].history.shape == (12, 50, 2)


def test_a_later_version_is_refused():
    saved = {**halfway("small").__getstate__(), "version": 99}
    with pytest.raises(ValueError, match="version"):
        ParticleFilter.__new__(ParticleFilter).__setstate__(saved)


@pytest.mark.parametrize("within_a_launch", [False, True])
def test_an_interrupted_run_stays_at_a_finished_step(within_a_launch, monkeypatch):
    expected, advance = rest(halfway("small")), _series.SeriesStepper.advance
    pf = ParticleFilter(StochasticVolatility(sigma=0.8), rng=1, **OPTIONS["small"])

    def interrupt(t):
        if t == 6:
            raise KeyboardInterrupt

    def interrupted(stepper, last, segment):
        return [advance(stepper, last, segment), interrupt(segment.t)][0]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_series.SeriesStepper, "steps_per_wait", lambda *_: 3)
        patch.setattr(_series.SeriesStepper, "advance", interrupted)
        pf.run(Y, progress=lambda t, _: within_a_launch or interrupt(t))
    assert pf.t == 6
    assert rest(pf) == expected
