"""Prints a hash of the bits that each function of snippets gives. --plain omits the longest."""

import hashlib
import sys

from clresample.smc import Model

ARGUMENTS = "real z = normal(), u = uniform(), p = z * z + 0.01, k = floor(9 * u);"
PLAIN = [
    *["exp(z)", "log(p)", "expm1(z)", "log1p(p)", "sqrt(p)", "pow(p, z)", "hypot(z, p)"],
    *["sin(9 * z)", "cos(9 * z)", "atan2(z, p - 1)", "tanh(z)", "wrap_angle(9 * z)"],
    *["poisson(30 * p)", "binomial(200, u)", "student_t(3)", "log_normal(z, 0.1, p)"],
]
LONGEST = [
    *["lgamma(p)", "log_poisson(k, p)", "log_binomial(k, 40, u)", "log_student_t(z, 3, 0, p)"],
    *["log_negative_binomial_mean(k, p, 3)", "log_gamma_density(p, 2, u)"],
    *["log_beta_density(u, 2, p)", "vonmises(9 * z, p)", "log_vonmises(z, u, 30 * p)"],
    *["log_ndtr(9 * z)", "log_normal_interval(9 * z, 9 * z + u, 0, p)"],
]

# rusticl's time to compile grows as the square of a program's length. The draws stay together,
# since each is numbered by its place.
short = [PLAIN[k : k + 3] for k in range(0, len(PLAIN), 3)]
for calls in short if "--plain" in sys.argv else [PLAIN, LONGEST]:
    text = ARGUMENTS + "".join(f"x[{k}] = {call};" for k, call in enumerate(calls))
    states, _ = Model(text, "", "return 0;", n_states=len(calls)).simulate(1, rng=1, size=300)
    for call, column in zip(calls, states[:, 0].T, strict=True):
        print(call, hashlib.sha256(column.tobytes()).hexdigest()[:12], flush=True)
