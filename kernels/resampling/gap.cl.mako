## The gap between two sorted uniform points, before the gaps are scaled by their sum.
<%include file="/primitives/log.cl.mako"/>

// An exponential variate with 26 fractional bits, from 1 to below 2^31.
FN vint exponential_gap(vuint word)
{
    return TO(int, log_scaled(TO(float, as_vint(word >> 1 | 1)), -31) * -0x1p26f) + 1;
}
