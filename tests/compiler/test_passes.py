"""Each pass of the compiler, and the step, on printed IR. None of this needs a device."""

import itertools
import textwrap

import numpy as np
import pytest

from clresample.smc import Model
from clresample.smc._compiler.backends.scalar import ScalarWriter, Tables
from clresample.smc._compiler.backends.vector import write_vectors
from clresample.smc._compiler.c.lowering import lower
from clresample.smc._compiler.c.names import resolve
from clresample.smc._compiler.c.syntax import TranslationUnit
from clresample.smc._compiler.c.tokens import tokens_of
from clresample.smc._compiler.description import Description
from clresample.smc._compiler.faults import Sites
from clresample.smc._compiler.ir import operations as ops
from clresample.smc._compiler.ir.dead_code import without_dead_code
from clresample.smc._compiler.ir.divergence import with_masks
from clresample.smc._compiler.ir.folding import constant, fold
from clresample.smc._compiler.ir.hoisting import hoist
from clresample.smc._compiler.ir.precision import check_precision
from clresample.smc._compiler.ir.printer import format_ir
from clresample.smc._compiler.ir.simplify import simplify
from clresample.smc._compiler.step import Purpose, build_step, to_prologue
from clresample.smc._models.model import description_of
from clresample.smc._models.variants.conditional import conditional
from clresample.smc._models.variants.perturbed import Walk, perturbed

OUTLINE = Description((), 2, 1, 0, (("a", ()), ("w", (20,))))


def lowered(text):
    sites = Sites()
    program = resolve(
        TranslationUnit({"transition": tokens_of("transition", text)}), OUTLINE, sites
    )
    return lower(program, "transition", OUTLINE, "float", sites).body


def simplified(text):
    return simplify(simplify(lowered(text), "float", if_conversion=False), "float")


def assert_prints(body, expected):
    assert format_ir(body) == textwrap.dedent(expected).strip()


def words(body, *wanted):
    """The lines that have any of some words, without their numbered results."""
    lines = (line.strip() for line in format_ir(body).splitlines())
    return [line for line in lines if any(word in line for word in wanted)]


@pytest.mark.parametrize("type", ["int", "uint", "long"])
def test_integers_fold_as_numpy_wraps_them(type):
    dtype = np.dtype({"int": "i4", "uint": "u4", "long": "i8"}[type])
    edges = np.array([0, 1, 7, 100, np.iinfo(dtype).max, np.iinfo(dtype).min], dtype)
    plain = {"+": np.add, "-": np.subtract, "*": np.multiply, "^": np.bitwise_xor, "<": np.less}
    for (symbol, function), a, b in itertools.product(plain.items(), edges, edges):
        op, operands = ops.C_ON_INTEGERS[symbol], (constant(type, int(a)), constant(type, int(b)))
        with np.errstate(over="ignore"):
            assert fold(op, "bool" if op.compares else type, operands).value == function(a, b)


def test_folding_follows_c_and_leaves_what_a_device_rounds_itself():
    whole, single = (constant("int", -7), constant("int", 2)), (constant("float", 0.1),)
    assert [fold(op, "int", whole).value for op in (ops.QUOTIENT, ops.REMAINDER)] == [-3, -1]
    assert fold(ops.FUNCTIONS["sqrt"], "float", single).value == np.sqrt(np.float32(0.1))
    assert fold(ops.FUNCTIONS["exp"], "float", single) is None


def test_simplify_folds_forwards_and_shares():
    assert_prints(
        simplified("real u = 2 * 3; x[0] = exp(x[1]) * u; x[1] = exp(x[1]) + x[0];"),
        """
        %0 = x[1]
        %1 = exp %0
        %2 = multiply %1, 6.0
        x[0] = %2
        %3 = add %1, %2
        x[1] = %3""",
    )


def test_a_float_plus_zero_stays_since_it_changes_the_sign_of_zero():
    assert words(simplified("x[0] += 0;"), "add") == ["%1 = add %0, 0.0"]


@pytest.mark.parametrize(("trips", "loops", "sums"), [(3, 0, 3), (20, 1, 2)])
def test_only_short_loops_are_unrolled(trips, loops, sums):
    body = simplified(f"for (int k = 0; k < {trips}; k++) x[0] += a;")
    assert (len(words(body, "loop")), len(words(body, "add"))) == (loops, sums)


def test_only_cheap_branches_become_selections():
    assert len(words(simplified("if (x[0] > 0) x[1] = 2;"), "select")) == 1
    assert not words(simplified("if (x[0] > 0) x[1] = 2;"), "if")
    assert words(simplified("if (x[0] > 0) x[1] = exp(x[0]);"), "if", "select") == ["if %1"]


