"""Seeded NumPy programs with views, updates in place, traced indices and reductions.

Each is traced and run on the device, and its plain call is the reference.
Usage: numpy_fuzz.py FIRST_SEED SEEDS [PROGRAMS_FOR_EACH].
"""

import random
import sys

import numpy as np

from clresample.smc import Model

# Every fourth seed has arrays long enough for the writer to replay their writes and reuse them.
SMALL, LARGE = {"a": (), "v": (4,), "M": (3, 4)}, {"a": (), "v": (36,), "M": (30, 36)}
# {x} and {y} are variables, {c} is a whole number from -2 to 1, and {i} is a traced one.
VIEWS = [
    *("{x}.T", "{x}[::-1]", "{x}[1:]", "{x}[:-1]", "{x}[..., ::2]", "{x}[{c}]", "{x}[{i}]"),
    *("{x}[..., {c}]", "{x}[:, {i}]", "{x}.reshape(-1)", "{x}.ravel()", "{x}.ravel('K')"),
    *("{x}[None]", "np.squeeze({x})", "np.atleast_1d({x})", "np.flip({x})", "{x}[1:-1, 1:-1]"),
    *("{x}.reshape(2, -1)", "{x}.ravel('F')", "np.diagonal({x}).copy()", "{x}"),
]
COPIES = [
    *("{x} + {y}", "{x} * 0.5 - {y}", "{x}.copy()", "np.copy({x})", "{x}.flatten()", "{x}[[0, 0]]"),
    *("np.roll({x}, {c})", "np.roll({x}, 1, -1)", "np.take({x}, {i}, 0)", "np.zeros_like({x})"),
    *("np.maximum({x}, {y})", "1.0 * np.where({x} > {y}, {x}, -{y})", "{x} % 1.5", "{x} // 0.75"),
    *("np.stack([{x}, {x}])", "np.concatenate([{x}, {y}])", "np.pad({x}, 1)", "{x}.astype(float)"),
    *("np.pad({x}, 1, 'wrap')", "np.take({x}, [True, False], -1)", "{x}[np.stack([{i}, {i}])]"),
    *("{x}.sum()", "{x}.sum(0)", "{x}.max(-1)", "np.cumsum({x}, -1)", "{x}.min(keepdims=True)"),
    *("1.0 * np.max({x} > 0)", "1.0 * np.argmax({x})", "{x}.T @ np.sign({x}) / 4", "np.diff({x})"),
]
UPDATES = [
    *("{x} += {y}", "{x} *= -0.5", "{x}[{c}] = {y}", "{x}[{i}] = {y}", "{x}[{i}] += 1"),
    *("{x}[1:] = {x}[:-1]", "{x}[::-1] -= {x}", "{x}[{x} > 1] = 0.25", "{x}[..., {c}] = a"),
    *("np.add({x}, {y}, out={x})", "{x}[1:-1, 1:-1] += {x}[2:, :-2]", "{x}[[1, 0]] = {x}[:2]"),
    *("{x}[...] = {y}", "{x}[{c}, {i}] = 3"),
]
INDEX = "np.floor(np.clip(np.sum({x}), -2, 1)).astype(int)"


def as_function(lines):
    """It returns weighted sums of all its variables, so that a change through any view shows."""
    names = [
        "a",
        "v",
        "M",
        *(line.split()[0] for line in lines if line[0] == "w" and " = " in line),
    ]
    names = [name for name in names if name.isidentifier()]
    total = " + ".join(f"checksum({name}, {k})" for k, name in enumerate(names))
    text = "\n    ".join(["def step(a, v, M):", *lines, f"return {total}, v, M"])
    scope = {"np": np, "checksum": checksum}
    exec(text, scope)
    return scope["step"], text


def checksum(x, k):
    return np.sum(x * ((np.arange(np.size(x)) + k) % 5 - 1.5).reshape(np.shape(x)))


def at(x, shapes):
    """Split a row of states, into copies."""
    parts = np.split(np.array(x), np.cumsum([np.prod(each, dtype=int) for each in shapes.values()]))
    return {name: part.reshape(shapes[name])[()] for name, part in zip(shapes, parts, strict=False)}


def is_valid(lines, shapes):
    """Whether NumPy takes the program, and the tracer does not refuse it."""
    function = as_function(lines)[0]
    try:
        function(**at(np.ones(2000), shapes))
        Model(lambda: {}, lambda a, v, M: {"a": function(a, v, M)[0]}, lambda: 0, states=shapes)
    except (ValueError, TypeError, IndexError):
        return False
    return True


def program(rng, shapes, length=9):
    lines, names = [], ["a", "v", "M", "M"]
    while len(lines) < length:
        forms = rng.choice([VIEWS, VIEWS, COPIES, UPDATES, UPDATES])
        x, y, other = (rng.choice(names) for _ in range(3))
        line = rng.choice(forms).format(x=x, y=y, c=rng.randint(-2, 1), i=INDEX.format(x=other))
        line = line if forms is UPDATES else f"w{len(lines)} = {line}"
        if is_valid([*lines, line], shapes):
            names += [] if forms is UPDATES else [f"w{len(lines)}"] * 2
            lines.append(line)
    return as_function(lines)


def disagreements(seed, count):
    """Return the texts of the programs whose results on the device are not NumPy's."""
    rng, shapes = random.Random(seed), LARGE if seed % 4 == 3 else SMALL
    programs = [program(rng, shapes) for _ in range(1 if shapes is LARGE else count)]

    def step(t, a, v, M):
        found = [function(a, v.copy(), M.copy()) for function, _ in programs]
        turns = [t == k + 1 for k in range(len(programs))]
        return {x: np.select(turns, [each[k] for each in found]) for k, x in enumerate(shapes)}

    model = Model(lambda: {}, step, lambda: 0, states=shapes)
    first = np.random.default_rng(seed).integers(-24, 24, (5, model._description.n_states)) / 8
    wrong = set()
    for t, (function, text) in enumerate(programs, 1):
        after = model.simulate(1, initial=first, t=t, dtype=np.float64)[0][:, 0]
        for x, moved in zip(first, after, strict=True):
            expected = np.concatenate([np.ravel(each) for each in function(**at(x, shapes))])
            wrong |= set() if np.allclose(moved, expected, 1e-9, 1e-9) else {text}
    return wrong


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("error")  # a difference that the model's own check finds is one too
    start, seeds, count = map(int, [*sys.argv[1:], 6][:3])
    failed = 0
    for seed in range(start, start + seeds):
        found = disagreements(seed, count)
        failed += bool(found)
        print(seed, "\n".join(found) or "agrees", flush=True)
    sys.exit(bool(failed))
