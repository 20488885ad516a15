"""Empty batches, masked arrays, copies, and results that NumPy reads."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import ROOT, SCHEMES, bell, to_device

import clresample as clr
from clresample._checks.cases import ring
from clresample._checks.ranks import on_ranks


@pytest.mark.parametrize("place", [np.asarray, to_device])
def test_an_empty_batch_works_wherever_a_batch_does(place):
    w, a = place(np.ones((0, 3), np.float32)), place(np.zeros((0, 3), np.int32))
    for scheme in SCHEMES.values():
        assert clr.resample(w, scheme).shape == (0, 3)
    assert clr.resample(w, size=5, rng=clr.random.XORWOW(1)).shape == (0, 5)
    for scheme in "systematic", "butterfly", "blocks", clr.Augmented([ring(3)]):
        shapes = [each.shape for each in clr.resample_adaptive(w, scheme)]
        assert shapes == [(0, 3), (0, 3), (0,), (0,)]
    assert clr.ess(w).shape == clr.logsumexp(w).shape == (0,)
    assert clr.Categorical(w).sample(4).shape == (0, 4)
    for function in clr.normalize, clr.cumsum, clr.adjacent_difference:
        assert function(w).shape == (0, 3)
    assert clr.gather(w, a).shape == clr.gather_inplace(w, a).shape == (0, 3)
    assert clr.permute(a).shape == clr.to_offspring(a).shape == (0, 3)
    assert clr.to_ancestors(a).shape == (0, 0)
    assert clr.random.default_rng(1).dirichlet(w).shape == (0, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logsumexp_of_nothing_but_zero_weights(layout, dtype):
    assert clr.logsumexp(np.array([-np.inf], dtype)) == -np.inf
    rows = np.array([[-np.inf, -np.inf], [0, -np.inf]], dtype)
    assert clr.logsumexp(rows).tolist() == [-np.inf, 0]
    assert on_ranks(2, lambda comm: clr.distributed.logsumexp(rows[0], comm)) == [-np.inf] * 2
    with pytest.raises(ValueError, match="-inf"):
        clr.ess(rows, log=True)


@pytest.mark.parametrize(
    "weights",
    [[np.ma.array([1.0, 99.0], mask=[0, 1])], [1.0, np.ma.masked], ([1.0, np.ma.masked],)],
)
def test_a_mask_inside_a_list_is_refused(weights):
    with pytest.raises(ValueError, match="masked"):
        clr.resample(weights)


def test_masked_and_null_observations_are_missing():
    def run(y):
        return clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 100, rng=1).run(y).mean

    masked = np.ma.array([1, 99, 2], mask=[0, 1, 0])
    for y in masked, list(masked), list(masked[:, None]), [1, None, 2]:
        assert_array_equal(run(y), run([1, np.nan, 2]))
    particles = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 100, rng=1)
    assert particles.step(np.ma.masked).log_likelihood == particles.step(None).log_likelihood == 0


@pytest.mark.core
@pytest.mark.filterwarnings("ignore::pyopencl.CompilerWarning")  # Intel's reports each success
def test_numpy_reads_a_device_result():
    x = clr.random.default_rng(1).random((100, 200))
    host = x.get()
    for view in np.s_[:], np.s_[3], np.s_[::-2, 5:50:3], np.s_[:0]:
        assert np.asarray(x[view]).dtype == np.float32
        assert_array_equal(np.asarray(x[view]), host[view])
    assert np.asarray(x, np.float64).dtype == np.float64
    assert_array_equal(np.histogram(x)[0], np.histogram(host)[0])
    assert isinstance(np.float32(2) * x, clr.DeviceArray)


def test_a_wrong_out_raises_a_public_exception():
    with pytest.raises(clr.OutputTypeError, match="dtype float64") as caught:
        clr.resample([1.0], out=np.empty(1))
    assert isinstance(caught.value, TypeError) and isinstance(caught.value, ValueError)


@pytest.mark.core
def test_a_random_state_is_a_seed():
    expected = clr.resample(bell(50), rng=np.random.Generator(np.random.MT19937(1)))
    assert_array_equal(
        clr.resample(bell(50), rng=np.random.RandomState(np.random.MT19937(1))), expected
    )


def test_a_categorical_is_copied_and_pickled():
    table = clr.Categorical(bell((2, 9)))
    stored = pickle.loads((ROOT / "tests/data/categorical-v1.pickle").read_bytes())
    for twin in pickle.loads(pickle.dumps(table)), copy.deepcopy(table), stored:
        assert_array_equal(twin.sample(500, 1), table.sample(500, 1))
    with pytest.raises(ValueError, match="Upgrade"):
        table.__setstate__({"version": 2})


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x, 4))])
def test_the_parameters_of_a_copied_model_are_read_only(twin):
    model = clr.smc.Model("", "", "return 0;", {"Q": [[1.0]]})
    for each in model, clr.smc.LinearGaussian(1, 2, 1, 1):
        with pytest.raises(ValueError, match="read-only"):
            twin(each).parameters["Q"][0, 0] = 50
