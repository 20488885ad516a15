"""Rewrites a model's snippets for kernels/smc/snippets.mako, keeping every line where it is.

Draws get their context, subscripts get a check, and states get their index. Whatever the user has
defined keeps its meaning.
"""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ._builtins import ALWAYS_OURS, DRAWS, FUNCTIONS, REPLACEMENTS, Draw
from ._description import Description, places
from ._loops import Facts, count_draws, counted_loop
from ._snippets import check_structure, fault, slips, usage
from ._tokens import Code, Span

_DOUBLE = re.compile(r"(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+")
_OTHER_TYPE = re.compile(r"(?:convert_|as_)?(?:u?(?:char|short|int|long)|float|double)\d+|vload\d+")
_MOVING = ("initial", "initial_proposal", "transition", "proposal")
_MOST_SITES = 4095  # the counter has 12 bits for them
_MOST_SLOTS = 128  # of the memo
_MOST_UNROLLED = 1024  # copies of the body of nested loops
_WIDEST_RUN = 64  # columns, above which a particle is moved by itself


class Site(NamedTuple):
    """A place that draws from a counter of its own, and its part of the memo."""

    law: str
    first_slot: int
    slots: int


class Subscript(NamedTuple):
    snippet: str
    line: int
    array: str
    length: int
    axis: int | None  # None for a flat index


@dataclass(frozen=True, eq=False)
class Translation:
    """The option `model` of the templates in kernels/smc/."""

    snippets: dict[str, tuple[str, str]]  # the declarations of what each sees, and its text
    macros: str  # these come before the preamble,
    preamble: str
    late_macros: str  # and these after it
    n_states: int
    n_observed: int
    columns: int
    input_size: int
    substeps: int
    sites: tuple[Site, ...]
    slots: int
    deferred: frozenset[str]  # the snippets whose draws are
    subscripts: tuple[Subscript, ...]
    draws_normals: bool
    run: int  # how many particles a CPU takes at a time, or 0 for one
    cost: int  # a rough time for one particle's step on a core, in nanoseconds
    warnings: tuple[str, ...]

    @property
    def unrolled(self) -> int:
        """How many particles a CPU's loop takes in one turn. Deferred draws do best with fewer."""
        return 16 if self.slots else 32


@functools.lru_cache(maxsize=64)
def translate(description: Description, single: bool) -> Translation:
    """Translate for float32 or float64. Raises a ValueError for a fault that shows in the text."""
    return _Translator(description, single).translate()


