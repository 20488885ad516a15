## The float32 logarithm, in multiplications and additions alone, which every device rounds alike.
<%namespace import="*" file="/runtime/defs.mako"/>
<%
    # (log(1 + t) - t + t^2 / 2) / t^3, interpolated at the Chebyshev points of the range of t.
    fitted = [0.3333333, -0.25000307, 0.20001045, -0.16641282,
              0.14214496, -0.12998183, 0.12622319, -0.07902744]
%>
// log(x * 2^power), for a positive normal x, with a relative error near 2^-24.
FN vfloat log_scaled(vfloat x, int power)
{
    // Splits x into 2^e (1 + t), with 1 + t between the square roots of 1/2 and 2.
    const vint whole = (as_vint(x) - 0x3f3504f3) >> 23;
    const vfloat t = as_vfloat(as_vuint(x) - (as_vuint(whole) << 23)) - 1.0f;
    const vfloat e = TO(float, whole + power), square = t * t;
    const vfloat tail = ${horner("t", fitted, "float")};
    return t + (square * (t * tail - 0.5f) - e * 2.12194440e-4f) + e * 0.693359375f;
}
