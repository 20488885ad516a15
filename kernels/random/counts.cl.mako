## Poisson and binomial variates by inversion: each is a function of one uniform, with no retry.
##
## Below a mean of WALKED the distribution function is summed from 0. From there on the quantile has an
## expansion about the normal one, after Giles (2016) and Giles and Beentjes (2024). Both know their
## error, and a lane that lies within it of a step is decided by summing its own tail.
##
## A uniform u comes as a `tail`, which keeps its precision at both ends: -u below 1/2, and else 1 - u.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("primitives/exp")}
${include("primitives/log")}
${include("primitives/roots")}
${include("primitives/rounding")}
${include("runtime/lanes")}
<%
    single = real == "float"
    c = lambda number: literal(number, real)
    # The normal quantile over 2u - 1, as a function of t = -log(4u(1 - u)), interpolated at Chebyshev
    # points: in t - 3.125 up to t = 6.25, and from there in sqrt(t) - 4.625, as far as u = 2^-67.
    central = [
        2.33862089, 0.339634957, -0.0085338186, -0.001047505, 0.000264848967, -1.96400378e-05,
        -2.15968964e-06, 6.02128868e-07, -1.20603384e-08, -6.52433595e-09,
    ] if single else [
        2.338620710026593, 0.3396349587011389, -0.008532899177268757, -0.001047511569485382,
        0.0002640820495474566, -1.9632852864329775e-05, -1.931065040514895e-06, 5.988894869140176e-07,
        -4.111172885960201e-08, -5.816180709117321e-09, 1.4866469703719082e-09, -7.65695838611443e-11,
        -1.8352087508984784e-11, 3.720065404608353e-12, -1.148115059715793e-13, -5.6586046712459645e-14,
        9.328729249848027e-15, -5.69675689717853e-17, -1.8408716141787847e-16, 2.2025414916964945e-17,
        1.626377065902945e-18, -4.949188055590375e-19, -1.5747038487797289e-21, 4.583048198098026e-21,
    ]
    outer = [
        6.32300148, 1.4287729, 0.000253797888, -0.000507311751, 0.000174119111, -5.61074324e-05,
        1.58885991e-05, 2.33263671e-06, -1.48457731e-06, -2.27606548e-06, 1.26271451e-06,
        -6.01933073e-08, -4.01119358e-08,
    ] if single else [
        6.32300147676719, 1.4287737243590986, 0.000253438234032874, -0.0005123373990853972,
        0.0001763282962334181, -4.769460296299491e-05, 1.2070128113835077e-05, -3.356989575655225e-06,
        1.2688298401800503e-06, -6.506926692150633e-07, 3.5783283486432235e-07, -1.7767141339522072e-07,
        7.279856355922135e-08, -2.214322589304909e-08, 3.3839884792559894e-09, 1.083532425724007e-09,
        -1.1006503873046305e-09, 4.76727882315552e-10, -1.0881371039840894e-10, -4.691419846583902e-12,
        1.1956154969796767e-11, -3.885690451669909e-12, 9.357523143426067e-13, -1.789494576373762e-13,
        -7.475446009792283e-14, 5.290287335757593e-14, -5.286674017308223e-15, -2.1496611086691586e-15,
        4.048302678029464e-16,
    ]
%>
#define WALKED 10
#define LONGEST_WALK 65
#define UNDECIDED (-1)
#define ROUNDING ${"0x1p-23f" if single else "0x1p-52"}

// The tail of the uniform that two random words make.
INLINE vreal tail_of(vuint high, vuint low)
{
    const vint sign = as_vint(high) >> 31;
    const vreal fraction = fma_real(TO(real, as_vint(low >> 1)), 0x1p-31f, 0x1p-32f);
    const vreal size = (TO(real, as_vint(high) ^ sign) + fraction) * 0x1p-32f;
    return signed_like(size, TO(real, sign));
}

// -log(4u(1 - u)), which `normal_quantile` takes. It is a separate step so that a CPU can make short loops of both.
INLINE vreal depth_of(vreal tail) { return -logarithm(fma_real(-tail, tail, magnitude_of(tail)), 2); }

