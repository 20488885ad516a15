## The mathematical functions that compiled snippets are built on, one per lane. Unlike OpenCL's prefix they
## call nothing, and every device rounds them alike. library.cl has the rest.
##
## With one lane their names begin with clr_, and with several, lanes_.
<%namespace import="horner" file="/runtime/defs.mako"/>
<%!
    def arctan_of_inverse(n, one):
        total, power, k = 0, one // n, 1
        while power:
            total, power, k = total + (-1) ** (k // 2) * (power // k), power // n**2, k + 2
        return total

    # 2 / pi, times 2^BITS, by Machin's formula.
    BITS = 1300
    TWO_OVER_PI = 2 ** (2 * BITS + 1) // (16 * arctan_of_inverse(5, 2**BITS) - 4 * arctan_of_inverse(239, 2**BITS))
%>
${include("random/counts")}
<%
    import math
    from fractions import Fraction
    single, prefix = real == "float", "clr_" if lanes == 1 else "lanes_"
    c = lambda number: literal(number, real)
    # pi / 2 in three pieces. The first two have half a mantissa each, so products with them are exact.
    half = 11 if single else 25
    rest, pieces = Fraction("1.57079632679489661923132169163975144209858469968755"), []
    for bits in half, 2 * half + 1:
        pieces.append(Fraction(int(rest * 2**bits), 2**bits))
        rest -= pieces[-1]
    # 2 / pi in digits that are as wide as a mantissa, and enough of them for the largest real.
    width = 24 if single else 53
    digits = [(TWO_OVER_PI >> BITS - width * k) % 2**width / 2**width for k in range(1, 9 if single else 23)]
    terms = range(5 if single else 9)
    # (1 + 2x) exp(x^2) erfc(x) in (x - K) / (x + K), at Chebyshev points (Shepherd and Laframboise 1981).
    scaled_erfc = [
        1.27697838, -0.0927639562, -0.166030427, 0.16405506, -0.0542140764, -0.00806145042,
        0.00866313716, 0.00132829174, -0.0012623772, -0.000423322257,
    ] if single else [
        1.2329951186255526, -0.1396211168405626, 0.015379652102606335, 0.06809705425470826,
        -0.10103906603558883, 0.09373283499780011, -0.06633036582719405, 0.03716751554495891,
        -0.016197733896081708, 0.0050319699333652435, -0.000757774311953688, -0.00019925661348791846,
        0.00015062572040252812, -2.4398824898573882e-05, -1.1232269801279568e-05, 5.707145040289054e-06,
        3.103102566197293e-07, -8.189831956867985e-07, 5.845493461944841e-08, 1.0181275012136232e-07,
        -9.297814102078909e-09, -8.85115922344989e-09,
    ]
    erf_series = [2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(7 if single else 13)]
%>
#define PI ${c(math.pi)}
#define ENDLESS ((real)INFINITY)
#define NO_NUMBER ((vreal)(real)NAN)

// Whether x is positive, finite and normal.
INLINE vmask is_ordinary(vreal x) { return as_vbits(x) - HIDDEN < INFINITE - HIDDEN; }

INLINE vreal ${prefix}fabs(vreal x) { return magnitude_of(x); }
INLINE vreal ${prefix}copysign(vreal x, vreal other) { return signed_like(magnitude_of(x), other); }
INLINE vreal ${prefix}floor(vreal x) { return whole_below(x); }
INLINE vreal ${prefix}rint(vreal x) { return nearest_whole(x); }
INLINE vreal ${prefix}fmin(vreal a, vreal b) { return (b < a) | (a != a) ? b : a; }
INLINE vreal ${prefix}fmax(vreal a, vreal b) { return (b > a) | (a != a) ? b : a; }
INLINE vreal ${prefix}fma(vreal a, vreal b, vreal c) { return fma_real(a, b, c); }
INLINE vreal ${prefix}sqrt(vreal x) { return square_root(x); }

// The exact remainder of a >= 0 over b > 0, given their quotient, which is below 2^20 and may be a little off.
INLINE vreal short_remainder(vreal a, vreal b, vreal quotient)
{
    const vreal whole = whole_below(quotient), rest = fma_real(-whole, b, a);
    return fma_real(rest < 0 ? 1 - whole : rest >= b ? -1 - whole : -whole, b, a);
}

// Replaces a by its exact remainder over b, for any that are not negative. It is long division, 16 bits at a time.
NOINLINE void long_remainder(vreal *a, const vreal *b)
{
    const vmask ordinary = (*a < ENDLESS) & (*b > 0) & (*b < ENDLESS);
    const vreal divisor = ordinary ? *b : (vreal)1;
    vreal rest = ordinary ? *a : (vreal)0, step = divisor;
    ROLLED while (any_real((step * 65536 <= rest) & (step > 0))) step = step * 65536 <= rest ? step * 65536 : step;
    ROLLED for (bool more = true; more;) {
        rest = short_remainder(rest, step, rest / step);
        more = any_real(step > divisor);
        step = step > divisor ? step * ${c(2**-16)} : step;
    }
    *a = ordinary ? rest : (*a < ENDLESS) & (*b == ENDLESS) ? *a : NO_NUMBER;
}

INLINE vreal ${prefix}fmod(vreal x, vreal y)
{
    const vreal a = magnitude_of(x), b = magnitude_of(y), quotient = a / b;
    if (__builtin_expect(any_real(!((quotient < ${c(2**20)}) & (b < ENDLESS))), 0)) {
        vreal rest = a, divisor = b;
        long_remainder(&rest, &divisor);
        return signed_like(magnitude_of(rest), x);
    }
    return signed_like(magnitude_of(short_remainder(a, b, quotient)), x);
}

// Multiplies two numbers that are each the sum of a high part and a low one.
INLINE void multiply_pairs(vreal *high, vreal *low, vreal other_high, vreal other_low)
{
    const vreal product = *high * other_high;
    const vreal error = fma_real(*high, other_low, fma_real(*low, other_high, fma_real(*high, other_high, -product)));
    const vmask ordinary = is_ordinary(magnitude_of(product));
    *high = ordinary ? product + error : product;
    *low = ordinary & (magnitude_of(*high) < ENDLESS) ? error - (*high - product) : (vreal)0;
}

// x to a whole or infinite power, by squaring in twice the precision. From 2^64 on, all powers of x are alike.
INLINE vreal ${prefix}whole_power(vreal x, vreal y)
{
    vreal square = y < 0 ? 1 / x : x, power = 1, power_low = 0, left = MIN(magnitude_of(y), (vreal)${c(2**64)});
    vreal square_low = (y < 0) & is_ordinary(magnitude_of(square)) ? fma_real(-square, x, 1) * square : (vreal)0;
    ROLLED while (any_real(left >= 1)) {
        const vreal halved = whole_below(left * ${c(0.5)});
        const vmask odd = left > 2 * halved;
        multiply_pairs(&power, &power_low, odd ? square : (vreal)1, odd ? square_low : (vreal)0);
        multiply_pairs(&square, &square_low, square, square_low);
        left = halved;
    }
    return power;
}

// exp, expm1 and log take a fast path if no lane is near the ends of the range. Both paths give the same bits.
#define MODERATE ${80 if single else 700}

INLINE vreal ${prefix}exp(vreal x)
{
    if (__builtin_expect(any_real(!(magnitude_of(x) < MODERATE)), 0)) return x == x ? exponential(x) : x;
    vbits power;
    const vreal mantissa = exp_parts(x, &power);
    return as_vreal(as_vbits(mantissa) + (power << MANTISSA));
}

INLINE vreal ${prefix}expm1(vreal x)
{
    vreal unused;
    const vmask moderate = magnitude_of(x) < MODERATE;
    const vreal y = exp_both(x, &unused);
    if (__builtin_expect(any_real(!moderate), 0)) return moderate ? y : x == x ? exponential(x) - 1 : x;
    return y;
}

// The lesser of the chances to leave and to stay, under a finite hazard that is not negative.
INLINE vreal ${prefix}lesser_chance(vreal hazard)
{
    vreal stays;
    const vreal leaves = -exp_both(-MIN(hazard, (vreal)MODERATE), &stays);
    return hazard < MODERATE ? MIN(leaves, stays) : (vreal)0;
}

INLINE vreal ${prefix}log(vreal x)
{
    if (__builtin_expect(!any_real(!is_ordinary(x)), 1)) return logarithm(x, 0);
    const vreal y = is_ordinary(x) ? logarithm(x, 0) : logarithm(x * power_of_two(64), -64);
    return x > 0 ? (x < ENDLESS ? y : x) : x == 0 ? (vreal)-ENDLESS : NO_NUMBER;
}

INLINE vreal ${prefix}log1p(vreal x) { return x > -1 ? (x < ENDLESS ? log_one_plus(x) : x) : x == -1 ? (vreal)-ENDLESS : NO_NUMBER; }

// k log(k / mean) + mean - k, for finite k >= 0 and mean >= 0, without the cancellation near k = mean (Loader 2000).
INLINE vreal ${prefix}deviance(vreal k, vreal mean)
{
    const vreal inverse = 1 / k, ratio = mean * inverse, t = (mean - k) * inverse;
    const vreal near = k * (magnitude_of(t) < (real)0.28f ? log_shortfall(t) : t - logarithm(ratio, 0));
    if (__builtin_expect(!any_real(!is_ordinary(ratio) & (k > 0)), 1)) return k > 0 ? near : mean;
    const vreal far = mean < ENDLESS ? k * (${prefix}log(k) - ${prefix}log(mean)) + (mean - k) : mean;
    return k > 0 ? (is_ordinary(ratio) ? near : far) : mean;
}

// The error of Stirling's formula for x >= 1: lgamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2).
INLINE vreal ${prefix}stirling_error(vreal x)
{
% if single:
    // A fit in 1 / x, good to 4e-9.
    const vreal w = 1 / x;
    return w * (${horner("w", [0.0833333342, -1.82239559e-07, -0.00277252458, -5.34345939e-05, 0.00104963809, -0.000633678723, 0.000138317742], real)});
% else:
    // The asymptotic series, after a shift by the recurrence if x is too small for it.
    const vreal shifted = x < 10 ? x + 9 : x, w = 1 / shifted, square = w * w;
    vreal error = w * (${horner("square", [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156], real)});
    if (any_real(x < 10)) {
        vreal product = 1;
        _Pragma("unroll") for (uint k = 0; k < 9; k++) product *= (x + k) * w;
        error += x < 10 ? ((real)0.5f - x) * logarithm(x * w, 0) - logarithm(product, 0) - 9 : (vreal)0;
    }
    return error;
% endif
}

INLINE vreal ${prefix}erfc(vreal x)
{
    const vreal size = MIN(magnitude_of(x), (vreal)${c(10.1 if single else 27.5)}), square = size * size;
    const vreal t = (size - ${2 if single else 4}) / (size + ${2 if single else 4});
    const vreal scaled = (${horner("t", scaled_erfc, real)}) / fma_real(size, 2, 1);
    // The residual of the square would be a large error in the exponential.
    const vreal upper = fma_real(fma_real(-size, size, square), scaled, scaled) * exponential(-square);
    return x >= 0 ? upper : x < 0 ? 2 - upper : x;
}

INLINE vreal ${prefix}erf(vreal x)
{
    const vreal square = x * x, series = x * (${horner("square", erf_series, real)});
    return square < (real)0.25f ? series : signed_like(1 - ${prefix}erfc(magnitude_of(x)), x);
}

// x - quarters * pi / 2, for a whole number of quarters that fits the mantissa (Cody and Waite).
INLINE vreal less_quarters(vreal x, vreal quarters)
{
% for piece in [*pieces, rest]:
    x = fma_real(quarters, ${c(-piece)}, x);
% endfor
    return x;
}

constant real two_over_pi[] = {${", ".join(map(c, digits))}};

// Splits any x into whole quarter turns, modulo 4, and an angle. Its product with each digit of 2 / pi is exact as two
// reals, and so is the whole part of either (Payne and Hanek 1983).
NOINLINE void reduce_far_angle(vreal *x, vreal *quarters)
{
    vreal scaled = *x, whole = 0, high = 0, low = 0;
    ROLLED for (uint k = 0; k < ${2 * len(digits)}; k++) {
        const vreal digit = two_over_pi[k / 2], product = scaled * digit, part = k % 2 ? fma_real(scaled, digit, -product) : product;
        const vreal term = part - 4 * nearest_whole(part * ${c(0.25)}), sum = high + term, added = sum - high;
        low += (high - (sum - added)) + (term - added);
        whole += nearest_whole(sum), high = sum - nearest_whole(sum);
        scaled = k % 2 ? scaled * ${c(2.0**-width)} : scaled;
    }
    *x = fma_real(high, ${c(math.pi / 2)}, low * ${c(math.pi / 2)}), *quarters = whole;
}

// The sine of x plus some quarter turns.
INLINE vreal turned_sine(vreal x, uint extra_quarters)
{
    const vreal rounder = (real)(3 * (HIDDEN / 2));
    vreal shifted = fma_real(x, ${c(2 / math.pi)}, rounder), angle = less_quarters(x, shifted - rounder);
    const vmask near = magnitude_of(x) < ${c(2.0 ** (17 if single else 40))};
    if (__builtin_expect(any_real(!near), 0)) {
        vreal far = x, quarters;
        reduce_far_angle(&far, &quarters);
        angle = near ? angle : far, shifted = near ? shifted : quarters + rounder;
    }
    const vreal square = angle * angle;
    const vreal sine = angle * (${horner("square", [(-1) ** k / math.factorial(2 * k + 1) for k in terms], real)});
    const vreal cosine = ${horner("square", [(-1) ** k / math.factorial(2 * k) for k in terms], real)};
    const vbits quarter = as_vbits(shifted) + extra_quarters;
    const vreal size = (quarter & 1) != 0 ? cosine : sine;
    return as_vreal(as_vbits(size) ^ (quarter >> 1 << (8 * sizeof(bits) - 1)));
}

INLINE vreal ${prefix}sin(vreal x) { return turned_sine(x, 0); }
INLINE vreal ${prefix}cos(vreal x) { return turned_sine(x, 1); }

// Wraps an angle into [-pi, pi].
INLINE vreal ${prefix}wrap_angle(vreal x)
{
    const vreal angle = less_quarters(x, 4 * nearest_whole(x * ${c(0.5 / math.pi)}));
    return angle > PI ? ${prefix}fmin(angle - 2 * PI, PI) : angle < -PI ? ${prefix}fmax(angle + 2 * PI, -PI) : angle;
}

INLINE vreal ${prefix}atan2(vreal y, vreal x)
{
    const vreal up = magnitude_of(y), across = magnitude_of(x);
    const vreal ratio = up == across ? (up > 0 ? (vreal)1 : (vreal)0) : MIN(up, across) / MAX(up, across);
    const vmask steep = ratio > ${c(math.tan(math.pi / 8))};
    const vreal t = steep ? (ratio - 1) / (ratio + 1) : ratio, square = t * t;
    const vreal series = t * (${horner("square", [(-1) ** k / (2 * k + 1) for k in range(9 if single else 21)], real)});
    const vreal eighth = series + (steep ? (vreal)(PI / 4) : (vreal)0), quarter = up > across ? PI / 2 - eighth : eighth;
    return (x != x) | (y != y) ? NO_NUMBER : signed_like(as_vbits(x) >= SIGN ? PI - quarter : quarter, y);
}
% if lanes == 1:

INLINE real clr_poisson_quantile(real mean, real tail) { return count_quantile(poisson_distribution(mean), tail); }
INLINE real clr_binomial_quantile(real n, real chance, real tail) { return count_quantile(binomial_distribution(n, chance), tail); }
% endif
