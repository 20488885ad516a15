"""Three epidemic models beside pypomp on its fast path.

Both libraries resample at each step. The first model is that of measles in Consett, from King and
Ionides's course Simulation-based Inference for Epidemiological Dynamics. The second is a cholera
model after King, Ionides, Pascual and Bouma (2008), with three stages of immunity. Their
series are simulated. The third is that of london.py.
"""

from functools import partial

import jax
import jax.numpy as jnp
import london
import london_peer
import numpy as np
import pandas as pd
import pypomp
from harness import COMPARISON, Report, against
from jax.scipy import stats

import clresample as clr

MEASLES = clr.smc.Model(
    states=("S", "I", "H"),
    parameters={"Beta": 3.629251, "mu": 2, "rho": 0.0556942, "k": 10, "eta": 0.6125641, "N": 38e3},
    substeps=7,
    initial="S = round(eta * N); I = 1;",
    transition="""
        if (substep == 0) H = 0;
        real infected = binomial(S, -expm1(-Beta * I / N / 7));
        real recovered = binomial(I, -expm1(-mu / 7));
        S -= infected; I += infected - recovered; H += recovered;""",
    log_likelihood="return log_negative_binomial_mean(y[0], rho * H, k);",
    observe="y[0] = negative_binomial_mean(rho * H, k);",
)

CHOLERA = clr.smc.Model(
    states=("S", "I", "Y", "R1", "R2", "R3", "M"),
    parameters={
        **{"recovery": 20.8, "waning": 57.3, "rho": 5, "m": 0.06, "delta": 0.02, "c": 0.9},
        **{"omega": 0.05, "sigma": 3.13, "tau": 0.23, "P": 2.4e6, "alpha": 1},
    },
    inputs={"contact": ()},
    substeps=20,
    initial="S = 0.6 * P; I = 0.1 * P; R1 = R2 = R3 = 0.1 * P;",
    transition="""
        const real dt = 1.0 / 240;
        if (substep == 0) M = 0;
        real cases = S * (omega + pow(I / P, alpha) * (contact + sigma * normal() / sqrt(dt)));
        S = fmax(S + dt * (delta * (P - S) - cases + waning * R3 + rho * Y), 0);
        R3 += dt * (waning * (R2 - R3) - delta * R3);
        R2 += dt * (waning * (R1 - R2) - delta * R2);
        R1 += dt * (recovery * I - (waning + delta) * R1);
        M += dt * m * I;
        Y = fmax(Y + dt * ((1 - c) * cases - (delta + rho) * Y), 0);
        I = fmax(I + dt * (c * cases - (m + delta + recovery) * I), 0);""",
    log_likelihood="return log_normal(y[0], M, tau * M + 1);",
    observe="y[0] = normal(M, tau * M + 1);",
)


def measles_start(theta_, key, covars, t0):
    return {"S": jnp.round(theta_["eta"] * theta_["N"]), "I": 1.0, "H": 0.0}


@pypomp.vectorized
def measles_step(X_, theta_, key, covars, t, dt):
    (first, second), ill = jax.random.split(key), X_["I"]
    force = theta_["Beta"] * ill / theta_["N"]
    infected = pypomp.random.fast_binomial(first, X_["S"], -jnp.expm1(-force * dt))
    chance = jnp.full_like(ill, -jnp.expm1(-theta_["mu"] * dt))
    recovered = pypomp.random.fast_binomial(second, ill, chance)
    return {"S": X_["S"] - infected, "I": ill + infected - recovered, "H": X_["H"] + recovered}


def measles_density(Y_, X_, theta_, covars, t):
    k = theta_["k"]
    return stats.nbinom.logpmf(Y_["y"], k, k / (k + theta_["rho"] * X_["H"] + 1e-6))


def cholera_start(theta_, key, covars, t0):
    shares = zip(CHOLERA.states, (0.6, 0.1, 0, 0.1, 0.1, 0.1, 0), strict=True)
    return {name: share * theta_["P"] for name, share in shares}