def test_dead_code_goes_but_its_faults_stay():
    body = without_dead_code(lowered("real u = exp(x[0]) + w[(int)x[1]]; x[0] = 1;"))
    assert [line.split()[0] for line in words(body, "exp", "check", "x[0]")] == ["check", "x[0]"]


def test_hoisting_takes_what_all_particles_and_substeps_share():
    prologue, _, body = hoist(simplified("x[0] = x[0] * exp(a) + substep;"), "float", "step")
    assert_prints(prologue, "%0 = small[0]\n%1 = exp %0\nstep_0[0] = %1")
    assert words(body, "step_0", "substep", "exp") == ["%0 = step_0[0]", "%3 = substep[0]"]


@pytest.mark.parametrize(("condition", "masked"), [("x[0] > 0", True), ("a > 0", False)])
def test_only_divergent_branches_get_masks(condition, masked):
    body = with_masks(simplified(f"if ({condition}) x[1] = exp(x[1]);"), "float")
    body = simplify(body, "float", if_conversion=False)
    assert len(words(body, "any")) == len(words(body, "select")) == masked
    assert len(words(body, "if")) == 1


@pytest.mark.parametrize(("text", "checks"), [("x[0] += 4 * normal();", 1), ("x[0] += a;", 0)])
def test_noise_gets_a_check_of_precision(text, checks):
    body = simplified(text)
    check_precision(body, ["first", "second"], Sites())
    body = simplify(body, "float")
    assert len(words(body, "check")) == len(words(body, f", {2.0**24}")) == checks


def test_the_back_ends_spell_an_operation_from_the_table():
    body = simplified("x[0] = (int)x[1] + t;")
    assert "(int)((uint)n" in ScalarWriter(Tables()).text(body)  # signed overflow is defined
    text = write_vectors(simplified("x[0] = exp(x[1]) + sqrt(x[0]);"), "float", Tables()).text
    assert text.index("strip_exp(") < text.index("lanes_sqrt(")


def described(**options):
    parts = {"observe": "y[0] = H;", "log_transition": "return 0;", "states": ("S", "H")}
    model = Model("", "", "return 0;", {"a": 1}, accumulators=("H",), **parts, **options)
    return description_of(model)


def actions(model, purpose=Purpose.FILTER, reading=()):
    return words(build_step(model, purpose, "float", reading), "call", ":", "loop")


def test_the_order_of_a_step():
    start, reset, weigh = "call initial()", "x[1:2] = 0", "call log_likelihood()"
    assert actions(described()) == [reset, start, "loop", "call transition()", weigh]
    assert actions(described(observe_initial=False))[:2] == [start, reset]
    assert actions(described(), Purpose.REPLAY)[-1] == "call transition()"
    assert actions(described(), Purpose.SIMULATE)[-1] == "call observe()"
    smoothing = ["previous[1:2] = 0", "call log_transition(previous)"]
    assert actions(described(), Purpose.SMOOTH) == smoothing


def test_the_states_are_copied_only_for_a_snippet_that_reads_them():
    def copies(substeps, *reading):
        found = actions(described(substeps=substeps), reading=reading)
        return [k > found.index("loop") for k, x in enumerate(found) if x.endswith("= x")]

    assert copies(7) == []
    assert copies(7, "transition", "log_likelihood") == [False, True]
    assert copies(1, "transition", "log_likelihood") == [False]


def test_a_simulation_ignores_the_proposal():
    model = described(proposal="return 0;")
    assert "call proposal()" in actions(model)
    assert "call proposal()" not in actions(model, Purpose.SIMULATE)


def test_the_prologue_runs_once_for_each_snippet_and_touches_no_particle():
    prologue = to_prologue(
        build_step(described(substeps=7), Purpose.FILTER, "float", ["transition"])
    )
    names = "initial", "transition", "log_likelihood"
    assert words(prologue, "prologue", "loop", "x[", "result") == [f"prologue {x}()" for x in names]


def test_variants_add_to_the_step():
    plain = actions(described())
    walking = perturbed(described(), {"a": Walk(slice(0, 1), np.exp, False)})
    assert actions(walking) == ["x[0:2] = 0", "call variant_perturb0()", *plain]
    held = words(
        build_step(conditional(described()), Purpose.FILTER, "float", ()), "call", "inputs"
    )
    assert ["inputs" in line for line in held] == [False, False, True, True, False]
