## Roots and reciprocals that every device rounds alike.
<%namespace import="by_lane" file="/runtime/defs.mako"/>
${include("runtime/types")}
${require(real)}

<% single = real == "float" %>
// Roughly 1 / sqrt(x) for a positive normal x, by Newton's method. Halving the exponent's bits gives a start within 4%.
INLINE vreal rough_inverse_root(vreal x)
{
    vreal y = as_vreal(${"0x5f375a86u" if single else "0x5fe6eb50c7b537a9UL"} - (as_vbits(x) >> 1));
    const vreal halved = x * (real)-0.5f;
    _Pragma("unroll") for (uint k = 0; k < ${2 if single else 3}; k++) y *= fma_real(halved * y, y, 1.5f);
    return y;
}

// 1 / sqrt(x) and 1 / x. Both are good to about 1 ulp.
INLINE vreal inverse_root(vreal x)
{
    const vreal y = rough_inverse_root(x);
    return fma_real(y, fma_real(x * (real)-0.5f * y, y, 0.5f), y);
}

INLINE vreal reciprocal(vreal x)
{
    const vreal y = rough_inverse_root(x), z = y * y;
    return fma_real(z, fma_real(-x, z, 1), z);
}

// The correctly rounded root. clresample/_runtime/quirks/ asks the device for that, and for its division.
INLINE vreal square_root(vreal x)
{
% if target.pocl:
    return ${by_lane("real", "__builtin_sqrt%s(x{})" % ("f" if single else ""))};
% elif target.exact_roots or not single:
    return sqrt(x);
% else:
    // Two of Newton's steps with an exact residual mend the last bits (Markstein 1990).
    const vreal rough = sqrt(x), slope = 0.5f / rough, near = fma_real(fma_real(-rough, rough, x), slope, rough);
    return (x > 0x1p-100f) & (x < 0x1p126f) ? fma_real(fma_real(-near, near, x), slope, near) : rough;
% endif
}
