## A particle's expected offspring, size * w / total, as a whole number and 52 bits of fraction.
##
## The whole number is exact, and so is a fraction of 0. Other fractions fall short, all together
## by less than 1. This also declares the kernels of the exact scan.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weights")}
${include("runtime/lanes")}

typedef struct {
    Quantiser quantiser;
    ulong factor;  // floor(size * 2^(53 + point) / total)
    ulong total;   // its low word
    uint point, size;
} Divider;

${scan.sum_tiles("weights")}

${declare.scratch("ulong factor[1]")}
<%declare:kernel name="carry" per="row" takes="Row weights, uint size" scratch="factor">
    const uint128 total = carry_row(weights);
    if (plans_row(weights, size)) *factor = fraction128(to_uint128((ulong)size << (20 + clz(size))), total);
</%declare:kernel>

// Returns the constants of `split_expected`, for a usable row and size > 0. The whole work-group calls it.
INLINE Divider divider(Row r, uint size, global const ulong *factor)
{
    Divider d = {quantiser(row_maximum(r)), 0, 0, 31 + clz(size), size};
    d.factor = group_read(r.group, factor);
    d.total = group_read(r.group, (global const ulong *)(r.sums + tiles_in(r.n)));
    return d;
}

// Returns the fractional part of the expected offspring of weights x, and sets their whole part.
INLINE vulong split_expected(Divider d, vbits x, vuint *whole)
{
    const ulong word = 0xffffffffUL, b1 = d.factor >> 32, b0 = d.factor & word;
    const vulong w = quantise(d.quantiser, x), a1 = w >> 21 & word, a0 = w << 11 & word;
    const vulong first = a1 * b0 + (a0 * b0 >> 32), middle = a0 * b1 + (first & word);
    const vulong high = a1 * b1 + (first >> 32) + (middle >> 32);
    vulong count = high >> d.point, fraction = (high << (64 - d.point) | middle << 32 >> d.point) >> 12;
    const vlong close = as_vlong(fraction) > (1L << 52) - (1L << 52 >> d.point) - 3;
    if (any_long(close)) {
        // So close to a whole number, the remainder is small enough to show in the low words.
        const vlong reached = close & (as_vlong(w * d.size - (count + 1) * d.total) >= 0);
        count = reached ? count + 1 : count;
        fraction = reached ? (vulong)0 : fraction;
    }
    *whole = TO(uint, count);
    return fraction;
}
