## The exact rule of systematic resampling: the particles whose integer weights sum to C have
## floor(size * C / total + u) offspring, where u has 64 bits.

typedef struct {
    ulong size;
    wide total, offset;  // offset = floor(u * total)
    Scale scale;         // from a sum to a number of offspring, in fixed point
    uint point;          // the fractional bits of that
    ulong u;             // in the same fixed point
} Comb;

FN Comb comb(wide total, ulong size, ulong u)
{
    const uint point = fraction_bits(size);
    const Comb c = {
        size, total, wide_add(wide_product(total.y, u), widen(mul_hi(total.x, u))),
        scale_between(total, size << point), point, u >> (64 - point),
    };
    return c;
}

// floor((size * sum + offset) / total). The estimate is right or one short. The products may wrap,
// but their difference is less than the total, so its sign is right.
FN ulong teeth_below(Comb c, wide sum)
{
    const ulong estimate = (scaled(c.scale, sum) + c.u) >> c.point;
    const wide reached = wide_add(wide_times(sum, c.size), c.offset);
    return estimate + ((long)wide_sub(reached, wide_times(c.total, estimate + 1)).y >= 0);
}
