## Poisson and binomial variates, one per lane, and gamma variates for mixing them.
##
## Below a mean of INVERTED they come by inversion, and from there on by Hoermann's (1993) transformed
## rejection, PTRS and BTRS. Each law has a `try_` function, which turns one Philox block into a variate
## or into -1. Try j takes the block at the counter plus j, so no lane depends on another.
## Most binomial tries are decided by bounds. Without `exact`, the others give UNDECIDED, to be tried again with it.
## All laws take two parameters a and b, of which Poisson and gamma use only the first.
${include("primitives/elementary")}
${include("random/philox")}
${include("random/variates")}
<%
    single = real == "float"
    c = lambda number: literal(number, real)
%>
#define INVERTED 16
#define LONGEST_WALK 96
#define UNDECIDED (-2)

typedef struct {
    ulong key, low;
    vulong high;
} Counter;

INLINE Words words_at(Counter c, uint attempt) { return words_of(philox(c.key, c.low + attempt, c.high)); }

// A uniform in (0, 1], with all of a real's precision near 0.
INLINE vreal fine_uniform(vuint high, vuint low)
{
    return (TO(real, as_vint(high >> 1)) + (TO(real, as_vint(low >> 1)) + (real)0.5f) * (real)0x1p-31f) * (real)0x1p-31f;
}

constant real inverse_of[LONGEST_WALK] = {
% for row in range(0, 96, 8):
    ${", ".join(c(1 / max(k, 1)) for k in range(row, row + 8))},
% endfor
};

// The chances of 0 and of more than 0.
typedef struct {
    vreal zero, positive;
} FirstStep;

INLINE FirstStep first_step(vreal log_zero)
{
    const FirstStep chances = {exponential(log_zero), -exp_minus_one(log_zero)};
    return chances;
}

// Inversion, where p(k) = p(k - 1) * (top - slope * k) * scale / k.
// It tests k > 0 first, so that a tiny chance of that keeps its precision.
// It gives -1 if rounding leaves the uniform beyond the last k.
INLINE vreal invert(FirstStep chances, vreal top, real slope, vreal scale, Words words)
{
    const vreal least = chances.positive * (real)${"0x1p-40f" if single else "0x1p-70f"};
    vreal rest = fine_uniform(words.w[0], words.w[1]), p = chances.zero, k = 0;
    const vmask zero = rest >= chances.positive;
    vmask walking = !zero, passed = zero;
    for (uint first = 1; first < LONGEST_WALK - 4 && any_real(walking); first += 4)
        _Pragma("unroll") for (uint j = 0; j < 4; j++) {
            p *= (top - slope * (int)(first + j)) * (scale * inverse_of[first + j]);
            rest -= p;
            k += walking ? (vreal)1 : (vreal)0;
            passed |= walking & (rest < 0);
            walking &= (rest >= 0) & (p > least);
        }
    return passed ? k : (vreal)-1;
}

typedef struct {
    vreal k;
    vreal level;    // k is accepted if its probability, over the hat's height, is at least this
    vmask certain;  // by the squeeze
} Proposal;

// Decides whether the log of k's probability over the mode's reaches `log_level`, if the bounds of
// Kachitvichyanukul and Schmeiser (1988) can tell. Returns k, -1 or UNDECIDED.
INLINE vreal decide_by_bounds(Proposal p, vreal log_level, vreal mode, vreal variance, vmask possible)
{
    const vreal distance = magnitude_of(p.k - mode), inverse = 1 / variance, share = distance * inverse;
    const vreal margin = share * ((distance * (distance * ${c(1 / 3)} + (real)0.625f) + ${c(1 / 6)}) * inverse + (real)0.5f);
    const vreal excess = log_level + (real)0.5f * distance * share;
    const vmask decided = (share < (real)0.5f) & (magnitude_of(excess) > margin);
    const vreal found = p.certain | (decided & (excess < 0)) ? p.k : decided ? (vreal)-1 : (vreal)UNDECIDED;
    return possible ? found : (vreal)-1;
}

// The transformed uniform, floor((2 a / (1/2 - |u|) + b) u + centre + shift).
INLINE Proposal propose_count(vreal a, vreal b, vreal centre, real shift, vreal squeeze, Words words)
{
    const vreal u = fine_uniform(words.w[0], words.w[1]) - (real)0.5f, v = fine_uniform(words.w[2], words.w[3]);
    const vreal edge = MAX((real)0.5f - magnitude_of(u), (vreal)0x1p-32f), inverse = 1 / edge;
    // Keeping the whole part aside leaves the sum its fraction, however large the centre is.
    const vreal whole = whole_below(centre);
    const Proposal p = {
        whole + whole_below((2 * a * inverse + b) * u + (centre - whole + shift)),
        v / (a * inverse * inverse + b),
        (edge >= ${c(0.07)}) & (v <= squeeze),
    };
    return p;
}

INLINE vmask valid_poisson(vreal mean, vreal unused) { return (mean >= 0) & (mean < (real)INFINITY); }

