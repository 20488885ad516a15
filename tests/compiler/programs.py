"""Seeded programs in the C of snippets, with no undefined behaviour, for the fuzzer."""

import random
from typing import NamedTuple

STATES = ("S", "I", "u", "v", "w", "z")
PARAMETERS = {"rate": 0.75, "turns": 3.0, "grid": [[0.5, -2, 3], [1.25, 4, -0.5]]}
PARAMETERS["row"] = [2, -1.5, 0.25, 7]

FIXED_PREAMBLE = """
#define TWICE(e) ((e) + (e))
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define DOT(x) (x[0] * 0.5 + x[1] * 1e-1)
#define GLUE(a, b) a ## b
#define WRAP(e, n) (((e) % (n) + (n)) % (n))
#if defined(TWICE) && 2 * 3 == 6
#define FOUR 4
#else
#define FOUR 1
#endif
enum { LOW = 2, HIGH };
typedef real pair[2];
constant real table[] = {0.5, -3, 1e1, 0x1p-2};
int whole(real a) { if (a > -99 && a < 99) return a; return 7; }
real tame(real a) { return fabs(a) < 50 ? a : a > 0 ? 1.5 : -2.5; }
"""
DRAWS = [
    *["normal()", "uniform()", "exponential()", "normal({r}, 0.5)", "uniform(-1, {r})"],
    *["poisson(fabs({r}))", "poisson(9 * fabs({r}))", "binomial(WRAP({i}, 90), 0.3)"],
    *["binomial(400, 1 / (1 + fabs({r})))", "gamma(0.1 + fabs({r}))", "bernoulli(0.4)"],
    *["integers(-3, {i})", "negative_binomial_mean(fabs({r}), 2)", "beta(0.5, 1 + fabs({r}))"],
    *["student_t(4)", "loggamma(rate)"],
]
# gcc's C library rounds these in its own way.
INEXACT = ["exp(-fabs({r}))", "log1p(fabs({r}))", "sin({r})", "pow(fabs({r}), rate)"]
INEXACT += ["pow({r}, turns)", "log_normal({r}, 1, rate)", "log_poisson(WRAP({i}, 9), 2)"]


class Scope(NamedTuple):
    reals: tuple = ()  # these can be assigned to,
    ints: tuple = ()
    fixed_reals: tuple = ("rate", "turns", "push")  # and these only read
    fixed_ints: tuple = ("t", "substep", "LOW", "HIGH", "FOUR")
    arrays: tuple = ()  # (name, length)
    fixed_arrays: tuple = (("row", 4), ("table", 4))
    leaves: tuple = ()  # the statements that may jump

    def more(self, **added):
        return self._replace(**{key: (*getattr(self, key), x) for key, x in added.items()})


