## The logarithm, in operations that every device rounds alike.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("runtime/types")}
<%
    import math
    # (log(1 + t) - t + t^2 / 2) / t^3, interpolated at the Chebyshev points of the range of t.
    fitted = [0.3333333, -0.25000307, 0.20001045, -0.16641282,
              0.14214496, -0.12998183, 0.12622319, -0.07902744]
%>
// log(x * 2^power), for a positive normal x, with a relative error near 2^-23.
INLINE vfloat log_scaled(vfloat x, int power)
{
    // Splits x into 2^e (1 + t), with 1 + t between the square roots of 1/2 and 2.
    const vint whole = (as_vint(x) - 0x3f3504f3) >> 23;
    const vfloat t = as_vfloat(as_vuint(x) - (as_vuint(whole) << 23)) - 1.0f;
    const vfloat e = TO(float, whole + power), square = t * t;
    const vfloat tail = ${horner("t", fitted, "float")};
    return mad_float(e, 0.693147182f, mad_float(square, mad_float(t, tail, -0.5f), t));
}
% if real == "float":

INLINE vfloat logarithm(vfloat x, int power) { return log_scaled(x, power); }
% elif target.fp64:

// The same for a double, from the series of atanh. Devices must round a double's division alike.
INLINE vdouble logarithm(vdouble x, int power)
{
    const vulong field = (as_vulong(x) + (0x3ff0000000000000UL - 0x3fe6a09e667f3bcdUL)) >> 52;
    const vdouble t = as_vdouble(as_vulong(x) - ((field - 1023) << 52)) - 1;
    const vdouble e = as_vdouble(field | 0x4330000000000000UL) - (0x1p52 + 1023 - power);
    const vdouble s = t / (2 + t), square = s * s;
    const vdouble tail = square * (${horner("square", [2 / (2 * k + 3) for k in range(10)], "double")});
    return mad_double(e, ${math.log(2)}, mad_double(s, tail - t, t));
}
% endif