class _Translator:
    def __init__(self, description: Description, single: bool) -> None:
        self.description, self.single, self.places = description, single, places(description)
        self.codes = {name: Code(name, text) for name, text in description.snippets}
        self.preamble = self.codes.pop("preamble", Code("preamble", ""))
        self.every_code = [self.preamble, *self.codes.values()]
        for code in self.every_code:
            check_structure(code)
        self.macros = {k: v for code in self.every_code for k, v in code.macros().items()}
        self.functions, self.file_scope = self.preamble.file_scope()
        self.own = self.file_scope | set(self.macros)
        self.bodies = {name: each.whole for name, each in self.functions.items()}
        self.bodies.update((name, body) for name, (_, body) in self.macros.items())
        self.constants = {
            name: body.code[body.begin]
            for name, (takes, body) in self.macros.items()
            if not takes and body.end == body.begin + 1 and body.code[body.begin].isdigit()
        }
        self.laws: list[str] = []
        self.sites: dict[tuple[Code, int], dict[int, int | None]] = {}
        self.checked: set[tuple[Code, int]] = set()
        self.subscripts: list[Subscript] = []
        self.normals = 0

    def translate(self) -> Translation:
        description, converted = self.description, self._needing_context()
        late_macros = self._late_macros()
        for name, function in self.functions.items():
            self._rewrite_function(name, converted)
            self._unroll(function.whole)
        plain = {
            name
            for each in self.functions.keys() - converted
            for name in self._reach(self.bodies[each])
        }
        for name, (takes, body) in self.macros.items():
            if name not in plain:  # a function without a context could not expand it
                self._rewrite(
                    body, takes | self._declared_by_users(name), converted, in_snippet=True
                )
        for name, code in self.codes.items():
            if name not in (*_MOVING, "observe"):
                self._refuse_draws(code)
            self._rewrite(code.whole, code.whole.declared(), converted, in_snippet=True)
            self._unroll(code.whole)
        for token in (token for code in self.every_code for token in code.tokens):
            if self.single and _DOUBLE.fullmatch(token.text):
                token.output += "f"  # a plain 0.5 would bring in doubles, on the devices with them
        columns = description.n_states + description.n_statistics
        sites, deferred = self._plan_deferral(columns <= _WIDEST_RUN)
        slots = sum(site.slots for site in sites)
        width = (columns + slots) * (1 if self.single else 2)
        work = sum(len(code.tokens) for code in self.every_code) // 16 + 3 * self.normals
        return Translation(
            snippets={
                name: (self._variables(self._seen(name)), code.output)
                for name, code in self.codes.items()
            },
            macros=self._macros(),
            preamble=self.preamble.output,
            late_macros=late_macros,
            n_states=description.n_states,
            n_observed=description.n_observed,
            columns=columns,
            input_size=sum(math.prod(shape) for _, shape in description.inputs),
            substeps=description.substeps,
            sites=sites,
            slots=slots,
            deferred=deferred,
            subscripts=tuple(self.subscripts),
            draws_normals=self.normals > 0,
            # A few arrays of a run should fit the first-level cache. Longer runs share the retries.
            run=0 if columns > _WIDEST_RUN else 512 if width <= 8 else 128 if width <= 32 else 64,
            cost=2 + 2 * columns + description.substeps * (work + 32 * max(slots, len(sites))),
            warnings=tuple(each for code in self.every_code for each in slips(code)),
        )

    def _seen(self, snippet: str = "") -> set[str]:
        """Return the variables that a snippet is given. A function of the preamble may use them."""
        seen = {*self.places, "t", "missing", *{"substep"} - self.own}
        return seen if snippet == "observe" else seen | {"y"}

    def _variables(self, names: set[str]) -> str:
        step = "clr_context->step"
        lines = {
            "t": f"const int t = {step}.t;",
            "missing": f"const bool missing = {step}.missing;",
            "y": f"global const real *const y = {step}.y;",
            "substep": "const int substep = clr_context->substep;",
        }
        for name, (buffer, offset, shape) in self.places.items():
            array, scalar = f"global const real *const {name} =", f"const real {name} ="
            lines[name] = (
                f"{array} {step}.{buffer} + {offset};"
                if shape
                else f"{scalar} {step}.{buffer}[{offset}];"
            )
        return " ".join(line for name, line in lines.items() if name in names)

    def _reach(self, span: Span, through: set[str] | None = None) -> set[str]:
        """Return the names in some code, and in the functions and macros that it uses."""
        found, pending = set[str](), [span]
        while pending:
            new = pending.pop().names() - found
            found |= new
            pending += [
                self.bodies[name]
                for name in new & (set(self.bodies) if through is None else through)
            ]
        return found

    def _declared_by_users(self, macro: str) -> set[str]:
        """Return the names that may be someone's own variables where a macro is expanded."""
        spans = [code.whole for code in self.codes.values()] + [
            f.whole for f in self.functions.values()
        ]
        return {name for span in spans if macro in self._reach(span) for name in span.declared()}

    def _draw_at(self, code: Code, k: int, in_snippet: bool) -> Draw | None:
        name = code[k]
        if name not in DRAWS or code[k + 1] != "(" or not code.is_variable(k):
            return None
        draw = DRAWS[name].get(len(code.arguments(k + 1)))
        if name in self.own and not (in_snippet and draw and draw.function in ALWAYS_OURS):
            return None
        if draw is None:
            raise fault(code, k, f"calls {name} with other arguments than {usage(name)}.")
        return draw

    def _draws(self, span: Span, in_snippet: bool) -> bool:
        return any(self._draw_at(span.code, k, in_snippet) for k in span.indices())

    def _refuse_draws(self, code: Code) -> None:
        for k in code.whole.indices():
            used = (
                self._reach(Span(code, k, k + 1)) & set(self.bodies)
                if code[k] in self.bodies
                else ()
            )
            if self._draw_at(code, k, True) or any(
                self._draws(self.bodies[name], False) for name in used
            ):
                raise fault(code, k, "draws. Only the snippets that set x, and observe, may draw.")

    def _wanted(self, name: str) -> set[str]:
        """Return the variables that a function of the preamble uses, and does not have itself."""
        whole = self.functions[name].whole
        mentioned = self._reach(whole, set(self.macros))
        formal = {each for macro in mentioned & set(self.macros) for each in self.macros[macro][0]}
        return (mentioned - (formal - whole.names())) & self._seen() - whole.declared() - self.own

    def _needing_context(self) -> set[str]:
        reach = {name: self._reach(each.whole) | {name} for name, each in self.functions.items()}
        drawing = {name for name, body in self.bodies.items() if self._draws(body, False)}
        direct = drawing | {name for name in self.functions if self._wanted(name)}
        return {name for name in self.functions if reach[name] & direct}

    def _rewrite_function(self, name: str, converted: set[str]) -> None:
        code, (heads, whole, body) = self.preamble, self.functions[name]
        for k in heads:
            code.tokens[k].output = f"clr_inline {name}"
        if name in converted:
            for k in heads:
                takes = code.arguments(k + 1) not in ([], [["void"]])
                code.tokens[k + 1].output = "(clr_Context *clr_context" + ", " * takes
                if code[k + 2] == "void" and not takes:
                    code.tokens[k + 2].output = ""
            code.tokens[body].output += " " + self._variables(self._wanted(name))
            hidden = whole.declared() | self.own | {"x", "previous", "s"}
            self._rewrite(Span(code, body, whole.end), hidden, converted, in_snippet=False)

    def _rewrite(self, span: Span, hidden: set[str], converted: set[str], in_snippet: bool) -> None:
        """`hidden` are the names that do not mean the model's variables there."""
        code, description = span.code, self.description
        shapes = {name: place.shape for name, place in self.places.items() if place.shape}
        shapes.update(
            x=(description.n_states,), previous=(description.n_states,), y=(description.n_observed,)
        )
        if code.name == "statistics":
            shapes["s"] = (description.n_statistics,)
        for k in filter(code.is_variable, span.indices()):
            name, draw = code[k], self._draw_at(code, k, in_snippet)
            if draw:
                self._rewrite_draw(code, k, draw)
            elif name in converted and code[k + 1] == "(":
                code.tokens[k + 1].output += "clr_context" + ", " * (code[k + 2] != ")")
            elif name in FUNCTIONS and name not in self.own and code[k + 1] == "(":
                if len(code.arguments(k + 1)) != len(FUNCTIONS[name].split(",")):
                    raise fault(code, k, f"calls {name} with other arguments than {usage(name)}.")
            elif name in description.states and in_snippet:
                if name in hidden and not code.tokens[k].directive:
                    raise fault(
                        code,
                        k,
                        f"has a variable {name}, which is a state. Rename it, or drop its type.",
                    )
                if name not in hidden:
                    code.tokens[k].output = f"x[{description.states.index(name)}]"
            elif name in shapes and name not in hidden and code[k + 1] == "[":
                self._check_subscripts(code, k, shapes[name])

    def _rewrite_draw(self, code: Code, k: int, draw: Draw) -> None:
        site = f", {len(self.laws)}" if draw.laws else ""
        code.tokens[k].output = f"clr_draw_{draw.function}"
        code.tokens[k + 1].output += f"clr_context{site}{', ' * bool(draw.usage)}"
        times: list[int | None] = [1] * len(draw.laws)
        if draw.function == "euler_multinomial":
            exits = " ".join(self.constants.get(each, each) for each in code.arguments(k + 1)[1])
            times[1] = max(int(exits) - 1, 0) if exits.isdigit() else None
        if draw.laws:
            self.sites[code, k] = dict(enumerate(times, len(self.laws)))
        self.laws += draw.laws
        self.normals += draw.normal
        if len(self.laws) > _MOST_SITES:
            raise fault(code, k, f"draws at more than {_MOST_SITES} places. Use a loop.")

    def _check_subscripts(self, code: Code, k: int, shape: tuple[int, ...]) -> None:
        name, brackets = code[k], [k + 1]
        while code[code.closer(brackets[-1]) + 1] == "[":
            brackets.append(code.closer(brackets[-1]) + 1)
        if len(brackets) not in (1, len(shape)):
            raise fault(
                code,
                k,
                f"gives {name} {len(brackets)} subscripts, and it has shape {shape}. "
                "Give it one for each axis, or one flat index.",
            )
        lengths = shape if len(brackets) > 1 else (math.prod(shape),)
        for axis, (opener, length) in enumerate(zip(brackets, lengths, strict=True)):
            closer = code.closer(opener)
            self.checked.add((code, opener))
            before, after = "(", ")"
            written = "".join(code[j] for j in range(opener + 1, closer))
            # The address just past the end is valid too.
            room = length + (code[k - 1] == "&" and len(brackets) == 1)
            if not re.fullmatch(r"-?\d+", written):
                line = code.tokens[k].line
                self.subscripts.append(
                    Subscript(code.name, line, name, length, axis if len(brackets) > 1 else None)
                )
                before, after = "clr_index((", f"), {room}, clr_context, {len(self.subscripts)})"
            elif not 0 <= int(written) < room:
                advice = "Check n_states, n_observed, n_statistics and the parameters."
                raise fault(
                    code, k, f"uses {name}[{written}], but {name} has length {length}. {advice}"
                )
            last = axis + 1 == len(brackets)
            code.tokens[opener].output = ("[" if axis == 0 else " + ") + before
            code.tokens[closer].output = after + (
                "]" if last else f" * {math.prod(lengths[axis + 1 :])}"
            )

    def _unroll(self, span: Span) -> None:
        """Unroll the counted loops, since only an innermost loop vectorises."""
        code, enclosing = span.code, [(span.end, 1)]
        for k in span.indices():
            loop = counted_loop(code, k, self.constants) if code[k] == "for" else None
            if loop:
                enclosing = [(end, copies) for end, copies in enclosing if k <= end]
                enclosing.append((loop.end, enclosing[-1][1] * loop.trips))
                has_pragma = code[k - 4] == "_Pragma" or (k and code.tokens[k - 1].directive)
                if loop.trips <= 32 and enclosing[-1][1] <= _MOST_UNROLLED and not has_pragma:
                    code.tokens[k].output = "clr_unroll for"

    def _plan_deferral(self, possible: bool) -> tuple[tuple[Site, ...], frozenset[str]]:
        facts = Facts(
            self.constants, self.bodies, frozenset(self.macros), self.sites, frozenset(self.checked)
        )
        most, deferred = Counter[int](), set()
        for name in (name for name in _MOVING if name in self.codes and possible):
            counts = count_draws(self.codes[name].whole, facts)
            if counts and (most | counts).total() <= _MOST_SLOTS:
                most |= counts
                deferred.add(name)
        sites = (
            Site(law, sum(most[j] for j in most if j < k), most[k])
            for k, law in enumerate(self.laws)
        )
        return tuple(sites), frozenset(deferred)

    def _macros(self) -> str:
        words = {token.text for code in self.every_code for token in code.tokens}
        other = "double" if self.single else "half"
        replaces = other not in words and not any(map(_OTHER_TYPE.fullmatch, words))
        chosen = {**FUNCTIONS, **(REPLACEMENTS if replaces else {})}
        return "".join(
            f"#undef {name}\n#define {name}({takes}) clr_{name}({takes})\n"
            for name, takes in chosen.items()
            if name in words and name not in self.own
        )

    def _late_macros(self) -> str:
        """Free the parameters' names, and define the draws that a macro names without calling."""
        lines = [
            f"#undef {name}" for name in self.places if name.isupper() and name not in self.own
        ]
        for name in sorted(
            {body.code[body.end - 1] for _, body in self.macros.values()} & set(DRAWS) - self.own
        ):
            draw = next(iter(DRAWS[name].values()))
            if draw.function in ALWAYS_OURS:
                given = ", ".join(filter(None, ["clr_context", draw.usage]))
                lines += [
                    f"#undef {name}",
                    f"#define {name}({draw.usage}) clr_draw_{draw.function}({given})",
                ]
                self.normals += draw.normal
        return "\n".join(lines)
