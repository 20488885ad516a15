## Roots and reciprocals by Newton's method, to about 1 ulp. Devices round their own differently.
${include("runtime/types")}
${require(real)}

<% single = real == "float" %>
// For a positive normal x. Halving the exponent's bits gives a start within 4%.
INLINE vreal rough_inverse_root(vreal x)
{
    vreal y = as_vreal(${"0x5f375a86u" if single else "0x5fe6eb50c7b537a9UL"} - (as_vbits(x) >> 1));
    const vreal halved = x * (real)-0.5f;
    _Pragma("unroll") for (uint k = 0; k < ${2 if single else 3}; k++) y *= mad_real(halved * y, y, 1.5f);
    return y;
}

INLINE vreal inverse_root(vreal x)
{
    const vreal y = rough_inverse_root(x);
    return mad_real(y, mad_real(x * (real)-0.5f * y, y, 0.5f), y);
}

// Also right for +0.
INLINE vreal square_root(vreal x)
{
    const vreal y = rough_inverse_root(x), root = x * y;
    return mad_real(mad_real(-root, root, x), y * (real)0.5f, root);
}

INLINE vreal reciprocal(vreal x)
{
    const vreal y = rough_inverse_root(x), z = y * y;
    return mad_real(z, mad_real(-x, z, 1), z);
}
