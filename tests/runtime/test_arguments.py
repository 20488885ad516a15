"""The rules for every function, and the table of errors."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyopencl.array
import pytest
from support import bell, holed, logs, to_device

import clresample as clr

pytestmark = pytest.mark.core
WHOLE = np.array([3, 0, 1, 4, 1, 5, 9, 2, 6])


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        lambda w: [Fraction(int(each)) for each in w],
        lambda w: [Decimal(int(each)) for each in w],
        *[lambda w, t=t: w.astype(t) for t in ("i1", "u2", "i8", "f2", "f4", "g", ">f4", ">f8")],
        lambda w: np.repeat(w.astype(float), 2)[::2],
        lambda w: w[::-1].astype(float)[::-1],
        lambda w: np.frombuffer(w.astype(float).tobytes()),
        lambda w: np.frombuffer(b"x" + w.astype(float).tobytes(), offset=1),
    ],
)
def test_forms_of_host_input(form):
    found = clr.resample(form(WHOLE), size=50, rng=1)
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, clr.resample(WHOLE.astype(float), size=50, rng=1))


@pytest.mark.parametrize(
    "form",
    [
        lambda w: to_device(w.astype("f4")),
        lambda w: to_device(np.append([np.nan] * 3, w).astype("f4"))[3:],
        lambda w: to_device(np.repeat(w, 2).astype("f4"))[::2],
        lambda w: to_device(w[::-1].astype("f4"))[::-1],
        lambda w: to_device(w.astype("i4")),
        lambda w: to_device(w.astype("f2")),
        lambda w: to_device(w.astype(">f4")),
    ],
)
def test_forms_of_device_input(layout, queue, form):
    found = clr.resample(form(WHOLE), size=50, rng=1)
    assert isinstance(found, pyopencl.array.Array)
    assert found.queue == queue
    np.testing.assert_array_equal(found.get(), clr.resample(WHOLE, size=50, rng=1))


def test_transposed_batches():
    weights = bell((50, 3))
    expected = clr.resample(weights.T.copy(), rng=1)
    np.testing.assert_array_equal(clr.resample(weights.T, rng=1), expected)
    np.testing.assert_array_equal(clr.resample(to_device(weights).T, rng=1).get(), expected)


def test_out_is_filled_and_returned():
    weights = bell(100)
    expected = clr.resample(weights, rng=1)
    host, device = np.full(200, -1, np.int32), to_device(np.full(200, -1, np.int32))
    for part in slice(5, 105), slice(None, None, 2):
        for whole in host.copy(), device.copy():
            out = whole[part]
            assert clr.resample(weights, rng=1, out=out) is out
            wanted = host.copy()
            wanted[part] = expected
            np.testing.assert_array_equal(getattr(whole, "get", whole.copy)(), wanted)


def test_out_may_share_memory_with_the_input():
    weights = bell(5000)
    expected = clr.resample(weights, rng=1)
    np.testing.assert_array_equal(clr.resample(weights, rng=1, out=weights.view("i4")), expected)


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        (np.zeros(4, np.int32), ValueError, r"shape \(4,\)"),
        (np.zeros(3, np.int64), ValueError, "int64"),
        (np.broadcast_to(np.int32(0), 3), ValueError, "read-only"),
        ([0, 0, 0], TypeError, "list"),
    ],
)
def test_wrong_out_runs_nothing(out, error, message):
    rng = clr.random.default_rng(1)
    with pytest.raises(error, match=message):
        clr.resample([1, 2, 3], out=out, rng=rng)
    assert rng.bit_generator.state["offset"] == 0


def test_kinds_of_rng():
    def draw(rng):
        return clr.resample(bell(100), "multinomial", rng=rng).tolist()

    ours, theirs = clr.random.default_rng(5), np.random.default_rng(5)
    assert draw(5) == draw(np.int64(5)) == draw(ours) != draw(ours)
    assert draw(np.random.default_rng(5)) == draw(theirs) != draw(theirs)
    assert draw(None) != draw(None)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": []}, ValueError, "no weights"),
        ({"weights": 1.0}, ValueError, "one axis"),
        ({"weights": np.ones((3, 1))}, ValueError, "ravel"),
        ({"weights": np.ones((2, 2, 2))}, ValueError, "one axis"),
        ({"weights": [[1, 2], [3]]}, ValueError, "one length"),
        ({"weights": np.ma.array([1, 2], mask=[0, 1])}, ValueError, "masked"),
        ({"weights": [1j, 2]}, TypeError, "complex"),
        ({"weights": ["1", "2"]}, TypeError, "strings"),
        ({"weights": [1, None]}, TypeError, "NoneType at index 1"),
        ({"weights": np.broadcast_to(np.float32(1), 2**31)}, ValueError, r"2\^31 - 1"),
        ({"weights": np.broadcast_to(1.0, (2**20, 2**20))}, MemoryError, "at most"),
        ({"size": 2.5}, TypeError, "size must be an integer"),
        ({"size": -1}, ValueError, "at least 0"),
        ({"size": 2**31}, ValueError, r"2\^31 - 1"),
        ({"scheme": "sistematic"}, ValueError, "multinomial.*stratified, systematic"),
        ({"log": "no"}, TypeError, "True or False"),
        ({"rng": 1.5}, TypeError, "seed"),
        ({"rng": -1}, ValueError, "seed"),
        ({"queue": 0}, TypeError, "CommandQueue"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        clr.resample(**{"weights": [1.0, 2.0], **arguments})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("place", [np.asarray, to_device])
@pytest.mark.parametrize(
    ("log", "value", "message"),
    [
        (False, np.nan, "is NaN"),
        (False, np.inf, r"is \+inf"),
        (False, -np.inf, "is negative.*log=True"),
        (False, -1e-40, "is negative.*log=True"),
        (True, np.nan, "is NaN"),
        (True, -np.nan, "is NaN"),
        (True, np.inf, r"is \+inf"),
    ],
)
def test_bad_values_are_located(layout, dtype, place, log, value, message):
    weights = np.ones((3, 5000), dtype)
    weights[1:, [4321, 4999]] = value
    with pytest.raises(ValueError, match=f"at index 4321 of row 1 {message}"):
        clr.resample(place(weights), log=log)
    with pytest.raises(ValueError, match=f"at index 4321 {message}"):
        clr.resample(place(weights[1]), log=log)


def test_mixed_contexts(queue, other_queue):
    weights = to_device(bell(10))
    for arguments in (
        {"queue": other_queue},
        {"rng": clr.random.default_rng(1, queue=other_queue)},
        {"out": to_device(np.zeros(10, np.int32), other_queue)},
    ):
        with pytest.raises(ValueError, match="different OpenCL contexts"):
            clr.resample(weights, **arguments)


def test_float64_on_a_device_without_it(layout, modest_queue):
    weights = holed(3000, np.float64) * 1e300
    found = clr.resample(weights, rng=1, queue=modest_queue)
    np.testing.assert_array_equal(found, clr.resample(weights, rng=1))
    log_weights = logs(weights) - 1e5
    narrowed = (log_weights - log_weights.max()).astype(np.float32)
    found = clr.resample(log_weights, log=True, rng=1, queue=modest_queue)
    np.testing.assert_array_equal(found, clr.resample(narrowed, log=True, rng=1))
    assert clr.logsumexp(log_weights, queue=modest_queue) == pytest.approx(
        clr.logsumexp(log_weights), abs=1e-5
    )
    np.testing.assert_allclose(
        clr.normalize(weights, queue=modest_queue), weights / weights.sum(), rtol=1e-6
    )
    with pytest.raises(clr.DeviceError, match="cl_khr_fp64"):
        clr.random.default_rng(1, queue=modest_queue).random(3, np.float64)
