"""Pairs of models that should cost the same for each draw, however they are written."""

from functools import partial

import numpy as np
from harness import Report, race

import clresample as clr
from clresample.smc import functions as F

PARTICLES, STEPS = 10_000, 21


def age_groups(groups):
    """An SEIR epidemic, with three draws for each group."""
    transition = f"""
        real ill = 0;
        for (int a = 0; a < {groups}; a++) ill += x[4 * a + 2];
        for (int a = 0; a < {groups}; a++) {{
            const real exposed = binomial(x[4 * a], -expm1(-contact[a] * ill / {5000 * groups}));
            const real infectious = binomial(x[4 * a + 1], 0.3);
            const real recovered = binomial(x[4 * a + 2], 0.2);
            x[4 * a] -= exposed; x[4 * a + 1] += exposed - infectious;
            x[4 * a + 2] += infectious - recovered; x[4 * a + 3] += recovered;
        }}"""
    initial = f"for (int a = 0; a < {groups}; a++) x[4 * a] = 5000, x[4 * a + 2] = 20;"
    parameters = {"contact": np.linspace(0.5, 0.7, groups)}
    return clr.smc.Model(initial, transition, "return 0;", parameters, n_states=4 * groups)


def loop(body, bound, turns=8):
    transition = f"x[0] = 1000; for (int k = 0; k < {bound}; k++) {{ {body} }}"
    return clr.smc.Model("", transition, "return 0;", {"turns": turns})


def exits(text):
    transition = f"real rates[2] = {{0.3 + 1e-4 * x[0], 0.02}}; {text}"
    return clr.smc.Model("", transition, "return 0;", n_states=2, substeps=8)


def traced_age_groups(groups):
    def transition(rng, S, E, I, R, contact):
        exposed = rng.binomial(S, -np.expm1(-contact * I.sum() / (5000 * groups)))
        infectious, recovered = rng.binomial(E, 0.3), rng.binomial(I, 0.2)
        return {
            "S": S - exposed,
            "E": E + exposed - infectious,
            "I": I + infectious - recovered,
            "R": R + recovered,
        }

    first, parameters = {"S": 5000, "I": 20}, age_groups(groups).parameters
    return clr.smc.Model(
        lambda: first, transition, lambda: 0, parameters, states=dict.fromkeys("SEIR", groups)
    )


def measles(traced):
    def transition(rng, S, I, H, beta, mu):
        infected = rng.binomial(S, -np.expm1(-beta * I / 38e3 / 7))
        recovered = rng.binomial(I, -np.expm1(-mu / 7))
        return {"S": S - infected, "I": I + infected - recovered, "H": H + recovered}

    functions = (
        lambda: {"S": 23e3, "I": 10},
        transition,
        lambda y, H: F.log_negative_binomial_mean(y, 1e-4 * H, 10),
    )
    snippets = (
        "S = 23e3; I = 10;",
        """real infected = binomial(S, -expm1(-beta * I / 38e3 / 7));
        real recovered = binomial(I, -expm1(-mu / 7));
        S -= infected; I += infected - recovered; H += recovered;""",
        "return log_negative_binomial_mean(y[0], 1e-4 * H, 10);",
    )
    options = {"states": ("S", "I", "H"), "accumulators": "H", "substeps": 7}
    return clr.smc.Model(*(functions if traced else snippets), {"beta": 3.6, "mu": 2}, **options)


def pairs():
    """Yield a name, and two models with their numbers of draws in a step."""
    yield "20 age groups, against 16", (age_groups(20), 60), (age_groups(16), 48)
    link = "x[0] = 500 + binomial(x[0], 0.5);"
    yield "A chain of 96 binomials, against 8", (loop(link, 96), 96), (loop(link, 8), 8)
    for law, body in ("binomials", link), ("normals", "x[0] += normal(-0.1 * x[0], 1);"):
        name = f"A loop of {law} to a parameter, against one to a constant"
        yield name, (loop(body, "turns"), 8), (loop(body, 8), 8)
    by_hand = """
        const real total = rates[0] + rates[1], leaving = binomial(1000, -expm1(-total));
        x[1] = binomial(leaving, rates[1] / total); x[0] = leaving - x[1];"""
    competing = exits("euler_multinomial(1000, 2, rates, 1, x);")
    yield "`euler_multinomial`, against `binomial`", (competing, 16), (exits(by_hand), 16)
    yield "Measles in NumPy, against C", (measles(True), 14), (measles(False), 14)
    yield "16 age groups in NumPy, against C", (traced_age_groups(16), 48), (age_groups(16), 48)


if __name__ == "__main__":
    report, rows = Report(__doc__), []
    report.parse()
    for name, *both in pairs():
        filters = [clr.smc.ParticleFilter(model, PARTICLES, rng=1) for model, _ in both]
        runs = {k: partial(pf.log_likelihood, np.zeros(STEPS)) for k, pf in enumerate(filters)}
        first, second = (
            1e9 * seconds / (draws * PARTICLES * (STEPS - 1))
            for seconds, (_, draws) in zip(race(runs).values(), both, strict=True)
        )
        rows.append([name, f"{first:.2f}", f"{second:.2f}", f"{second / first:.2f}x"])
    report.table("snippets", ["Pair", "First, ns a draw", "Second, ns a draw", "Speed"], rows)
