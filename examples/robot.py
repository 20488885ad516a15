"""A robot finds itself on a map from its controls and the ground's height, one step at a time."""

import argparse
import pickle

import numpy as np
from matplotlib.figure import Figure

import clresample as clr
from clresample.smc.functions import log_normal, wrap_angle

STEPS, SIDE = 120, 100
ACROSS, UP = np.meshgrid(np.arange(SIDE), np.arange(SIDE), indexing="ij")
HEIGHT = np.sin(ACROSS / 7) * np.cos(UP / 5) + np.sin((ACROSS + 2 * UP) / 23) + (ACROSS / 70) ** 2


def initial(rng):
    return {
        "east": rng.uniform(30, 70),
        "north": rng.uniform(15, 40),
        "heading": rng.normal(0, 0.2),
    }


def transition(rng, east, north, heading, speed, turn):
    heading = wrap_angle(heading + rng.normal(turn, 0.02))
    east += rng.normal(speed * np.cos(heading), 0.1)
    north += rng.normal(speed * np.sin(heading), 0.1)
    return {"east": east, "north": north, "heading": heading}


def ground(height, east, north):
    return height[np.floor(east).astype(int), np.floor(north).astype(int)]


def log_likelihood(reading, east, north, height, noise):
    on_the_map = (np.minimum(east, north) >= 0) & (np.maximum(east, north) < SIDE)
    return np.where(on_the_map, log_normal(reading, ground(height, east, north), noise), -np.inf)


def observe(rng, east, north, height, noise):
    return rng.normal(ground(height, east, north), noise)


MODEL = clr.smc.Model(
    initial,
    transition,
    log_likelihood,
    {"height": HEIGHT, "noise": 0.05},
    states=("east", "north", "heading"),
    observed=("reading",),
    inputs={"speed": (), "turn": ()},
    observe=observe,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="robot.png")
    options = parser.parse_args()
    controls = {"speed": np.ones(STEPS), "turn": np.full(STEPS, 0.05)}
    start = {"east": 62, "north": 20, "heading": 0.1}  # which the filter does not know
    truth, readings = MODEL.simulate(STEPS, rng=1, inputs=controls, initial=start)

    pf, estimates = clr.smc.ParticleFilter(MODEL, 20_000, rng=2), []
    for t, reading in enumerate(readings):
        if t == STEPS // 2:
            saved = pickle.dumps(pf)  # these bytes could go to a file, and to another process
            pf = pickle.loads(saved)
        now = {name: values[t] for name, values in controls.items()}
        estimates.append(pf.step(reading, inputs=now).mean)
    errors = np.hypot(*(estimates - truth)[:, :2].T)
    print(f"The error is {errors[0]:.1f} cells at first, and {errors[-1]:.1f} at last.")

    figure = Figure(figsize=(6, 6))
    axis = figure.subplots()
    axis.imshow(HEIGHT.T, origin="lower", extent=(0, SIDE, 0, SIDE), cmap="terrain", alpha=0.6)
    axis.plot(*truth[:, :2].T, "k", label="route")
    axis.plot(*np.transpose(estimates)[:2], "r.", label="estimate")
    axis.legend()
    figure.savefig(options.plot)
