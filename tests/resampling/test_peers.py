"""The lines of docs/switching.md, inside the real libraries."""

import numpy as np
import pytest
from support import bell, code_in

import clresample as clr

pytestmark = [pytest.mark.peers, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture
def switched(monkeypatch):
    """The names that the page defines, and the sizes that `clr.resample` is then called with."""
    resample, sizes, names = clr.resample, [], {}
    monkeypatch.setattr(
        clr, "resample", lambda w, *a, **k: sizes.append(len(w)) or resample(w, *a, **k)
    )
    exec(code_in("docs/switching.md"), names)
    return names, sizes


def test_particles_filters_with_our_resampler(switched):
    import particles
    from particles import kalman, state_space_models

    model, y = kalman.LinearGauss(rho=0.9, sigmaX=1.0, sigmaY=1.0), np.sin(np.arange(20))
    exact = kalman.Kalman(ssm=model, data=y)
    exact.filter()
    np.random.seed(1)  # noqa: NPY002
    fk = state_space_models.Bootstrap(ssm=model, data=y)
    found = particles.SMC(fk=fk, N=20_000, resampling="clresample", ESSrmin=1)
    found.run()
    assert switched[1].count(20_000) == 19
    assert found.logLt == pytest.approx(float(np.sum(exact.logpyt)), abs=0.15)


@pytest.mark.parametrize("name", ["systematic", "stratified", "multinomial"])
def test_filterpy_gets_the_same_kind_of_answer(switched, name):
    from filterpy import monte_carlo

    x = np.linspace(0, 1, 5000)
    w = bell(5000, float) * x / (bell(5000, float) @ x)
    np.random.seed(1)  # noqa: NPY002
    theirs = getattr(monte_carlo, f"{name}_resample")(w)
    ours = (
        switched[0]["systematic_resample"](w)
        if name == "systematic"
        else clr.resample(w, name, rng=1)
    )
    assert (ours.shape, ours.dtype.kind) == (theirs.shape, theirs.dtype.kind)
    assert x[ours].mean() == pytest.approx(x[theirs].mean(), abs=0.025)
    assert 5000 in switched[1]