@pypomp.vectorized
def cholera_step(X_, theta_, key, covars, t, dt):
    (s, i, y, r1, r2, r3, deaths), p, dt = (X_[name] for name in CHOLERA.states), theta_, 1 / 240
    contact = covars["contact"] + p["sigma"] * jax.random.normal(key, s.shape) / np.sqrt(dt)
    cases = s * (p["omega"] + (i / p["P"]) ** p["alpha"] * contact)
    delta, waning = p["delta"], p["waning"]
    return {
        "S": jnp.maximum(s + dt * (delta * (p["P"] - s) - cases + waning * r3 + p["rho"] * y), 0),
        "I": jnp.maximum(i + dt * (p["c"] * cases - (p["m"] + delta + p["recovery"]) * i), 0),
        "Y": jnp.maximum(y + dt * ((1 - p["c"]) * cases - (delta + p["rho"]) * y), 0),
        "R1": r1 + dt * (p["recovery"] * i - (waning + delta) * r1),
        "R2": r2 + dt * (waning * (r1 - r2) - delta * r2),
        "R3": r3 + dt * (waning * (r2 - r3) - delta * r3),
        "M": deaths + dt * p["m"] * i,
    }


def cholera_density(Y_, X_, theta_, covars, t):
    return stats.norm.logpdf(Y_["y"], X_["M"], theta_["tau"] * X_["M"] + 1)


def as_pomp(model, y, functions, substeps, inputs=None, **options):
    """The last state counts within a step."""
    times = np.arange(len(y), dtype=float)
    # pypomp reads a covariate at the start of a substep.
    covariates = inputs and pd.DataFrame({k: np.roll(x, -1) for k, x in inputs.items()}, times)
    return pypomp.Pomp(
        pd.DataFrame({"y": y[1:]}, times[1:]),
        pypomp.PompParameters(dict(model.parameters)),
        model.states,
        0.0,
        *functions[:2],
        dmeas=functions[2],
        nstep=substeps,
        accumvars=model.states[-1:],
        covars=covariates,
        order="constant",
        **options,
    )


def with_pypomp(model, *arguments):
    """Return a function of the number of particles."""
    struct = as_pomp(model, *arguments).to_struct()
    theta = jnp.array([[model.parameters[name] for name in struct.param_names]])
    keys = jax.random.split(jax.random.key(0), (1, 1))
    run = jax.jit(
        lambda n, keys: pypomp.functional.pfilter(struct, theta, n, keys), static_argnums=0
    )
    return lambda n: run(n, keys)["logLik"].item()


def outbreak():
    counts = MEASLES.simulate(43, 1, size=20)[1][..., 0]
    return np.r_[np.nan, counts[counts.sum(axis=1).argmax(), 1:]]


def comparisons():
    cases = outbreak()
    seasons = {"contact": 40 + 15 * np.sin(np.arange(121) * np.pi / 6)}
    deaths = CHOLERA.simulate(121, 1, inputs=seasons)[1][:, 0].astype(float)
    deaths[0] = np.nan
    measles = with_pypomp(MEASLES, cases, (measles_start, measles_step, measles_density), 7)
    cholera = with_pypomp(
        CHOLERA, deaths, (cholera_start, cholera_step, cholera_density), 20, seasons
    )
    reports, covariates, of_london = london_peer.with_pypomp()
    for name, model, y, inputs, peer, n in [
        ("Measles, 42 weeks of 7 substeps", MEASLES, cases, None, measles, 1000),
        ("Measles, 42 weeks of 7 substeps", MEASLES, cases, None, measles, 10_000),
        ("Cholera, 7 states, 120 months of 20 substeps", CHOLERA, deaths, seasons, cholera, 10_000),
        (
            "London measles, 730 weeks of 7 substeps",
            london.MODEL,
            reports,
            covariates,
            of_london,
            5000,
        ),
    ]:
        pf = clr.smc.ParticleFilter(model, n, threshold=1, rng=1)
        ours = partial(pf.log_likelihood, y, inputs=inputs)
        print(f"Log-likelihoods: {ours():.2f}, and by pypomp {peer(n):.2f}")
        yield f"{name}, {n:,} particles", ours, {"pypomp": partial(peer, n)}


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    report.table("models", COMPARISON, [against(*case) for case in comparisons()])
