"""Measles in London, 1950 to 1963, as He, Ionides and King (2010) model it."""

import re

import numpy as np

import clresample as clr

DAYS = 7
PARAMETERS = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "sigmaSE": 0.0878},
    **{"psi": 0.116, "cohort": 0.557, "amplitude": 0.554, "mu": 0.02, "alpha": 0.976},
    **{"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97},
}
PARTS = {
    "initial": """
        const real m = pop[0] / (S_0 + E_0 + I_0 + R_0);
        S = round(m * S_0); E = round(m * E_0); I = round(m * I_0);""",
    "transition": """
        const real dt = 1 / 365.25, d = day[substep];
        const bool term = (d >= 7 && d <= 100) || (d >= 115 && d <= 199) || (d >= 252 && d <= 300)
            || (d >= 308 && d <= 356);
        const real season = term ? 1 + amplitude * 0.2411 / 0.7589 : 1 - amplitude;
        const real contact = R0 * season * -expm1(-(gamma + mu) * dt) / dt;
        const real entering = fabs(d - 251 * 365.25 / 365) < 0.5 ? cohort / dt : 0;
        const real noise = gamma(dt / (sigmaSE * sigmaSE), sigmaSE * sigmaSE) / dt;
        const real force = contact * pow(I + iota, alpha) / pop[substep] * noise;
        real rates[6] = {force, mu, sigma, mu, gamma, mu}, exits[6];
        for (int k = 0; k < 3; k++) euler_multinomial(x[k], 2, &rates[2 * k], dt, &exits[2 * k]);
        S += poisson((1 - cohort + entering) * birthrate[substep] * dt) - exits[0] - exits[1];
        E += exits[0] - exits[2] - exits[3];
        I += exits[2] - exits[4] - exits[5];
        C = (substep ? C : 0) + exits[4];""",
    "log_likelihood": """
        const real m = rho * C, sd = sqrt(m * (1 - rho + psi * psi * m)) + 1e-18;
        const real gap = fabs(y[0] - m), scale = M_SQRT1_2 / sd;
        const real within = erfc((gap - 0.5) * scale) - (y[0] > 0 ? erfc((gap + 0.5) * scale) : 0);
        return log(within / 2 + 1e-18);""",
}
MODEL = clr.smc.Model(
    **PARTS,
    states=("S", "E", "I", "C"),
    parameters=PARAMETERS,
    inputs={"day": DAYS, "pop": DAYS, "birthrate": DAYS},
    substeps=DAYS,
)
# The parameters that a search estimates, and their constraints.
ESTIMATED = {
    **dict.fromkeys(["R0", "sigma", "gamma", "iota", "sigmaSE", "psi"], (0, None)),
    **dict.fromkeys(["rho", "cohort", "amplitude"], (0, 1)),
}


def timed_parts():
    """Return the snippets for a model with `dt`, whose population and births are covariates."""
    parts = {k: re.sub(r"(pop|birthrate)\[\w+\]", r"\1", x) for k, x in PARTS.items()}
    clock = "const real dt = 1 / 365.25, d = day[substep];"
    from_time = "const real d = (time - floor(time)) * 365.25;"
    return {**parts, "transition": parts["transition"].replace(clock, from_time)}


def in_real_time():
    """Return the model with `dt`, which counts in years."""
    return clr.smc.Model(
        **timed_parts(),
        parameters=PARAMETERS,
        states=MODEL.states,
        inputs={"pop": (), "birthrate": ()},
        dt=1 / 365.25,
    )


def inputs_for(steps):
    """Return inputs like London's, for so many weeks from the start of a year."""
    days = (np.arange(steps * DAYS).reshape(steps, DAYS) - DAYS) % 365.25
    return {"day": days, "pop": np.full(days.shape, 3.3e6), "birthrate": np.full(days.shape, 57e3)}


def simulated(steps, queue=None):
    """Return simulated weekly reports, of which the first is missing, and their inputs."""
    inputs, noise = inputs_for(steps), np.random.default_rng(1)
    mean = PARAMETERS["rho"] * MODEL.simulate(steps, 1, inputs=inputs, queue=queue)[0][1:, -1]
    sd = np.sqrt(mean * (1 - PARAMETERS["rho"] + PARAMETERS["psi"] ** 2 * mean))
    return np.r_[np.nan, np.maximum(np.rint(noise.normal(mean, sd)), 0)], inputs


def search(pf, reports, inputs, searches, iterations=1, **options):
    """Run `if2` from the published parameters."""
    start = {"R0": np.full(searches, PARAMETERS["R0"])}
    sd = dict.fromkeys(ESTIMATED, 0.005)
    return clr.smc.if2(
        pf, reports, start, sd, iterations, constraints=ESTIMATED, inputs=inputs, **options
    )


def sample(pf, reports, inputs, draws, **options):
    """Run four chains of `pmmh` from the published parameters, with no warm-up."""
    start = {name: PARAMETERS[name] for name in ("rho", "psi")}
    constraints = dict.fromkeys(start, (0, 1))
    return clr.smc.pmmh(
        pf,
        reports,
        lambda _: 0,
        start,
        draws,
        warmup=0,
        constraints=constraints,
        inputs=inputs,
        **options,
    )
