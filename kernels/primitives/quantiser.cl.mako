## Weights as integers: floor(w * 2^(52 - E)), where 2^E <= max w < 2^(E + 1).
## Linear weights need no floating-point operation.
##
## Options: kind ("linear" or "log").
${include("primitives/ordinals")}

typedef struct {
    bits maximum;       // the largest value
    bits exponent;  // of the largest linear weight, biased; subnormals count as 1
    uint lift;      // takes its leading bit to bit 52
% if shortcuts:
    bool moderate;  // whether floats can scale the weights with no overflow or underflow
    real inverse;   // 2^-E, if so
% endif
} Quantiser;

// Quantises a positive normal weight that is on the scale where the largest is 1 to 2.
INLINE vulong quantise_below_two(vbits w)
{
    const vbits gap = BIAS - (w >> MANTISSA);
    const vulong whole = TO(ulong, (w & (HIDDEN - 1)) | HIDDEN) << (52 - MANTISSA);
    return whole >> TO(ulong, MIN(gap, (vbits)63));
}

% if kind == "log":
${include("primitives/exp")}

INLINE Quantiser quantiser(bits maximum)
{
    const Quantiser q = {log_weight_of(maximum), BIAS, 52 - MANTISSA${", true, 1" if shortcuts else ""}};
    return q;
}

INLINE vreal moderate_weight(Quantiser q, vbits x) { return clamped_exp(as_vreal(x) - as_${real}(q.maximum)); }

INLINE vulong quantise(Quantiser q, vbits x) { return quantise_below_two(as_vbits(moderate_weight(q, x))); }

// The weight on the scale where its integer form is 2^52 times as large.
INLINE vreal relative_weight(Quantiser q, vbits x) { return exponential(as_vreal(x) - as_${real}(q.maximum)); }
% else:
INLINE Quantiser quantiser(bits maximum)
{
    Quantiser q = {maximum, MAX(maximum >> MANTISSA, (bits)1), (uint)clz((ulong)MIN(maximum, HIDDEN)) - 11};
% if shortcuts:
    q.moderate = q.exponent > 66 && q.exponent < 2 * BIAS - 66;
    q.inverse = power_of_two(BIAS - (int)q.exponent);
% endif
    return q;
}

INLINE vulong quantise(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, field = magnitude >> MANTISSA;
    const vbits exponent = MAX(field, (vbits)1), gap = q.exponent - exponent;
    const vbits mantissa = magnitude + HIDDEN - (exponent << MANTISSA);
    return TO(ulong, mantissa) << q.lift >> TO(ulong, MIN(gap, (vbits)63));
}
% if has_real:

// The weight, but at least 2^-64 of the largest, since subnormals are slow on some CPUs.
INLINE vreal moderate_weight(Quantiser q, vbits x)
{
    const vreal least = as_${real}((q.exponent - 64) << MANTISSA);
    return as_vreal(x) > least ? as_vreal(x) : least;
}

INLINE vreal relative_weight(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, exponent = MAX(magnitude >> MANTISSA, (vbits)1);
    const vbits gap = MIN(q.exponent - exponent, (vbits)(2 * BIAS - 2)), first = gap >> 1;
    const vreal mantissa = TO(real, magnitude + HIDDEN - (exponent << MANTISSA));
    return mantissa * power_of_two(q.lift - 52)
        * as_vreal((BIAS - first) << MANTISSA) * as_vreal((BIAS - gap + first) << MANTISSA);
}
% endif
% endif
