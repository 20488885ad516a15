"""Prints a hash of the bits that each function of snippets gives."""

import hashlib

from clresample.smc import Model, ParticleFilter

ARGUMENTS = "real z = normal(), u = uniform(), p = z * z + 0.01, k = floor(9 * u);"
CALLS = [
    ["exp(z)", "log(p)", "expm1(z)", "log1p(p)", "sqrt(p)", "pow(p, z)", "hypot(z, p)"],
    ["sin(9 * z)", "cos(9 * z)", "atan2(z, p - 1)", "tanh(z)", "lgamma(p)", "wrap_angle(9 * z)"],
    ["log_poisson(k, p)", "log_binomial(k, 40, u)", "log_negative_binomial_mean(k, p, 3)"],
    ["log_normal(z, 0.1, p)", "log_gamma_density(p, 2, u)", "log_beta_density(u, 2, p)"],
    ["log_student_t(z, 3, 0, p)", "poisson(30 * p)", "binomial(200, u)", "student_t(3)"],
]

for calls in CALLS:
    text = ARGUMENTS + "".join(f"x[{k}] = {call};" for k, call in enumerate(calls))
    pf = ParticleFilter(Model(text, "", "return 0;", n_states=len(calls)), 300, threshold=0, rng=1)
    pf.step(0.0)
    for call, column in zip(calls, pf.particles.get().T, strict=True):
        print(call, hashlib.sha256(column.tobytes()).hexdigest()[:12])
