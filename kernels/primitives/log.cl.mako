## The logarithm, in operations that every device rounds alike.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("runtime/types")}
<%
    import math
    # (log(1 + t) - t + t^2 / 2) / t^3, interpolated at the Chebyshev points of the range of t.
    fitted = [0.3333333, -0.25000307, 0.20001045, -0.16641282,
              0.14214496, -0.12998183, 0.12622319, -0.07902744]
%>
INLINE vfloat unfused_float(vfloat a, vfloat b, vfloat c) { return a * b + c; }

// The e of x = 2^e (1 + t), with 1 + t between the square roots of 1/2 and 2.
INLINE vint octave_of(vfloat x) { return (as_vint(x) - 0x3f3504f3) >> 23; }

## The ancestors of sorted multinomial resampling depend on the unfused version, so its bits never change.
% for step, prefix in ("fma", ""), ("unfused", "unfused_"):
// log(2^e (1 + t)), with a relative error near 2^-23.
INLINE vfloat ${prefix}log_of_parts(vfloat e, vfloat t)
{
    const vfloat square = t * t, tail = ${horner("t", fitted, "float", step)};
    return ${step}_float(e, 0.693147182f, ${step}_float(square, ${step}_float(t, tail, -0.5f), t));
}

// log(x * 2^power), for a positive normal x.
INLINE vfloat ${prefix}log_scaled(vfloat x, int power)
{
    const vint e = octave_of(x);
    return ${prefix}log_of_parts(TO(float, e + power), as_vfloat(as_vuint(x) - (as_vuint(e) << 23)) - 1.0f);
}

% endfor
% if real == "float":
INLINE vfloat logarithm(vfloat x, int power) { return log_scaled(x, power); }

// t - log(1 + t), for |t| < 0.29.
INLINE vfloat log_shortfall(vfloat t) { return t * t * fma_float(-t, ${horner("t", fitted, "float")}, 0.5f); }

// log(1 + x), for a finite x > -1. Taking t from x, and not from the sum, keeps what the addition rounds away.
INLINE vfloat log_one_plus(vfloat x)
{
    const vint e = octave_of(1 + x);
    const vuint shift = as_vuint(e) << 23;
    const vfloat rest = fma_float(as_vfloat(as_uint(4.0f) - shift), 0.25f, -1);  // 2^-e - 1
    return log_of_parts(TO(float, e), as_vfloat(as_vuint(x) - shift) + rest);
}
% elif target.fp64:
// t - log(1 + t) for a double, from the series of atanh. Devices must round a double's division alike.
INLINE vdouble log_shortfall(vdouble t)
{
    const vdouble s = t / (2 + t), square = s * s;
    return s * fma_double(-square, ${horner("square", [2 / (2 * k + 3) for k in range(10)], "double")}, t);
}

INLINE vdouble logarithm(vdouble x, int power)
{
    const vulong field = (as_vulong(x) + (0x3ff0000000000000UL - 0x3fe6a09e667f3bcdUL)) >> 52;
    const vdouble t = as_vdouble(as_vulong(x) - ((field - 1023) << 52)) - 1;
    const vdouble e = as_vdouble(field | 0x4330000000000000UL) - (0x1p52 + 1023 - power);
    return fma_double(e, ${math.log(2)}, t - log_shortfall(t));
}

// log(1 + x), for a finite x > -1. The second term restores what the addition rounded away.
INLINE vdouble log_one_plus(vdouble x)
{
    const vdouble sum = 1 + x;
    return logarithm(sum, 0) + (x - (sum - 1)) / sum;
}
% endif
