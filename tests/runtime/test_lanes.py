"""Every width of vector that the tuner may choose gives what the default gives."""

import numpy as np
import pytest
from support import holed

import clresample as clr
from clresample._runtime.parameters import Parameters
from clresample._runtime.queues import runtime_for


def results(queue):
    rng = clr.random.Generator(clr.random.Philox(1, queue=queue).advance(4 * 2**32 - 999))
    for n in [*range(1, 34), 127, 129, 5003]:
        weights = holed((2, n + 1))
        for scheme in "systematic", "stratified", "multinomial", "residual":
            yield clr.resample(weights, scheme, n, rng=rng)
        yield clr.resample(weights.astype(float), rng=rng)
        yield rng.standard_gamma(2.0, n).get()
        yield rng.standard_normal(n, np.float64).get()


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "items"), [(4, 128), (8, 512)])
def test_rows_that_end_anywhere_in_a_vector(queue, monkeypatch, lanes, items):
    expected = list(results(queue))
    chosen = Parameters("cpu", 1, items, lanes, 8, 1024)
    monkeypatch.setattr(runtime_for(queue).builder, "override", lambda _: chosen)
    for ours, theirs in zip(results(queue), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
