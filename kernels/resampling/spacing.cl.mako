## The distance between two sorted uniform points, before the spacings are scaled by their sum.
${include("primitives/log")}

// An exponential variate with 26 fractional bits, from 1 to below 2^31.
INLINE vint exponential_spacing(vuint word)
{
    return TO(int, unfused_log_scaled(TO(float, as_vint(word >> 1 | 1)), -31) * -0x1p26f) + 1;
}
