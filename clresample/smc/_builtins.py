"""What snippets may call. kernels/smc/context.cl.mako and its includes define them."""

from __future__ import annotations

from typing import NamedTuple


class Draw(NamedTuple):
    usage: str  # its parameters
    function: str  # after clr_draw_
    laws: tuple[str, ...] = ()  # of its draws that have a counter of their own
    normal: bool = False  # whether it takes a normal


# By name, and then by the number of arguments.
DRAWS: dict[str, dict[int, Draw]] = {
    "normal": {
        0: Draw("", "standard_normal", normal=True),
        2: Draw("mean, sd", "normal", normal=True),
    },
    "uniform": {0: Draw("", "random"), 2: Draw("low, high", "uniform")},
    "exponential": {0: Draw("", "exponential")},
    "gamma": {1: Draw("shape", "standard_gamma"), 2: Draw("shape, scale", "gamma", ("gamma",))},
    "loggamma": {1: Draw("shape", "loggamma")},
    "beta": {2: Draw("a, b", "beta")},
    "integers": {2: Draw("low, high", "integers")},
    "lognormal": {2: Draw("mean, sigma", "lognormal", normal=True)},
    "student_t": {1: Draw("df", "student_t", ("gamma",), normal=True)},
    "bernoulli": {1: Draw("p", "bernoulli")},
    "poisson": {1: Draw("mean", "poisson", ("poisson",))},
    "binomial": {2: Draw("n, p", "binomial", ("binomial",))},
    "negative_binomial": {2: Draw("n, p", "negative_binomial", ("gamma", "poisson"))},
    "negative_binomial_mean": {2: Draw("mean, k", "negative_binomial_mean", ("gamma", "poisson"))},
    "euler_multinomial": {
        5: Draw("n, k, rates, dt, exits", "euler_multinomial", ("binomial",) * 2)
    },
}

# In a snippet these mean the library's draws, even if the preamble has a function of the name.
ALWAYS_OURS = {
    "standard_normal",
    "random",
    "exponential",
    "standard_gamma",
    "loggamma",
    "beta",
    "integers",
}

# The rest are macros, with these parameters.
FUNCTIONS = {
    "exp": "x",
    "log": "x",
    "wrap_angle": "x",
    "log_normal": "x, mean, sd",
    "log_poisson": "k, mean",
    "log_binomial": "k, n, p",
    "log_negative_binomial": "k, n, p",
    "log_negative_binomial_mean": "k, mean, size",
    "log_bernoulli": "k, p",
    "log_gamma_density": "x, shape, scale",
    "log_beta_density": "x, a, b",
    "log_lognormal": "x, mean, sigma",
    "log_student_t": "x, df, mean, scale",
    "log_uniform": "x, low, high",
}

# These take the place of OpenCL's own, unless the model has vector types or another precision.
REPLACEMENTS = {
    **dict.fromkeys(["sin", "cos", "sqrt", "expm1", "log1p", "tanh", "lgamma"], "x"),
    **dict.fromkeys(["floor", "round", "fabs", "abs"], "x"),
    **dict.fromkeys(["atan2", "hypot", "pow", "fmin", "fmax"], "a, b"),
}
