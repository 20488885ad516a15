## A particle's expected offspring, size * w / total, as a whole number and 52 bits of fraction.
##
## The whole number is exact, and so is a fraction of 0. Other fractions fall short, all together
## by less than 1.
${include("primitives/weights")}
${include("runtime/lanes")}

typedef struct {
    Quantiser quantiser;
    ulong factor;  // floor(size * 2^(53 + point) / total)
    uint point, size;
    ulong total;   // its low word
} Divider;

// For size > 0.
NOINLINE Divider divider(Row r, uint size)
{
    const uint point = 31 + clz(size);
    const ulong factor = fraction128(to_uint128((ulong)size << (point - 11)), row_total(r));
    const Divider d = {quantiser(row_maximum(r)), factor, point, size, row_total(r).x};
    return d;
}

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
