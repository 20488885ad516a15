## The exponential, in operations that every device rounds alike.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("runtime/types")}
${require(real)}
<%
    import math
    single = real == "float"
    taylor = [1 / math.factorial(k) for k in range(2, 8 if single else 14)]
    # The high part of log 2 is short, so that its product with the exponent is exact.
    high, low = (355 / 512, -2.1219444005469058e-4) if single else (
        2977044471 / 2**32, 1.9082149292705877e-10)
%>
#define LOG2_HIGH ${literal(high, real)}
#define LOG2_LOW (${literal(low, real)})

// exp(x) = (1 + result) * 2^*power with the result near 0, for moderate x. The power is in two's
// complement. Adding `rounder` pushes the fraction of a number out of its mantissa.
INLINE vreal exp_excess(vreal x, vbits *power)
{
    const vreal rounder = (real)(3 * (HIDDEN / 2));
    const vreal shifted = fma_real(x, ${literal(1 / math.log(2), real)}, rounder), k = shifted - rounder;
    const vreal r = fma_real(k, -LOG2_LOW, fma_real(k, -LOG2_HIGH, x));
    *power = as_vbits(shifted) - as_vbits(rounder);
    return fma_real(r * r, ${horner("r", taylor, real)}, r);
}

INLINE vreal exp_parts(vreal x, vbits *power) { return 1 + exp_excess(x, power); }

// exp(x) - 1, and exp(x) too, where that is a normal number.
INLINE vreal exp_both(vreal x, vreal *whole)
{
    vbits power;
    const vreal excess = exp_excess(x, &power), scale = as_vreal((power + BIAS) << MANTISSA);
    *whole = fma_real(excess, scale, scale);
    return fma_real(excess, scale, scale - 1);
}

// exp(x) for any x but NaN. The power is applied in halves, each of which is a normal number.
INLINE vreal exponential(vreal x)
{
    const vreal limit = ${110 if single else 760};
    vbits power;
    const vreal mantissa = exp_parts(CLAMP(x, -limit, limit), &power);
    const vbits biased = power + 2 * BIAS, first = biased >> 1;
    return mantissa * as_vreal(first << MANTISSA) * as_vreal((biased - first) << MANTISSA);
}

// exp(x) for x <= 0, but at least exp(-45). That is below 2^-64, so as a weight its integer is 0.
// A NaN fails the comparison and goes there too.
INLINE vreal clamped_exp(vreal x)
{
    vbits power;
    const vreal mantissa = exp_parts(x > (real)-45 ? x : (vreal)-45, &power);
    return as_vreal(as_vbits(mantissa) + (power << MANTISSA));
}
