## What a snippet is given: its time, its data, its random draws and its checked subscripts.
##
## A draw that may retry would keep a loop over particles from vectorising. So on a CPU it can be
## deferred: it notes its parameters in a memo and gives NaN. move.cl.mako then makes the noted draws
## together, and runs the snippet again, until every draw finds its answer in the memo. A draw is a
## function of its parameters and its counter, so the result is the same either way.
##
## Options: model (a Translation), generator = "philox". It needs one lane.
${include("random/library")}
${include("smc/densities")}
${include("smc/normals")}

// What all the particles of a step have in common.
typedef struct {
    ulong key;
    uint t;
    bool missing;
    global const real *y, *inputs, *small, *large;  // the last two hold the parameters
} clr_Step;

// The first subscript of a particle that was out of range, by its number from 1. Real indices set bit 31.
typedef struct {
    uint subscript, index;
} clr_Fault;

typedef struct {
    clr_Step step;
    uint substep;
    ulong high;  // of the counter
    clr_stream stream;
    real spare;  // normals come in pairs, and the second waits here
    bool has_spare;
    uint drawn[${max(len(model.sites), 1)}];  // at each place in the snippets
    bool defers;
    real *memo;
    clr_Fault fault;
} clr_Context;

INLINE clr_Context context_of(clr_Step step, uint substep, ulong number, real first_normal, clr_Fault fault)
{
    const ulong high = number + ((ulong)substep << SUBSTEP_SHIFT);
    const clr_Context c = {
        step, substep, high, {step.key, ((ulong)step.t << 32) + 1, high, 0, {0, 0}}, first_normal, true, {0}, false, 0, fault,
    };
    return c;
}

% for type in ["int", "uint", "long", "ulong", "float"] + ["double"] * target.fp64:
OVERLOADED int clr_index(${type} i, int length, clr_Context *c, uint subscript)
{
% if type in ("float", "double"):
    const bool valid = (i >= 0) & (i < length) && (int)i == i;
    const clr_Fault fault = {subscript | 1u << 31, as_uint((float)i)};
% else:
    const bool valid = (u${type.lstrip("u")})i < length;
    const clr_Fault fault = {subscript, ${"CLAMP((long)i, (long)INT_MIN, (long)INT_MAX)" if "long" in type else "i"}};
% endif
    const bool first = !valid & !c->fault.subscript;
    c->fault.subscript = first ? fault.subscript : c->fault.subscript;
    c->fault.index = first ? fault.index : c->fault.index;
    return valid ? (int)i : 0;
}

% endfor
// The draws that take the particle's words in turn.

INLINE real clr_draw_standard_normal(clr_Context *c)
{
    real x = c->spare;
    if (!c->has_spare) {
        const bits for_radius = next_bits(&c->stream);
        normal_pair(for_radius, next_bits(&c->stream), &x, &c->spare);
    }
    c->has_spare = !c->has_spare;
    return x;
}

INLINE real clr_draw_random(clr_Context *c) { return clr_random(&c->stream); }
INLINE real clr_draw_exponential(clr_Context *c) { return clr_standard_exponential(&c->stream); }
INLINE real clr_draw_standard_gamma(clr_Context *c, real shape) { return clr_standard_gamma(&c->stream, shape); }
INLINE real clr_draw_loggamma(clr_Context *c, real shape) { return clr_loggamma(&c->stream, shape); }
INLINE real clr_draw_beta(clr_Context *c, real a, real b) { return clr_beta(&c->stream, a, b); }
INLINE long clr_draw_integers(clr_Context *c, long low, long high) { return clr_integers(&c->stream, low, high); }
INLINE real clr_draw_uniform(clr_Context *c, real low, real high) { return low + (high - low) * clr_draw_random(c); }
INLINE real clr_draw_bernoulli(clr_Context *c, real p)
{
    const uint high = clr_random_raw(&c->stream);
    const real u = fine_uniform(high, clr_random_raw(&c->stream));
    return is_chance(p) ? (u <= p ? 1 : 0) : NAN;
}

