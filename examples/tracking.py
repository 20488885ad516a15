"""Tracks a simulated vehicle from a noisy position, speed and heading, through a gap in the GPS."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr

STEPS, TUNNEL = 1000, slice(500, 560)
NOISE = np.array([5.0, 5.0, 0.3, 0.05])  # of the position east and north, the speed, the heading
PUSH, TURN, SLIP = 0.2, 0.06, 0.1

# The state is what is observed. A position that is NaN leaves the speed and the heading to go by.
MODEL = clr.smc.Model(
    initial="for (int k = 0; k < 4; k++) x[k] = start[k] + noise[k] * normal();",
    transition="""
        x[2] += 0.02 * (start[2] - x[2]) + push * normal();
        x[3] += turn * normal();
        x[0] += x[2] * cos(x[3]) + slip * normal();
        x[1] += x[2] * sin(x[3]) + slip * normal();""",
    log_likelihood="""
        real sum = 0;
        for (int k = 0; k < 4; k++) sum += isnan(y[k]) ? 0 : log_normal(y[k], x[k], noise[k]);
        return sum;""",
    parameters={"start": [0, 0, 8, 0], "noise": NOISE, "push": PUSH, "turn": TURN, "slip": SLIP},
    n_states=4,
    n_observed=4,
    partial=True,
)


def simulate(rng):
    states = np.tile(MODEL.parameters["start"], (STEPS, 1))
    for t in range(1, STEPS):
        east, north, speed, heading = states[t - 1]
        speed += 0.02 * (states[0, 2] - speed) + PUSH * rng.normal()
        heading += TURN * rng.normal()
        east += speed * np.cos(heading) + SLIP * rng.normal()
        north += speed * np.sin(heading) + SLIP * rng.normal()
        states[t] = east, north, speed, heading
    observations = states + NOISE * rng.standard_normal(states.shape)
    observations[TUNNEL, :2] = np.nan
    return states, observations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2**16)
    parser.add_argument("--plot", default="tracking.png")
    options = parser.parse_args()
    states, observations = simulate(np.random.default_rng(1))
    result = clr.smc.ParticleFilter(MODEL, options.particles, rng=1).run(
        observations, progress=True
    )

    figure = Figure(figsize=(10, 4), layout="constrained")
    route, errors = figure.subplots(1, 2)
    for name, estimate, style in ("GPS", observations, "."), ("filter", result.mean, "-"):
        distance = np.hypot(*(estimate - states)[:, :2].T)
        print(f"{name}: root mean square error {np.nanmean(distance**2) ** 0.5:.2f} m")
        route.plot(*estimate[:, :2].T, style, markersize=2, label=name)
        errors.plot(distance, style, markersize=2)
    route.set(xlabel="east, m", ylabel="north, m", aspect="equal")
    errors.set(xlabel="step", ylabel="error, m")
    route.legend()
    figure.savefig(options.plot)