INLINE vreal normal_quantile(vreal tail, vreal depth)
{
    const vreal t = depth - (real)3.125f;
    vreal ratio = ${horner("t", central, real)};
    if (__builtin_expect(any_real(depth > (real)6.25f), 0)) {
        const vreal root = square_root(depth) - (real)4.625f;
        ratio = depth > (real)6.25f ? ${horner("root", outer, real)} : ratio;
    }
    return signed_like(fma_real(magnitude_of(tail), -2, 1) * ratio, tail);
}

// A binomial distribution of n trials whose chance is at most 1/2, or a Poisson distribution, whose chance is 0.
typedef struct {
    vreal n, chance, mean;
    bool is_binomial;
} CountDistribution;

INLINE CountDistribution poisson_distribution(vreal mean)
{
    const CountDistribution d = {mean, 0, mean, false};
    return d;
}

INLINE CountDistribution binomial_distribution(vreal n, vreal chance)
{
    const CountDistribution d = {n, chance, n * chance, true};
    return d;
}

// The quantile or UNDECIDED, from the normal quantile w. tests/variates/test_count_quantiles.py holds
// `error` to be a bound. Where it is less than the rounding of the mean, no sum in this precision could do better.
INLINE vreal expand_quantile(CountDistribution d, vreal w)
{
    const vreal p = d.chance, square = w * w, fourth = square * square, whole = whole_below(d.mean);
    const vreal s = square_root(d.is_binomial ? d.mean * (1 - p) : d.mean), r = 1 / s;
    const vreal pq = d.is_binomial ? p * (1 - p) : p, skew = d.is_binomial ? fma_real(p, -2, 1) : (vreal)1;
    const vreal first = fma_real(skew * ${c(1 / 6)}, square, fma_real(p, ${c(1 / 3)}, ${c(1 / 3)}));
    const vreal second = w * fma_real(fma_real(pq, ${c(-2 / 72)}, ${c(-1 / 72)}), square, fma_real(pq, ${c(14 / 72)}, ${c(-2 / 72)}));
    const vreal third = skew * (2 + pq) * fma_real(fourth, ${c(3 / 1620)}, fma_real(square, ${c(7 / 1620)}, ${c(-16 / 1620)}));
    // Keeping the whole part of the mean aside leaves the sum its fraction, however large the mean is.
    const vreal fraction = d.is_binomial ? fma_real(d.n, p, -whole) : d.mean - whole;
    const vreal x = fma_real(s, w, fma_real(fma_real(third, r, second), r, first + fraction));
    const vreal error = fma_real(fourth, fma_real(square, ${c(0.0004)}, ${c(0.012)}), ${c(0.02)}) * (r * r * r);
    const vmask close = (magnitude_of(x - nearest_whole(x)) < fma_real(magnitude_of(x), 4 * ROUNDING, error)) & (error > d.mean * (ROUNDING / 2));
    return close | (magnitude_of(w) > (real)1.25f * s) ? (vreal)UNDECIDED : whole + whole_below(x);
}

// The lanes that have to *walk*: to sum the distribution function from 0. The chance of more than 0 is at most the mean.
INLINE vmask must_walk(CountDistribution d, vreal tail) { return (d.mean < WALKED) & ((tail < 0 ? 1 + tail : tail) < d.mean); }

INLINE vreal log_chance_of_zero(CountDistribution d) { return d.is_binomial ? d.n * log_one_plus(-d.chance) : -d.mean; }

constant real inverse_of[LONGEST_WALK] = {
% for row in range(0, 65, 5):
    ${", ".join(c(1 / max(k, 1)) for k in range(row, row + 5))},
% endfor
};

