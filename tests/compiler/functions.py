"""Seeded NumPy functions of one particle, as text, for comparing a trace with a plain call."""

import random

import numpy as np
from scipy import special

SHAPES = {"a": (), "b": (), "v": (3,), "w": (3,), "M": (2, 3)}
PARAMETERS = {"p": 0.75, "q": np.array([0.5, -2, 1.25]), "G": np.arange(9.0).reshape(3, 3) / 4 - 1}
# For each shape, expressions of that shape. {s}, {v} and {M} stand for others, {c} for a condition,
# and {i} for a whole number from -3 to 2.
FORMS = {
    "s": [
        *("{s} + {s}", "{s} - {s} * {s}", "{s} / (1 + abs({s}))", "t / 4", "t % 2 + substep"),
        *("{s} % 1.5", "{s} % -0.75", "{s} // 0.5", "np.round({s})", "round({s} * 2) / 2"),
        *("np.where({c}, {s}, {s})", "np.clip({s}, -1, {s})", "1 * ({c})", "np.maximum({s}, {s})"),
        *("({v})[{i}]", "({M})[1, {i}]", "G[{i}][{i}]", "({v})[-1]", "np.sum({v})", "sum({v})"),
        *("{v} @ {v}", "({M}).prod()", "np.max({M})", "np.argmax({v})", "np.mean({v}) ** 2"),
        *("np.tanh({s})", "special.expit({s})", "special.ndtr({s})", "np.sign({s}) * 2 ** -1"),
        *(
            "special.gammaln(1 + abs({s}))",
            "np.logaddexp({s}, {s})",
            "np.arctan({s})",
            "previous.a",
        ),
        *("np.linalg.norm({v})", "np.fmod({s}, 1.25)", "np.any({v} > {s}) * 3", "x[3]"),
        *("np.std({v}, ddof=1)", "np.nansum(np.where({v} > 0, {v}, np.nan))"),
    ],
    "v": [
        *(
            "{v} * {s}",
            "{v} - {v}",
            "np.roll({v}, 1)",
            "({v})[::-1]",
            "({v})[[2, 0, 0]]",
            "G @ {v}",
        ),
        *("np.cumsum({v})", "({M})[0]", "({M}).sum(axis=0)", "np.stack([{s}, {s}, 2])", "G[{i}]"),
        *("np.concatenate([({v})[1:], [{s}]])", "np.where({v} > 0, {v}, {s})", "G[:, {i}]"),
        *(
            "({v})[:2] @ {M}",
            "changed({v}, {s})",
            "put({v}, {i}, {s})",
            "np.sin({v})",
            "previous.w",
        ),
        *("np.array([{s}, {s}, {s}]) * np.ones_like(q)", "np.append(np.diff({v}), 1)"),
        *("truncated({v}, {s})", "np.linalg.cholesky(np.outer(w, w) + np.eye(3)) @ {v}"),
        "({v})[np.floor(np.clip({v}, -3, 2)).astype(int)]",
    ],
    "M": [
        *("{M} + {v}", "{M} @ G", "np.stack([{v}, {v}])", "({v})[:2, None] * {v}", "({M})[::-1]"),
        *(
            "({M}).T.reshape(2, 3)",
            "np.cumsum({M}, axis=1)",
            "np.roll({M}, 1)",
            "({M} @ np.diag({v}))",
        ),
        *(
            "np.outer({v}, {v})[1:]",
            "{M} - ({M}).max(axis=1, keepdims=True)",
            "put({M}.T, {i}, {s}).T",
        ),
    ],
    "c": ["{s} < {s}", "({s} >= 0) & ~np.less({s}, 1)", "({s} > 1) | (t == 2)"],
    "i": ["np.floor(np.clip({s}, -3, 2)).astype(int)", "t % 3 - 1"],
}
LEAVES = {
    "s": ["a", "b", "p", "np.float64(0.375)", "v[0]", "w[1]", "M[0, 0]", "x[0]"],
    "v": ["v", "w", "q"],
    "M": ["M", "G[1:]"],
}


def changed(v, s):
    """Views see assignments, and copies do not."""
    own = 1.0 * v
    view, copy = own[1:], own[[1, 2]]
    own[2] = s
    view += 1
    own[own > 2] = 0.5
    own[:2] -= copy
    return own


def truncated(v, s):
    whole, chosen = v.astype(int).copy(), np.zeros_like(v > 0)
    whole[0], chosen[1] = s, s
    return whole + 1.0 * chosen + np.full_like(whole, 1.5)


def put(array, i, s):
    own = 1.0 * array
    own[i] += s
    return own


def expression(rng, kind, depth):
    if depth <= 0 and kind in LEAVES:
        return rng.choice(LEAVES[kind])
    first, *rest = rng.choice(FORMS[kind]).split("{")
    return first + "".join(f"({expression(rng, x[0], depth - 1)}){x[2:]}" for x in rest)


def transition(seed):
    """Return the function and its text."""
    rng = random.Random(seed)
    kinds = {name: {(): "s", (3,): "v", (2, 3): "M"}[shape] for name, shape in SHAPES.items()}
    names = rng.sample(list(SHAPES), 4)
    parts = [f"{x!r}: {expression(rng, kinds[x], rng.choice([0, 1, 2, 2, 3]))}" for x in names]
    taken = ", ".join([*SHAPES, *PARAMETERS])
    text = f"lambda {taken}, t, substep, x, previous: {{{', '.join(parts)}}}"
    helpers = {"changed": changed, "put": put, "truncated": truncated}
    return eval(text, {"np": np, "special": special, **helpers}), text
