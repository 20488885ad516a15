## The inverse of relative.cl.mako: a soft double as a weight on the scale of those that were given.
##
## Options: kind.
${include("adaptive/relative")}

% if kind == "log":
${include("primitives/log")}

INLINE bits absolute(Quantiser q, soft_double w)
{
    const real mantissa = as_${real}((bits)((w << 12 >> (63 - MANTISSA)) + 1) / 2 + ((bits)BIAS << MANTISSA));
    return w ? as_${"uint" if real == "float" else "ulong"}(as_${real}(q.maximum) + FIRST(logarithm(mantissa, soft_exponent(w)))) : NOTHING;
}
% else:
INLINE bits absolute(Quantiser q, soft_double w)
{
    const int field = true_exponent(q) + soft_exponent(w), down = 62 - MANTISSA + MAX(1 - field, 0);
    const ulong mantissa = down < 64 ? ((soft_leading(w) >> down) + 1) >> 1 : 0;
    const bits x = ((bits)(MAX(field, 1) - 1) << MANTISSA) + mantissa;
    return w ? MIN(x, INFINITE - 1) : 0;
}
% endif
