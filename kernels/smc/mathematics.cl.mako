## The mathematical functions of snippets. Unlike OpenCL's own they have no branches or calls, so they
## vectorise, and every device rounds them alike. It needs one lane.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("primitives/elementary")}
<%
    import math
    from fractions import Fraction
    single = real == "float"
    c = lambda number: literal(number, real)
    # pi / 2 in three pieces. The first two have half a mantissa each, so products with them are exact.
    half = 11 if single else 25
    rest, pieces = Fraction("1.57079632679489661923132169163975144209858469968755"), []
    for bits in half, 2 * half + 1:
        pieces.append(Fraction(int(rest * 2**bits), 2**bits))
        rest -= pieces[-1]
    terms = range(5 if single else 9)
%>
#define PI ${c(math.pi)}
#define LEAST_NORMAL power_of_two(1 - BIAS)

INLINE real clr_fabs(real x) { return magnitude_of(x); }
INLINE real clr_floor(real x) { return whole_below(x); }
INLINE real clr_fmin(real a, real b) { return (b < a) | (a != a) ? b : a; }
INLINE real clr_fmax(real a, real b) { return (b > a) | (a != a) ? b : a; }
INLINE real clr_sqrt(real x) { return exact_root(x); }

// Ties go away from zero, as in C.
INLINE real clr_round(real x)
{
    const real size = magnitude_of(x), whole = whole_below(size);
    return signed_like(size - whole >= (real)0.5f ? whole + 1 : whole, x);
}

INLINE real clr_exp(real x) { return x == x ? exponential(x) : x; }

INLINE real clr_log(real x)
{
    const bool subnormal = x < LEAST_NORMAL;
    const real y = logarithm(subnormal ? x * power_of_two(64) : x, subnormal ? -64 : 0);
    return x > 0 ? (x < INFINITY ? y : x) : x == 0 ? -INFINITY : NAN;
}

INLINE real clr_expm1(real x) { return x == x ? exp_minus_one(x) : x; }

INLINE real clr_log1p(real x) { return x > -1 ? (x < INFINITY ? log_one_plus(x) : x) : x == -1 ? -INFINITY : NAN; }

INLINE real clr_tanh(real x)
{
    const real e = exp_minus_one(2 * MIN(magnitude_of(x), (real)20));
    return x == x ? signed_like(e / (e + 2), x) : x;
}

INLINE real clr_hypot(real a, real b)
{
    const real larger = clr_fmax(magnitude_of(a), magnitude_of(b)), huge = power_of_two(BIAS / 2 - 3);
    const real scale = larger > huge ? power_of_two(-3 * BIAS / 4) : larger < 1 / huge ? power_of_two(3 * BIAS / 4) : 1;
    return larger == INFINITY ? larger : exact_root((a * scale) * (a * scale) + (b * scale) * (b * scale)) / scale;
}

// Whole powers up to 31 come by squaring, so they are exact where the result is.
INLINE real clr_pow(real x, real y)
{
    const bool whole = nearest_whole(y) == y, odd = whole & (nearest_whole(y / 2) != y / 2);
    const bool small = whole & (magnitude_of(y) < 32);
    if (small) {
        const int exponent = (int)magnitude_of(y);
        real product = 1, square = x;
        _Pragma("unroll") for (uint bit = 1; bit < 32; bit *= 2, square *= square) product *= exponent & bit ? square : 1;
        return y < 0 ? 1 / product : product;
    }
    const real size = magnitude_of(x) == 1 ? 1 : clr_exp(y * clr_log(magnitude_of(x)));
    return (x < 0) & !whole ? NAN : odd ? signed_like(size, x) : size;
}

// x - quarters * pi / 2, for a whole number of quarters that fits the mantissa (Cody and Waite).
INLINE real less_quarters(real x, real quarters)
{
    const real many = nearest_whole(quarters * 0x1p-${half}f) * 0x1p${half}f, few = quarters - many;
    return x - many * ${c(pieces[0])} - few * ${c(pieces[0])} - many * ${c(pieces[1])} - few * ${c(pieces[1])} - quarters * ${c(rest)};
}

// The sine of x plus some quarter turns. Once x is too large to tell the quarter, it only stays in [-1, 1].
INLINE real turned_sine(real x, uint turns)
{
    const real rounder = 3 * (HIDDEN / 2), shifted = x * ${c(2 / math.pi)} + rounder;
    const real reduced = less_quarters(x, shifted - rounder), angle = CLAMP(reduced, (real)-1.5f, (real)1.5f);
    const real square = angle * angle;
    const real sine = angle * (${horner("square", [(-1) ** k / math.factorial(2 * k + 1) for k in terms], real)});
    const real cosine = ${horner("square", [(-1) ** k / math.factorial(2 * k) for k in terms], real)};
    const bits quarter = as_vbits(shifted) + turns;
    const real size = quarter & 1 ? cosine : sine;
    return magnitude_of(x) < INFINITY ? (quarter & 2 ? -size : size) : NAN;
}

INLINE real clr_sin(real x) { return turned_sine(x, 0); }
INLINE real clr_cos(real x) { return turned_sine(x, 1); }

// The same angle in [-pi, pi].
INLINE real clr_wrap_angle(real x)
{
    const real angle = less_quarters(x, 4 * nearest_whole(x * ${c(0.5 / math.pi)}));
    return angle > PI ? clr_fmin(angle - 2 * PI, PI) : angle < -PI ? clr_fmax(angle + 2 * PI, -PI) : angle;
}

INLINE real clr_atan2(real y, real x)
{
    const real up = magnitude_of(y), across = magnitude_of(x);
    const real ratio = up == across ? (up > 0 ? 1 : 0) : MIN(up, across) / MAX(up, across);
    const bool steep = ratio > ${c(math.tan(math.pi / 8))};
    const real t = steep ? (ratio - 1) / (ratio + 1) : ratio, square = t * t;
    const real eighth = t * (${horner("square", [(-1) ** k / (2 * k + 1) for k in range(9 if single else 21)], real)}) + (steep ? PI / 4 : 0);
    const real quarter = up > across ? PI / 2 - eighth : eighth;
    return (x != x) | (y != y) ? NAN : signed_like(as_vbits(x) & SIGN ? PI - quarter : quarter, y);
}

INLINE real clr_lgamma(real x)
{
    // Below 1 it takes a step of the recurrence, and below 0 also the reflection.
    const real size = magnitude_of(x), z = size < 1 ? size + 1 : size;
    const real stirling = (z - (real)0.5f) * logarithm(z, 0) - z + HALF_LOG_TWO_PI + stirling_error(z);
    const real positive = ((z == 1) | (z == 2) ? 0 : stirling) - (size < 1 ? clr_log(size) : 0);
    const real reflected = ${c(math.log(math.pi))} - clr_log(magnitude_of(size * clr_sin(PI * (x - nearest_whole(x))))) - positive;
    return size == INFINITY ? size : x < 0 ? reflected : x == x ? positive : x;
}

// OpenCL's `abs` takes only integers.
#define OVERLOADED INLINE __attribute__((overloadable))
% for type in ["int", "uint", "long", "ulong"]:
OVERLOADED u${type.lstrip("u")} clr_abs(${type} x) { return x < 0 ? -x : x; }
% endfor
% for type in ["float"] + ["double"] * target.fp64:
OVERLOADED ${type} clr_abs(${type} x) { return x < 0 ? -x : x + 0; }
% endfor
