"""Valid C means what C means, in vectors and one particle at a time."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import counts_follow, run_python

from clresample.smc import Model, ParticleFilter

ONE_AT_A_TIME = "\nif (0) goto end; end:;"


@pytest.fixture(params=["", ONE_AT_A_TIME], ids=["vectors", "one at a time"])
def ending(request):
    return request.param


def first_states(text, size=1, parameters=None, **options):
    return Model(text, "", "return 0;", parameters, **options).simulate(1, 1, size=size)[0][:, 0]


PREAMBLE = """
#define DOT(x) (x[0] * S + x[1] * I)
#define rbinom binomial
#define EACH(a) for (int a = 0; a < 2; a++)
#define step 0.125
#define e 7
#define normal(a, b, c) (a + b + c)
#if 1
#define K 2
#else
#define K 1
#endif
#if -1 % 4 != -1 || FLT_MANT_DIG != 24 || !defined(CHAR_BIT)
#error C has these
#endif
constant real three[] = {1, 2, 3};
enum { THREE = sizeof(three) / sizeof(three[0]) };
typedef real Column;
#ifndef M_PI
#error OpenCL has it
#endif
real total(real *v, int n) { real sum = 0; while (n--) sum += *v++; return sum; }
real first(real v[]) { const real *p = v + 0; return total(v, 1) * p[0]; }
real gamma(real a, real b) { return a - b; }
void swap(real *a, real *b) { const real c = *a; *a = *b; *b = c; }
"""
MEANINGS = {
    "S = 90; I = 10; @ = DOT(w);": 210,
    "@ = rbinom(6, 1) + step + K + 1e-1 * e;": 8.825,
    "real x = I / 4; @ = x;": 2.5,
    "real e2[2]; euler_multinomial(9, 2, (real[]){0, 1e9}, 1, e2); @ = e2[1];": 9,
    "int e3[2]; euler_multinomial(9, 2, w, 1e9, e3); @ = e3[0] + e3[1];": 9,
    "\n#if 0\nx[99] = 1;\n#endif\nint long1 = 3; @ = long1;": 3,
    "real own[] = {4, 5}; @ = total(w, 2) + total(own, sizeof own / sizeof own[0]) + first(w);": 18,
    "@ = normal(1, 2, 3) + 0 * normal() + gamma(5, 1) + 0 * gamma(2);": 10,
    "real a = 1; swap(&a, &I); @ = a - I;": 9,
    "real m[2][3] = {{1, 2, 3}, {4}}; m[1][(int)w[0]] = 8; @ = m[1][2] + m[1][1] + m[0][w[0]];": 11,
    "real a[2][2] = {{1, 2}, {3, 4}}; for (real *p = a[0]; p < &a[2][0]; p++) @ += *p;": 10,
    "Column offsetof<:1:> = <% THREE %>; @ = offsetof[0] + (pow(-INFINITY, 0.5) > 0);": 4,
    "real nan = sqrt(-1 - uniform()); @ = min(nan, (real)1) + max(nan, (real)2);": 3,
    "real r = INFINITY; EACH(k) euler_multinomial(9, k, &r, 1, &@);": 9,
    "@ = -7 / K * 100 == -300 && -7 % K == -1 && (uint)-1 > 0 && (1 << 33) == 2;": 1,
}


def test_names_macros_and_pointers(ending, layout):
    text = "".join(f"{{ {each.replace('@', f'clr{k}')} }}\n" for k, each in enumerate(MEANINGS))
    states = ("S", "I", *(f"clr{k}" for k in range(len(MEANINGS))))
    found = first_states(text + ending, 1, {"w": [2, 3]}, states=states, preamble=PREAMBLE)
    assert_allclose(found[0, 2:], list(MEANINGS.values()), 1e-6)


BEYOND_THE_FORM = {
    "float4 v = (float4)(1, 2, 3, x[0] + 4); @ = dot(v, fabs(v)) + v.s1;": (32, "type float4"),
    "Pair p = {.a = 2, .b = 3}; @ = product(&p);": (6, "struct"),
    "@ = 1 + ({ __typeof__(x[0]) a = 2; a * a; });": (5, "statement expression"),
    "switch (t + 2) { case 1 ... 3: @ = t ?: 4; }": (4, "extension"),
    "@ = as_float(0x40400000) + (uchar)257;": (4, "as_float"),
    "real a[1] = {1}, b[1] = {2}, *p = t ? a : b; @ = *p;": (2, "two arrays"),
    'int k = 0; _Pragma("unroll") for (;;) if (++k == 3) goto out; out: @ = k;': (3, "goto"),
}
STRUCTS = """typedef struct __attribute__((packed)) { real a, b; } Pair;
static inline real product(__private const Pair *);
static inline real product(__private const Pair *p) { return p->a * p->b; }"""


def test_the_rest_of_c_runs_and_says_why_it_is_not_vectorised(layout):
    lines = [f"{{ {each.replace('@', f'x[{k}]')} }}" for k, each in enumerate(BEYOND_THE_FORM)]
    found = first_states("\n".join(lines[::-1]), n_states=len(lines), preamble=STRUCTS)
    assert_array_equal(found[0], [value for value, _ in BEYOND_THE_FORM.values()])
    for line, (_, reason) in zip(lines, BEYOND_THE_FORM.values(), strict=True):
        model = Model("", f"x[0] = 1;\n{line}", "return 0;", n_states=9, preamble=STRUCTS)
        assert not model.vectorised
        assert re.search(f"Line 2 of the transition snippet .*{reason}", model.explain())


def test_a_function_of_the_drivers_leaves_the_rest_in_vectors():
    model = Model("x[0] = uniform(); x[1] = tan(x[0]);", "", "return 0;", n_states=2)
    assert model.vectorised
    assert "Line 1 of the initial snippet calls the driver's tan" in model.explain()
    x, tangent = model.simulate(1, size=99)[0][:, 0].T
    assert_allclose(tangent, np.tan(x), 1e-6)


@pytest.mark.core
def test_draws_in_macros_and_addresses_from_draws(ending):
    text = """
        EACH(a) x[a] = poisson(5);
        x[2] = poisson(5); x[3] = poisson(50);
        int r = binomial(1, 0.5);
        euler_multinomial(100, 3, rates + 3 * r, 0.1, x + 4);
        x[7] = r;"""
    options = {"n_states": 8, "preamble": "#define EACH(a) for (int a = 0; a < 2; a++)"}
    x = first_states(text + ending, 2**15, {"rates": [1, 0, 0, 0, 0, 2]}, **options)
    assert counts_follow(x[:, :3], stats.poisson(5))
    assert np.all(abs(np.corrcoef(x[:, :4].T) - np.eye(4)) < 6 / 2**7.5)
    assert counts_follow(x[x[:, 7] == 1, 6], stats.binom(100, -np.expm1(-0.2)))
    assert not x[x[:, 7] == 1, 4:6].any()


@pytest.mark.slow
def test_printf_prints():
    code = """import clresample as clr
