## Weights as soft doubles, on the scale where the largest is 1 to 2.
## Unlike an integer weight, one that is positive stays so: the least is about 2^-900.
${include("primitives/quantiser")}
${include("primitives/soft_double")}
${include("runtime/lanes")}

% if kind == "log":
INLINE vulong relative(Quantiser q, vbits x)
{
    const vreal gap = as_vreal(x) - as_${real}(q.maximum);
    vbits power;
    const vreal mantissa = exp_parts(gap > (real)-620 ? gap : (vreal)-620, &power);
    const vulong w = (TO(ulong, as_vbits(mantissa)) << (52 - MANTISSA)) + (TO(ulong, power + (1023 - BIAS)) << 52);
    return TO(long, x == NOTHING) ? (vulong)0 : w;
}
% else:
// The biased exponent of the largest weight, which is 0 or less if that is subnormal.
INLINE int true_exponent(Quantiser q) { return (int)q.exponent - ((int)q.lift - (52 - MANTISSA)); }

INLINE vulong relative(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN;
    vulong fields = TO(ulong, magnitude) << (52 - MANTISSA);
    if (any_real(magnitude - 1 < HIDDEN - 1)) {
        // A subnormal gets its leading bit back, and an exponent that may be negative.
        ulong staged[LANES];
        STORE(private, ulong, staged, fields);
        for (uint k = 0; k < LANES; k++)
            if (staged[k] >> 52 == 0) staged[k] = to_soft(staged[k], 0) - (1074UL << 52);
        fields = LOAD(private, ulong, staged);
    }
    const vlong exponent = (as_vlong(fields) >> 52) + (1023 - true_exponent(q));
    const vulong w = as_vulong(MAX(exponent, (vlong)123)) << 52 | (fields & ((1UL << 52) - 1));
    return TO(long, magnitude == 0) ? (vulong)0 : w;
}
% endif