// The quantile or UNDECIDED for the lanes that walk, and 0 for the others.
INLINE vreal walk_to_quantile(CountDistribution d, vreal tail, vmask walks, vreal log_zero)
{
    vreal p;
    const vreal positive = -exp_both(walks ? log_zero : (vreal)-1, &p), band = positive * (128 * ROUNDING);
    // `rest` is u - F(k), raised by half the band that holds its rounding. So it is in doubt within [0, band).
    vreal rest = walks ? fma_real(band, 0.5f, (tail < 0 ? -p : positive) - tail) : (vreal)-1;
    const vreal odds = d.is_binomial ? d.chance / (1 - d.chance) : (vreal)0;
    const vreal rise = d.is_binomial ? fma_real(d.n, odds, odds) : d.mean;
    vbits closest = as_vbits(rest), passed = as_vbits(rest) >> (8 * sizeof(bits) - 1);
    p = rest < 0 ? (vreal)0 : p;
    uint k = 1;
    // Unrolled, this loop would add 64 terms to each draw of a model, and make its kernel spill.
    _Pragma("nounroll") for (; k < LONGEST_WALK && any_real(rest >= band); k += 4)
        _Pragma("unroll") for (uint j = 0; j < 4; j++) {
            p *= walks ? fma_real(rise, inverse_of[k + j], -odds) : (vreal)0;
            rest -= p;
            closest = MIN(closest, as_vbits(rest));
            passed += as_vbits(rest) >> (8 * sizeof(bits) - 1);
        }
    return closest < as_vbits(band) ? (vreal)UNDECIDED : TO(real, (vint)k - TO(int, passed));
}

// The probability of k + step over that of k, for a step of 1 or -1.
INLINE vreal step_ratio(CountDistribution d, vreal odds, vreal k, vreal step)
{
    const vreal upper = step > 0 ? k + 1 : k, rise = d.is_binomial ? (d.n - (upper - 1)) * odds : d.mean;
    return (step > 0 ? rise : upper) / (step > 0 ? upper : rise);
}

// Decides the lanes of `found` that are UNDECIDED. From the mode it sums the probabilities to either side,
// which gives their total, and then comes back along the tail, so that nothing cancels.
RARE vreal sum_to_quantile(vreal n, vreal chance, bool is_binomial, vreal tail, vreal found)
{
    const CountDistribution d = {n, chance, is_binomial ? n * chance : n, is_binomial};
    const vreal odds = chance / (1 - chance), outward = tail < 0 ? (vreal)-1 : (vreal)1;
    const vmask wanted = found == UNDECIDED;
    vreal total = 1, k, p;
    _Pragma("nounroll") for (int side = -1; side < 2; side += 2) {
        const vreal step = outward * side, least = (side < 0 ? (vreal)1 : magnitude_of(tail)) * (ROUNDING / 8);
        k = whole_below(d.mean), p = 1;
        for (vmask going = wanted; any_real(going);) {
            const vreal next = p * step_ratio(d, odds, k, step);
            going &= next > least;
            p = going ? next : p;
            k += going ? step : (vreal)0;
            total += going ? next : (vreal)0;
        }
    }
    vreal rest = total * magnitude_of(tail) - p;
    for (vmask going = wanted & (rest > 0); any_real(going); going &= (rest > 0) & (p > 0)) {
        p *= step_ratio(d, odds, k, -outward);
        k -= going ? outward : (vreal)0;
        rest -= p;
    }
    return wanted ? k : found;
}

INLINE vreal decided(CountDistribution d, vreal tail, vreal found)
{
    if (__builtin_expect(!any_real(found == UNDECIDED), 1)) return found;
    return sum_to_quantile(d.n, d.chance, d.is_binomial, tail, found);
}

// The Poisson or binomial quantile of a uniform. The parameters have to be finite and not negative.
INLINE vreal count_quantile(CountDistribution d, vreal tail)
{
    const vmask walks = must_walk(d, tail), expands = d.mean >= WALKED;
    vreal found = 0;
    if (any_real(walks)) found = walk_to_quantile(d, tail, walks, log_chance_of_zero(d));
    if (any_real(expands)) found = expands ? expand_quantile(d, normal_quantile(tail, depth_of(tail))) : found;
    return decided(d, tail, found);
}
