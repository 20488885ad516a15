## Elementary functions without branches, in operations that every device rounds alike.
<%namespace import="by_lane, horner" file="/runtime/defs.mako"/>
${include("primitives/exp")}
${include("primitives/log")}
${include("runtime/lanes")}
<%
    import math
    single = real == "float"
%>
#define HALF_LOG_TWO_PI ${literal(math.log(2 * math.pi) / 2, real)}

INLINE vreal magnitude_of(vreal x) { return as_vreal(as_vbits(x) & ~SIGN); }

// For x >= 0: x with the sign of `other`.
INLINE vreal signed_like(vreal x, vreal other) { return as_vreal(as_vbits(x) | (as_vbits(other) & SIGN)); }

// Division and this root are correctly rounded: clresample/_runtime/quirks.py asks for that.
INLINE vreal exact_root(vreal x)
{
% if target.pocl:
    return ${by_lane("real", "__builtin_sqrt%s(x{})" % ("f" * single))};
% else:
    return sqrt(x);
% endif
}

// The nearest whole number, with ties to even. Adding HIDDEN pushes the fraction out of the mantissa.
INLINE vreal nearest_whole(vreal x)
{
    const vreal size = magnitude_of(x);
    return size < (real)HIDDEN ? signed_like(size + (real)HIDDEN - (real)HIDDEN, x) : x;
}

INLINE vreal whole_below(vreal x)
{
    const vreal nearest = nearest_whole(x);
    return nearest > x ? nearest - 1 : nearest;
}

// exp(x) - 1, for any x but NaN.
INLINE vreal exp_minus_one(vreal x)
{
    const vreal series = x * (${horner("x", [1 / math.factorial(k + 1) for k in range(7 if single else 13)], real)});
    return magnitude_of(x) < (real)0.34375f ? series : exponential(x) - 1;
}

// log(1 + x), for a finite x > -1. The second term restores what the addition rounded away.
INLINE vreal log_one_plus(vreal x)
{
    const vreal sum = 1 + x;
    return logarithm(sum, 0) + (x - (sum - 1)) / sum;
}

// The error of Stirling's formula for x >= 1: lgamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2).
INLINE vreal stirling_error(vreal x)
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

// -log of the Poisson probability of k at the given mean, less log(2 pi mean) / 2. k need not be whole.
// Near the mode a series takes the place of terms that would cancel, after Loader (2000).
// `gap` is k + 1 - mean, which the caller may know better than k and the mean tell.
INLINE vreal poisson_deviance(vreal k, vreal gap, vreal inverse_mean)
{
    const vreal t = gap * inverse_mean;
    const vreal rest = t * t * (${horner("t", [-((-1) ** j) / (j + 2) for j in range(11 if single else 25)], real)});
    const vreal near = (gap - (real)0.5f) * t + (k + (real)0.5f) * rest;
    const vreal far = (k + (real)0.5f) * logarithm((k + 1) * inverse_mean, 0) - gap;
    return (magnitude_of(t) < (real)0.25f ? near : far) + stirling_error(k + 1);
}