model = clr.smc.Model('x[0] = 7; printf("hi %d\\\\n", t);', "", "return 0;")
print(clr.smc.ParticleFilter(model, 2).step(0).mean)"""
    done = run_python("-c", code)
    assert sorted(done.stdout.splitlines()) == ["[7.]", "hi 0", "hi 0"], done.stderr


@pytest.mark.slow
def test_snippets_of_both_kinds_work_together(layout):
    texts = {
        "initial": "x[0] = normal();",
        "transition": "x[1] += poisson(3); x[0] = 0.5 * previous[0] + normal();",
        "log_likelihood": "return log_normal(y[0], x[0] + previous[0], 2);",
        "statistics": "s[0] += x[1] - previous[1];",
        "observe": "y[0] = x[0] + uniform();",
    }
    found = []
    for slow in (), ("initial", "log_likelihood", "observe"), ("transition", "statistics"):
        given = {k: text + (ONE_AT_A_TIME if k in slow else "") for k, text in texts.items()}
        model = Model(**given, n_states=2, n_statistics=1, substeps=2)
        result = ParticleFilter(model, 301, threshold=0.9, rng=1).run([1, 0, np.nan, 2])
        paths = model.simulate(3, 1, size=21)[1]
        found.append(np.r_[result.particles.ravel(), result.statistics.ravel(), paths.ravel()])
    assert_array_equal(found[1:], found[:-1])


@pytest.mark.usefixtures("step_by_step")
def test_what_all_particles_share_is_worked_out_before_them():
    text = """real sum = 0;
        for (int k = 0; k < terms; k++) sum += w[k] * cos(t * k);
        if (x[0] >= 0) x[0] += sum * exp(terms);"""
    model = Model("", text, "return 0;", {"w": [1, 2, 3], "terms": 3})
    compiled = ParticleFilter(model, 99)._stepper.propagator.model.snippets["transition"]
    assert not re.search("exp|cos|for", compiled.scalar)
    assert_allclose(model.simulate(2)[0][1], np.cos([0, 1, 2]) @ [1, 2, 3] * np.exp(3), 1e-5)
    model.update(terms=4)
    with pytest.raises(IndexError, match=r"Line 2 .* gives w the index 3 at time step 1"):
        model.simulate(2)


@pytest.mark.slow
def test_long_sums_long_chains_of_branches_and_many_macros():
    macros = "".join(f"#define M{k} (M{k - 1} + 1)\n" for k in range(1, 100)) + "#define M0 0"
    text = "x[0] = " + " + ".join(["uniform()"] * 3 + ["w"] * 1500) + ";\n"
    text += "".join(f"if (x[0] < {k}) x[1] = {k} + M99; else " for k in range(1300, 1600)) + ";"
    x = first_states(text, 99, {"w": 1}, n_states=2, preamble=macros)
    assert_array_equal(x[:, 1], np.floor(x[:, 0]) + 100)


def test_large_arrays_that_particles_share_do_not_overrun_the_stack():
    text = "real g[120000]; for (int k = 0; k < 120000; k++) g[k] = k * a; real v = g[(int)x[0]];"
    texts = [text + end for end in ("x[0] = v + 1;", "x[0] = v;", "return -v;")]
    model = Model(*texts, {"a": 2})
    assert "past 256 KiB" in model.explain()
    assert ParticleFilter(model, 8, dtype=np.float64).run([0, 0]).log_likelihood == -6


def test_thousands_of_states_are_still_vectorised():
    model = Model(
        "",
        "for (int k = 0; k < 4096; k++) x[k] = previous[4095 - k] + k;",
        "return 0;",
        n_states=4096,
    )
    assert model.vectorised
    assert_array_equal(model.simulate(3, size=70)[0][:, 2], 4095)
