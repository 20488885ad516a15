## A model's snippets as functions, and what they may call.
##
## `declare` comes before the kernels and `define` after them, so that a snippet meets none of the
## library's macros, and a stray brace in one is blamed on no other code.
##
## Options: model (a Source of clresample/smc/_snippets.py).
<%!
    SEEN = "global const real *clr_inputs, const int t, const bool missing"
    SIGNATURES = {
        "initial": ("void", "Rng *clr_rng, real *const x"),
        "initial_proposal": ("real", "Rng *clr_rng, real *const x"),
        "transition": ("void", "Rng *clr_rng, real *const x, const real *const previous"),
        "proposal": ("real", "Rng *clr_rng, real *const x, const real *const previous"),
        "log_likelihood": ("real", "const real *const x, const real *const previous"),
        "statistics": ("void", "real *const s, const real *const x, const real *const previous"),
    }
%>
<%def name="declare()">
// Normals come in pairs, and the second waits here.
typedef struct {
    clr_stream words;
    real spare;
    bool has_spare;
} Rng;

INLINE real clr_next_normal(Rng *rng)
{
    real x = rng->spare;
    if (!rng->has_spare) {
        const bits for_radius = next_bits(&rng->words);
        normal_pair(for_radius, next_bits(&rng->words), &x, &rng->spare);
    }
    rng->has_spare = !rng->has_spare;
    return x;
}

// Unlike the built-in functions, these vectorise, and every device rounds them alike.
INLINE real clr_exp(real x) { return x == x ? exponential(x) : x; }

INLINE real clr_log(real x)
{
    const bool subnormal = x < power_of_two(1 - BIAS);
    const real y = logarithm(subnormal ? x * power_of_two(64) : x, subnormal ? -64 : 0);
    return x > 0 ? (x < INFINITY ? y : x) : x == 0 ? -INFINITY : NAN;
}

INLINE real clr_log_normal(real x, real mean, real sd)
{
    const real log_sd = clr_log(sd), z = (x - mean) * reciprocal(sd);
    return (real)-0.5f * z * z - (log_sd + ${literal(0.9189385332046727, real)});
}

% for name, _ in model.snippets:
% if name in SIGNATURES:
INLINE ${SIGNATURES[name][0]} clr_${name}(${SIGNATURES[name][1]}, ${SEEN});
% endif
% endfor
</%def>

<%def name="define()">
% for name in "INLINE NOINLINE GROUP_SIZE LANES TILE LOCAL_ID MANTISSA BIAS SIGN HIDDEN INFINITE STATE COLUMNS RUN SHARERS MIN MAX CLAMP exp log LOCAL_ID any_real".split():
#undef ${name}
% endfor
#define exp(x) clr_exp(x)
#define log(x) clr_log(x)
#define log_normal(x, mean, sd) clr_log_normal(x, mean, sd)
% for name, text in model.snippets:
% if name not in SIGNATURES:
#line 1 "${name}"
${text}
% endif
% endfor
#define normal() clr_next_normal(clr_rng)
#define uniform() clr_random(&clr_rng->words)
#define exponential() clr_standard_exponential(&clr_rng->words)
#define gamma(shape) clr_standard_gamma(&clr_rng->words, shape)
#define loggamma(shape) clr_loggamma(&clr_rng->words, shape)
#define beta(a, b) clr_beta(&clr_rng->words, a, b)
#define integers(low, high) clr_integers(&clr_rng->words, low, high)
% for name, text in model.snippets:
% if name in SIGNATURES:

#line 1 "parameters"
static ${SIGNATURES[name][0]} clr_${name}(${SIGNATURES[name][1]}, ${SEEN})
{
    global const real *const y = clr_inputs;
% if "clr_rng" not in SIGNATURES[name][1]:
    const float clr_rng = 0;  // so a draw is a type error. Clang crashes on the undeclared name.
% endif
% for parameter, offset, scalar in model.parameters:
    ${f"const real {parameter} = clr_inputs[{offset}]" if scalar else f"global const real *const {parameter} = clr_inputs + {offset}"};
% endfor
    {
#line 1 "${name}"
${text}
    }${" return NAN;" * (SIGNATURES[name][0] == "real")} }
% endif
% endfor
</%def>