INLINE real clr_draw_normal(clr_Context *c, real mean, real sd)
{
    const real z = clr_draw_standard_normal(c);
    return sd >= 0 ? mean + sd * z : NAN;
}

INLINE real clr_draw_lognormal(clr_Context *c, real mean, real sigma) { return clr_exp(clr_draw_normal(c, mean, sigma)); }

// The draws that have a counter of their own, by their place in the snippets (`site`).

INLINE uint first_slot(uint site)
{
    return ${"".join(f"site == {k} ? {site.first_slot} : " for k, site in enumerate(model.sites))}0;
}

% for law in "poisson", "binomial", "gamma":
INLINE real ${law}_at(clr_Context *c, uint site, real a, real b)
{
    const uint earlier = c->drawn[site]++;
    if (!c->defers) {
        const Counter counter = {c->step.key, ((ulong)c->step.t << 32) + (earlier << 8), c->high + ((site + 1UL) << SITE_SHIFT)};
        return draw_${law}(a, b, counter);
    }
    real *slot = c->memo + (first_slot(site) + earlier) * 3 * ${model.run};
    const real known = slot[2 * ${model.run}], found = (slot[0] == a) & (slot[${model.run}] == b) ? known : NAN;
    slot[0] = a;
    slot[${model.run}] = b;
    return slot[2 * ${model.run}] = found;
}

% endfor
INLINE real clr_draw_poisson(clr_Context *c, uint site, real mean) { return poisson_at(c, site, mean, 0); }

INLINE real clr_draw_binomial(clr_Context *c, uint site, real n, real p)
{
    const real k = binomial_at(c, site, n, p > (real)0.5f ? 1 - p : p);
    return p > (real)0.5f ? n - k : k;
}

INLINE real clr_draw_gamma(clr_Context *c, uint site, real shape, real scale)
{
    return gamma_at(c, site, shape, 0) * (scale >= 0 ? scale : NAN);
}

INLINE real clr_draw_student_t(clr_Context *c, uint site, real df)
{
    const real z = clr_draw_standard_normal(c);
    return z * exact_root(df / 2 / gamma_at(c, site, df / 2, 0));
}

INLINE real clr_draw_negative_binomial(clr_Context *c, uint site, real n, real p)
{
    return poisson_at(c, site + 1, clr_draw_gamma(c, site, n, (1 - p) / p), 0);
}

INLINE real clr_draw_negative_binomial_mean(clr_Context *c, uint site, real mean, real size)
{
    return poisson_at(c, site + 1, clr_draw_gamma(c, site, size, mean / size), 0);
}

// Each of n leaves within dt by one of k competing exits. Given the earlier exits, the next is binomial.
// This is a macro because the two arrays may be in any address space.
#define clr_draw_euler_multinomial(c, site, n, k, rates, dt, exits) do { \
    real clr_left = (n), clr_total = 0; \
    for (int clr_j = 0; clr_j < (k); clr_j++) clr_total += (rates)[clr_j] >= 0 ? (rates)[clr_j] : clr_nan(); \
    clr_left = clr_draw_binomial(c, site, clr_left, -clr_expm1(-clr_total * (dt))); \
    clr_unroll for (int clr_j = 0; clr_j < (k) - 1; clr_j++) { \
        real clr_later = 0; \
        for (int clr_i = clr_j; clr_i < (k); clr_i++) clr_later += (rates)[clr_i]; \
        const real clr_taken = clr_draw_binomial(c, site + 1, clr_left, clr_later > 0 ? (rates)[clr_j] / clr_later : 0); \
        clr_left -= (exits)[clr_j] = clr_taken; \
    } \
    (exits)[(k) - 1] = clr_left; \
} while (0)

INLINE real clr_nan(void) { return NAN; }
#define clr_unroll ${'_Pragma("unroll")' * target.optimised}
#define clr_inline ${"__attribute__((always_inline))" * target.optimised}
