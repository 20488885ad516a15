## Weights as integers: floor(w * 2^(52 - E)), where 2^E <= max w < 2^(E + 1).
## Linear weights need no floating-point operation.
##
## Parameters: kind ("linear" or "log").

typedef struct {
    bits top;       // the largest value
    bits exponent;  // of the largest linear weight, biased; subnormals count as 1
    uint lift;      // takes its leading bit to bit 52
% if shortcuts:
    bool moderate;  // whether floats can scale the weights with no overflow or underflow
    real inverse;   // 2^-E, if so
% endif
} Quantiser;

% if kind == "log":
<%include file="exp.cl.mako"/>

FN Quantiser quantiser(bits top)
{
    const Quantiser q = {from_key(top), BIAS, 52 - MANTISSA${", true, 1" * shortcuts}};
    return q;
}

// exp(x - top), but at least exp(-45). That is below 2^-64, so its integer is 0. A NaN fails the
// comparison and goes there too.
FN vreal moderate_weight(Quantiser q, vbits x)
{
    const vreal gap = as_vreal(x) - as_${real}(q.top);
    vbits power;
    const vreal mantissa = exp_parts(gap > (real)-45 ? gap : (vreal)-45, &power);
    return as_vreal(as_vbits(mantissa) + (power << MANTISSA));
}

FN vulong quantise(Quantiser q, vbits x)
{
    const vbits w = as_vbits(moderate_weight(q, x)), gap = BIAS - (w >> MANTISSA);
    const vulong whole = TO(ulong, (w & (HIDDEN - 1)) | HIDDEN) << (52 - MANTISSA);
    return whole >> TO(ulong, MIN(gap, (vbits)63));
}

// The weight on the scale where its integer form is 2^52 times as large.
FN vreal relative_weight(Quantiser q, vbits x) { return exponential(as_vreal(x) - as_${real}(q.top)); }
% else:
FN Quantiser quantiser(bits top)
{
    Quantiser q = {top, MAX(top >> MANTISSA, (bits)1), (uint)clz((ulong)MIN(top, HIDDEN)) - 11};
% if shortcuts:
    q.moderate = q.exponent > 66 && q.exponent < 2 * BIAS - 66;
    q.inverse = power_of_two(BIAS - (int)q.exponent);
% endif
    return q;
}

FN vulong quantise(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, field = magnitude >> MANTISSA;
    const vbits exponent = MAX(field, (vbits)1), gap = q.exponent - exponent;
    const vbits mantissa = magnitude + HIDDEN - (exponent << MANTISSA);
    return TO(ulong, mantissa) << q.lift >> TO(ulong, MIN(gap, (vbits)63));
}
% if real == "float" or uses_fp64:

// The weight, but at least 2^-64 of the largest, since subnormals are slow on some CPUs.
FN vreal moderate_weight(Quantiser q, vbits x)
{
    const vreal least = as_${real}((q.exponent - 64) << MANTISSA);
    return as_vreal(x) > least ? as_vreal(x) : least;
}

FN vreal relative_weight(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, exponent = MAX(magnitude >> MANTISSA, (vbits)1);
    const vbits gap = MIN(q.exponent - exponent, (vbits)(2 * BIAS - 2)), first = gap >> 1;
    const vreal mantissa = TO(real, magnitude + HIDDEN - (exponent << MANTISSA));
    return mantissa * power_of_two(q.lift - 52)
        * as_vreal((BIAS - first) << MANTISSA) * as_vreal((BIAS - gap + first) << MANTISSA);
}
% endif
% endif