INLINE vmask inverts_poisson(vreal mean, vreal unused) { return mean < INVERTED; }

INLINE vreal log_zero_poisson(vreal mean, vreal unused) { return -mean; }

INLINE vreal invert_poisson(vreal mean, vreal unused, FirstStep chances, Words words) { return invert(chances, 1, 0, mean, words); }

INLINE vreal try_poisson(vreal mean, vreal unused, Words words, bool exact)
{
    const vreal root = exact_root(mean), b = ${c(0.931)} + ${c(2.53)} * root, a = ${c(-0.059)} + ${c(0.02483)} * b;
    const Proposal p = propose_count(a, b, mean, ${c(0.43)}, ${c(0.9277)} - ${c(3.6224)} / (b - 2), words);
    // The last two factors are the sqrt(2 pi mean) that the deviance leaves out.
    const vreal height = (${c(1.1239)} + ${c(1.1328)} / (b - ${c(3.4)})) * ${c(2.5066282746310002)} * root;
    const vreal log_level = logarithm(p.level * height, 0), k = MAX(p.k, (vreal)0);
    const vreal log_chance = -poisson_deviance(k, k - mean + 1, 1 / mean);
    return (p.k >= 0) & (p.certain | (log_level <= log_chance)) ? p.k : (vreal)-1;
}

// The chance is at most 1/2. For a larger one, count the failures.
INLINE vmask valid_binomial(vreal n, vreal chance)
{
    return valid_poisson(n, 0) & (nearest_whole(n) == n) & (chance >= 0) & (chance <= (real)0.5f);
}

INLINE vmask inverts_binomial(vreal n, vreal chance) { return n * chance < INVERTED; }

INLINE vreal log_zero_binomial(vreal n, vreal chance) { return n * log_one_plus(-chance); }

INLINE vreal invert_binomial(vreal n, vreal chance, FirstStep chances, Words words)
{
    return invert(chances, n + 1, 1, chance / (1 - chance), words);
}

// Up to a constant, -log of the probability of k successes. It is that of two Poisson counts with the
// means (n + 2) p and (n + 2) (1 - p), whose gaps are opposite.
INLINE vreal binomial_deviance(vreal k, vreal n, vreal chance)
{
    const vreal mean = (n + 2) * chance, gap = k - mean + 1;
    return poisson_deviance(k, gap, 1 / mean) + poisson_deviance(n - k, -gap, 1 / (n + 2 - mean));
}

INLINE vreal try_binomial(vreal n, vreal chance, Words words, bool exact)
{
    const vreal variance = n * chance * (1 - chance), root = exact_root(variance);
    const vreal b = ${c(1.15)} + ${c(2.53)} * root, inverse_b = 1 / b;
    const vreal a = ${c(-0.0873)} + ${c(0.0248)} * b + ${c(0.01)} * chance;
    const Proposal p = propose_count(a, b, n * chance, 0.5f, ${c(0.92)} - ${c(4.2)} * inverse_b, words);
    const vreal height = (${c(2.83)} + ${c(5.1)} * inverse_b) * root, mode = whole_below((n + 1) * chance);
    const vreal log_level = logarithm(p.level * height, 0);
    const vreal found = decide_by_bounds(p, log_level, mode, variance, (p.k >= 0) & (p.k <= n));
    if (!exact || !any_real(found == UNDECIDED)) return found;
    const vreal log_ratio = binomial_deviance(mode, n, chance) - binomial_deviance(CLAMP(p.k, (vreal)0, n), n, chance);
    return found != UNDECIDED ? found : log_level <= log_ratio ? p.k : (vreal)-1;
}

INLINE vmask valid_gamma(vreal shape, vreal unused) { return valid_poisson(shape, 0); }

INLINE vreal try_gamma(vreal shape, vreal unused, Words words, bool exact)
{
    vreal x, other;
% if single:
    normal_pair(words.w[0], words.w[1], &x, &other);
    const Gamma g = propose_gamma(shape, x, exponential_variate(words.w[2]));
% else:
    // The radius has 53 bits, the angle 34 and the exponential 41.
    normal_pair(join_words(words.w[0], words.w[1]), join_words(words.w[0] & 3, words.w[2]), &x, &other);
    const Gamma g = propose_gamma(shape, x, exponential_variate(join_words(words.w[0] >> 2 << 23, words.w[3])));
% endif
    return g.accepted ? gamma_value(g) : (vreal)-1;
}
% if lanes == 1:

// Each gives NaN for parameters that are not valid.
% for law in "poisson", "binomial", "gamma":
NOINLINE real draw_${law}(real a, real b, Counter counter)
{
    real found = valid_${law}(a, b) ? -1 : NAN;
    for (uint attempt = 0; found < 0; attempt++) {
        const Words words = words_at(counter, attempt);
        found = ${f"inverts_{law}(a, b) ? invert_{law}(a, b, first_step(log_zero_{law}(a, b)), words) : " * (law != "gamma")}try_${law}(a, b, words, true);
    }
    return found;
}

% endfor
% endif
