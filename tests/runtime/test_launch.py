"""The seam between Python and the kernels: declarations, binding by name, plans and includes."""

import numpy as np
import pytest
from support import bell, to_device

import clresample as clr
from clresample._primitives.rows import Rows
from clresample._runtime import commands, quirks
from clresample._runtime.arrays import INT32
from clresample._runtime.call import Call
from clresample._runtime.declarations import Declarations, parse
from clresample._runtime.parameters import Parameters
from clresample._runtime.plans import Grid
from clresample._runtime.templates import KERNELS, render


@pytest.mark.parametrize(
    "change, words",
    [
        ({"size": None}, r"\(missing: size\)"),
        ({"length": 3}, r"\(unknown: length\)"),
        ({"size": None, "sise": 3}, "missing: size; unknown: sise"),
    ],
)
def test_a_missing_or_unknown_name_is_an_error(change, words):
    with Call() as call:
        counts = Rows(call.upload(np.ones(3, np.int32)), 1, 3, "integer")
        given = {"offspring": counts, "size": 3, "ancestors": call.empty(3, INT32), **change}
        with pytest.raises(TypeError, match=words):
            call.launch(
                counts.pipeline("ancestry/ancestors"),
                counts.grid(3),
                **{name: value for name, value in given.items() if value is not None},
            )


def test_scratch_fields_are_sized_by_the_template_and_do_not_overlap(layout):
    with Call() as call:
        rows = Rows(call.empty(1, INT32), 5, 3000, "linear")
        plan = call.build(rows.pipeline("resampling/ssp", generator="philox"), Grid(5, 3000, 10**6))
    assert plan.fields["counts"].length == 3000
    assert plan.fields["maxima"].length == plan.chunks + 1 > 2
    spans = sorted((at, at + 5 * n * dtype.itemsize) for at, n, dtype in plan.fields.values())
    starts = [start for start, _ in spans[1:]] + [plan.scratch_bytes]
    assert all(end <= start for (_, end), start in zip(spans, starts, strict=True))


def test_a_warm_call_makes_no_plan(monkeypatch):
    weights = to_device(bell(999))
    expected = clr.resample(weights, rng=1).get()
    monkeypatch.setattr(commands, "make_plan", None)
    np.testing.assert_array_equal(clr.resample(weights, rng=1).get(), expected)


def test_faulty_declarations():
    with pytest.raises(SyntaxError, match="global uint"):
        parse("uint n, global uint *x")
    declarations = Declarations("float")
    for name, takes in ("first", "uint n"), ("second", "ulong n"):
        declarations.kernels[name] = declarations.function(name, takes, "", "")
    with pytest.raises(TypeError, match="n is declared as uint and ulong"):
        declarations.entry_points(one_launch=True)


FOR_MODELS = "compiler", "models", "filtering"


def headers():
    for path in sorted(KERNELS.rglob("*.cl.mako")):
        name = path.relative_to(KERNELS).as_posix().removesuffix(".cl.mako")
        if "<%declare:kernel" not in path.read_text() and name.split("/")[0] not in FOR_MODELS:
            yield name


@pytest.mark.parametrize("header", sorted(set(headers()) - {"runtime/entry_point"}))
def test_a_header_includes_all_that_it_needs(header, queue):
    """So headers can be included in any order."""
    options = {"kind": "log", "generator": "philox", "surplus": False, "space": "local"}
    options |= {"value": "float", "checks": False}
    options |= {
        "radix": 0,
        "capacity": 256,
        "first": True,
        "within": "stratified",
        "equalises": False,
    }
    options["names"] = (("a", "full", "count"), ("b", "scalar", "count"))
    lanes = 1 if header == "random/library" else 4
    parameters, target = Parameters("cpu", 1, 128, lanes, 1, 1), quirks.target_of(queue.device)
    if header in ("butterfly/adaptive", "butterfly/sums"):  # which only the gpu layout has
        parameters = Parameters("gpu", 64, 5, 1, 1, 1)
    text = render(header, parameters, target, type="uint", **options).text
    source = text + "kernel void f() {}"
    assert quirks.build(queue.context, queue.device, source, ["f"], False, any_builtins=lanes == 1)