class Writer:
    def __init__(self, seed, draws):
        self.random, self.draws, self.names = random.Random(seed), draws, 0
        self.functions, self.procedures, self.preamble = [], [], FIXED_PREAMBLE
        for _ in range(4):
            self.helper()

    def pick(self, *choices):
        return self.random.choice(choices)

    def name(self):
        self.names += 1
        return f"n{self.names}"

    def fill(self, pattern, scope, depth):
        """Each {a} is any real, {r} a modest one, {i} an int and {c} a condition."""
        makers = {"a": self.real, "i": self.integer, "c": self.condition}
        makers["r"] = lambda *given: f"tame({self.real(*given)})"
        first, *rest = pattern.split("{")
        return first + "".join(makers[x[0]](scope, depth - 1) + x[2:] for x in rest)

    def element(self, scope, depth, arrays):
        name, length = self.pick(*arrays)
        index = self.pick(
            self.random.randrange(length), f"WRAP({self.integer(scope, depth - 1)}, {length})"
        )
        return f"{name}[{index}]"

    def real(self, scope, depth):
        if depth <= 0:
            variable = self.pick(*scope.reals * 3, *scope.fixed_reals)
            return self.pick(variable, variable, variable, "0.5", "3.0", "1.25e-1", "2.0f")
        kind, arrays = self.random.randrange(12), scope.arrays * 2 + scope.fixed_arrays
        if kind < 2:
            return self.element(scope, depth, arrays)
        if kind == 2 and self.functions:
            array = self.pick(*(name for name, _ in arrays if name != "table"))
            return self.fill(f"{self.pick(*self.functions)}({{a}}, {{i}}, {array})", scope, depth)
        if kind in (3, 4) and self.draws:
            return "(real)" + self.fill(self.pick(*DRAWS, *INEXACT), scope, min(depth, 2))
        patterns = [
            "({a} + {a})",
            "({a} - {a})",
            "({r} * {r})",
            "({a} / (1 + fabs({a})))",
            "(- {a})",
        ]
        patterns += [
            "({c} ? {a} : {a})",
            "({i} * {a})",
            "(real)({i})",
            "fmin({a}, {a})",
            "TWICE({a})",
        ]
        patterns += ["floor({a})", "sqrt(fabs({a}))", "round({r})", "fmax({a}, 0.5)", "ceil({a})"]
        patterns += ["grid[WRAP({i}, 2)][WRAP({i}, 3)]", "DOT(row)", "(real)((double){r} / 3)"]
        patterns += ["fmod({r}, (real)2.5)", "({a} + {c})"]
        if self.draws:  # a model that names double gets other functions on each path
            patterns.remove("(real)((double){r} / 3)")
        return self.fill(self.pick(*patterns), scope, self.pick(depth, depth, 1))

    def integer(self, scope, depth):
        if depth <= 0:
            variable = self.pick(*scope.ints * 3, *scope.fixed_ints)
            return self.pick(
                variable, variable, f"whole({self.real(scope, 0)})", "1", "3", "GLUE(1, 2)"
            )
        patterns = [
            "({i} + {i})",
            "({i} - {i})",
            "({i} % 99 * ({i} % 99) % 101)",
            "whole({a})",
            "{c}",
        ]
        patterns += [
            "({i} / (1 + WRAP({i}, 5)))",
            "({i} & {i})",
            "({i} ^ 5)",
            "({i} >> 1)",
            "(~{i})",
        ]
        patterns += ["({c} ? {i} : {i})", "(int)((uint)({i}) * 2654435761u >> 27)", "whole(turns)"]
        patterns += ["(int)(((long){i} * 4000000000L) % 23)", "(WRAP({i}, 4) << WRAP({i}, 3))"]
        return self.fill(self.pick(*patterns), scope, self.pick(depth, 1))

    def condition(self, scope, depth):
        patterns = ["({a} < {a})", "({a} >= {a})", "({i} == {i})", "({i} % 2 != 0)", "({a} > 0)"]
        if depth > 0:
            patterns += [
                "({c} && {c})",
                "({c} || {c})",
                "(!{c})",
                "({c} & {c})",
                "((uint)({i}) < 3)",
            ]
        return self.fill(self.pick(*patterns), scope, depth)

    def block(self, scope, depth, most=4):
        lines = []
        for _ in range(self.random.randint(1, most)):
            line, scope = self.statement(scope, depth)
            lines.append(line)
        return "{\n" + "\n".join(lines) + "\n}"

    def declaration(self, scope):
        name, kind = self.name(), self.random.randrange(7)
        if kind < 2:
            return self.fill(f"real {name} = {{a}};", scope, 3), scope.more(reals=name)
        if kind == 2:
            return self.fill(f"int {name} = {{i}} % 50;", scope, 3), scope.more(ints=name)
        if kind == 3:
            return self.fill(f"const bool {name} = {{c}};", scope, 2), scope.more(fixed_ints=name)
        if kind == 4 and scope.arrays:
            base, length = self.pick(*scope.arrays)
            start = self.fill(f"WRAP({{i}}, {length - 1})", scope, 2)
            line = f"real *{name} = {self.pick(f'{base} + {start}', f'&{base}[{start}]')};"
            return line, scope.more(arrays=(name, 2))
        length = self.pick(2, 3, 12)
        values = ", ".join(self.real(scope, 1) for _ in range(2))
        declared = f"pair {name}" if length == 2 else f"real {name}[{length}]"
        return f"{declared} = {{{values}}};", scope.more(arrays=(name, length))

    def loop(self, scope, depth):
        name, inner = self.name(), scope._replace(leaves=(*scope.leaves, "break;", "continue;"))
        bound = self.fill(self.pick("2", "3", "10", "turns", "WRAP({i}, 4)"), scope, 2)
        body = self.block(inner.more(fixed_ints=name), depth - 1)
        limit = f"const int {name}_end = {bound};"
        return self.pick(
            f"{{ {limit} EACH({name}, {name}_end) {body} }}",
            f"{{ {limit} for (int {name} = {name}_end; {name} > 0; {name} -= 2) {body} }}",
            f"{{ {limit} int {name}; for ({name} = 0; {name} < {name}_end; ++{name}) {body} "
            f"{self.pick(*scope.reals)} += {name}; }}",
            f"{{ int {name} = 0; while ({name}++ < 4 && {self.condition(scope, 1)}) {body} }}",
            f"{{ int {name} = 0; do {body} while (++{name} < 3 && {self.condition(scope, 1)}); }}",
        )

    def statement(self, scope, depth):
        kind = self.random.randrange(16 if depth > 0 else 10)
        if kind < 3:
            return self.declaration(scope)
        if kind == 3 and scope.ints:
            name = self.pick(*scope.ints)
            line = self.fill(
                self.pick(f"{name} = {{i}} % 50;", f"{name} = {name} % 50, {name}--;"), scope, 3
            )
        elif kind == 4 and scope.leaves:
            line = self.fill(f"if ({{c}}) {self.pick(*scope.leaves)}", scope, 2)
        elif kind == 5 and self.procedures and scope.arrays:
            array = self.pick(*scope.arrays)[0]
            line = f"{self.pick(*self.procedures)}(&{self.pick(*scope.reals)}, {array});"
        elif kind == 6 and self.draws and scope.arrays:
            rates = self.fill("fabs({r}), rate", scope, 2)
            array = self.pick(*scope.arrays)[0]
            line = f"euler_multinomial(30, 2, (real[]){{{rates}}}, 0.25, {array});"
        elif kind < 10:
            # The subscript on the left draws nothing, so the order of the two sides cannot show.
            in_array = scope.arrays and self.pick(True, False)
            target = self.element(scope, 1, scope.arrays) if in_array else self.pick(*scope.reals)
            line = f"{target} {self.pick('=', '+=', '-=', '+=')} {self.real(scope, 3)};"
        elif kind < 13:
            line = f"if ({self.condition(scope, 2)}) {self.block(scope, depth - 1)}"
            line += self.pick("", f" else {self.block(scope, depth - 1)}")
        elif kind == 13:
            labels = self.random.sample(["case 0", "case 1", "case HIGH", "default"], 3)
            inner = scope.more(leaves="break;")
            cases = [
                f"{x}: {self.block(inner, depth - 1, 2)} {self.pick('break;', '')}" for x in labels
            ]
            line = f"switch (WRAP({self.integer(scope, 1)}, 4)) {{ {' '.join(cases)} }}"
        else:
            line = self.loop(scope, depth)
        return line, scope

    def helper(self):
        name = self.name()
        if self.pick(True, False):
            scope = Scope(("a",), ("k",), leaves=("return a + k;",)).more(fixed_arrays=("p", 2))
            body = f"{{ {self.block(scope, 1, 3)} return {self.real(scope, 2)}; }}"
            self.preamble += f"real {name}(real a, int k, const real *p) {body}\n"
            self.functions.append(name)
        else:
            scope = Scope(("(*out)",), arrays=(("p", 2),), leaves=("return;",))
            self.preamble += f"void {name}(real *out, real p[]) {self.block(scope, 1, 3)}\n"
            self.procedures.append(name)


def model_text(seed, programs, draws):
    """A preamble and a transition, which runs program k at time k + 1."""
    writer = Writer(seed, draws)
    scope = Scope(STATES, arrays=(("x", len(STATES)),), leaves=("return;",))
    scope = scope.more(fixed_arrays=("previous", len(STATES)))
    # The last substep mends whatever is not finite, and keeps every value in play.
    lines = [
        f"if (substep == 2) EACH(k, {len(STATES)}) x[k] = tame(x[k] - 40 * floor(x[k] / 40) - 20);"
    ]
    lines += [f"else if (t == {k + 1}) {writer.block(scope, 3, 6)}" for k in range(programs)]
    return writer.preamble, "\n".join(lines)
