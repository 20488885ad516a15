"""XORWOW and Philox: their words, their states and their independence."""

import copy
import json
import pickle

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import FALSE_ALARM, ROOT

import clresample as clr
from clresample.random import XORWOW, Philox

DATA = ROOT / "tests" / "data"
each_kind = pytest.mark.parametrize("kind", [Philox, XORWOW])


@pytest.mark.core
@pytest.mark.parametrize("case", json.loads((DATA / "curand-xorwow.json").read_text())["cases"])
def test_xorwow_is_curands(layout, case):
    words = XORWOW(case["seed"], offset=case["offset"]).random_raw(12288).get()
    assert {place: words[int(place)] for place in case["outputs"]} == case["outputs"]


@pytest.mark.parametrize("streams", [1, 3, 17, 70_001])
def test_a_stream_does_not_depend_on_how_many_there_are(layout, streams):
    words = XORWOW(5, streams=streams).random_raw((9, streams)).get()
    np.testing.assert_array_equal(words[:, :9], reference.xorwow(5, min(streams, 9), 9))
    np.testing.assert_array_equal(
        words[:, :4096], XORWOW(5).random_raw((9, 4096)).get()[:, :streams]
    )


def test_streams_start_two_to_the_67_apart(layout):
    words = XORWOW(5, streams=100).random_raw((4, 100)).get()
    skipped = XORWOW(5, streams=1, offset=99 * 2**67).random_raw(4).get()
    np.testing.assert_array_equal(skipped, words[:, 99])


@pytest.mark.core
def test_philox(layout):
    known = [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    assert Philox(0).random_raw(4).get().tolist() == reference.philox(0, 4).tolist() == known
    for block in 0, 2**32 - 9, 2**64 - 9:
        words = Philox(2**63 + 77).advance(4 * block + 1).random_raw(40_000).get()
        np.testing.assert_array_equal(words, reference.philox(2**63 + 77, 40_001, block)[1:])


@pytest.mark.parametrize("make", [lambda: Philox(3), lambda: XORWOW(3, streams=37)])
@given(steps=st.lists(st.tuples(st.integers(0, 1500), st.booleans()), max_size=6))
def test_calls_and_skips_continue_one_sequence(layout, make, steps):
    whole, bits, place = make().random_raw(9000).get(), make(), 0
    for n, skip in steps:
        if skip:
            bits.advance(n)
        else:
            np.testing.assert_array_equal(bits.random_raw(n).get(), whole[place : place + n])
        place += n
    assert bits.state["offset"] == place


@each_kind
def test_a_state_restores_in_another_context(kind, other_queue):
    bits = kind(8)
    bits.random_raw(5001)
    moved = kind(0, queue=other_queue)
    moved.state = json.loads(json.dumps(bits.state))
    twins = [moved, copy.deepcopy(bits), pickle.loads(pickle.dumps(bits))]
    expected = bits.random_raw(100).get()
    for twin in twins:
        np.testing.assert_array_equal(twin.random_raw(100).get(), expected)


@pytest.mark.parametrize("case", json.loads((DATA / "states-v1.json").read_text()))
def test_states_of_version_1_open(case):
    bits = getattr(clr.random, case["state"]["bit_generator"])()
    bits.state = case["state"]
    for opened in bits, pickle.loads(bytes.fromhex(case["pickled_generator"])).bit_generator:
        assert opened.random_raw(3).get().tolist() == case["next_words"]
        assert opened.spawn(1)[0].state["seed"] == case["next_child_seed"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "version 99"),
        ({"bit_generator": "Philox"}, "for Philox"),
        ({"streams": 0}, "at least 1"),
        ({"seed": 2**64}, "seed"),
        ({"offset": -1}, "offset"),
    ],
)
def test_a_bad_state_changes_nothing(change, message):
    bits = XORWOW(1)
    with pytest.raises(ValueError, match=message):
        bits.state = {**XORWOW(2).state, **change}
    assert bits.state == XORWOW(1).state


def independent(a, b):
    """A chi-squared test of the top four bits of paired words."""
    cells = np.bincount(((a >> 28) * 16 + (b >> 28)).ravel(), minlength=256)
    return stats.chisquare(cells).pvalue > FALSE_ALARM


@each_kind
def test_neighbouring_streams_seeds_and_children_are_independent(kind):
    def words(bits):
        return bits.random_raw((64, 4096)).get()

    own, children = words(kind(1)), kind(1).spawn(2)
    assert independent(own[:, ::2], own[:, 1::2])
    assert independent(own[::2], own[1::2])
    assert independent(own, words(kind(2)))
    assert independent(own, words(kind(1 + 2**32)))
    assert independent(words(children[0]), words(children[1]))
    assert not independent(own, own + (words(kind(2)) >> 1) + (words(kind(3)) >> 1))


@each_kind
def test_each_spawn_gives_new_children(kind):
    parent = kind(1)
    seeds = [child.state["seed"] for child in parent.spawn(3) + parent.spawn(3)]
    assert len(set(seeds)) == 6
    assert seeds == [child.state["seed"] for child in kind(1).spawn(6)]
