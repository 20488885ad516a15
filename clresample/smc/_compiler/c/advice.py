"""Error messages for snippets, with advice on what to write instead."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping

from ..faults import Position
from .tokens import positions_in

# The parts of a driver's message that would mean nothing to the user.
_NOISE = re.compile(
    r"<Spelling=.*?>: | ?__private ?(?=')|__private |\b_cl_"
    r"|\bclr_(?:user\d*_|library\d*_|private_)?"
)
# Each row has a pattern for the complaint, a pattern for the line, and the advice if both match.
_ADVICE = [
    ("", r"[\w)\]] *\*\*", "C has no ** operator. Write pow(a, b), or a * a."),
    ("invalid operands", r"\^", "In C, ^ is not a power. Write pow(a, b), or a * a."),
    ("invalid operands", "%", "% takes integers. For reals, write fmod(a, b)."),
    ("floating point type is not allowed", r"\?", "Compare the condition, as in a != 0 ? b : c."),
    ("ambiguous", "", "Give it reals: write 0.0 for 0, and fmin or fmax for min or max."),
    ("subscript is not an integer", "", "Convert the index of a pointer with (int)."),
    ("unexpected|unknown", r"\b(?:and|or|not)\b", "Write &&, || and ! for and, or and not."),
    ("unexpected `#`", "", "A comment begins with //, not #."),
    ("unknown name `(?:np|math)`", "", "Call the function by its plain name."),
    ("unknown name `(?:pi|PI)`", "", "Write M_PI."),
]
# What other libraries call the functions.
_TRANSLATIONS = {
    "rnorm": "normal(mean, sd)",
    "runif": "uniform(low, high)",
    "rand": "uniform()",
    "random": "uniform()",
    "randn": "normal()",
    "rexp": "exponential() / rate",
    "rgamma": "gamma(shape, scale)",
    "rgammawn": "gamma(dt / (sigma * sigma), sigma * sigma)",
    "rbeta": "beta(a, b)",
    "rlnorm": "lognormal(mean, sigma)",
    "rpois": "poisson(mean)",
    "rbinom": "binomial(n, p)",
    "rnbinom": "negative_binomial(n, p)",
    "rnbinom_mu": "negative_binomial_mean(mean, k)",
    "reulermultinom": "euler_multinomial(n, k, rates, dt, exits)",
    "dnorm": "log_normal(x, mean, sd)",
    "dpois": "log_poisson(k, mean)",
    "dbinom": "log_binomial(k, n, p)",
    "dnbinom": "log_negative_binomial(k, n, p)",
    "dnbinom_mu": "log_negative_binomial_mean(k, mean, size)",
    "dgamma": "log_gamma_density(x, shape, scale)",
    "dlnorm": "log_lognormal(x, mean, sigma)",
    "rmultinom": "multinomial(n, k, p, counts)",
    "rbetabinom": "beta_binomial(n, a, b)",
    "dbetabinom": "log_beta_binomial(k, n, a, b)",
    "pnorm": "normal_cdf(x)",
    "nearbyint": "rint(x)",
    "ln": "log(x)",
}


def refusal(position: Position, complaint: str, otherwise: str = "") -> ValueError:
    """Make the compile error for a line of a user's C, with advice on how to mend it.

    `otherwise` is the advice if no more specific one applies.
    """
    line = position.text
    advice = (text for a, b, text in _ADVICE if re.search(a, complaint) and re.search(b, line))
    complaint = f"does not compile: {complaint}. {next(advice, otherwise)}"
    return ValueError(position.message(complaint))


def for_unknown_function(name: str, known: Collection[str]) -> str:
    """Suggest a replacement for an unknown C function: the library's name for it, or a near one."""
    if name in _TRANSLATIONS:
        return f"Write {_TRANSLATIONS[name]}."
    if near := difflib.get_close_matches(name, known, 1, 0.7):
        return f"Write {near[0]}, or define it in the preamble."
    return "Define it in the preamble."


def blame(texts: Mapping[str, str], log: str) -> ValueError | None:
    """Turn a driver's build log into an error that names the user's line at fault.

    Return None if the log names no line of the model.
    """
    place = rf"\b({'|'.join(texts)})\"?(?::|, line |\()(\d+)\)?(?::\d+)?:?"
    match = re.search(rf"{place} *(?:error: *)?(.*)", log)
    if not match:
        return None
    position = positions_in(match[1], texts[match[1]])[: max(int(match[2]), 1)][-1]
    return refusal(position, _NOISE.sub("", match[3]).strip())
