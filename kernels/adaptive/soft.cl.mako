## Non-negative doubles in integer arithmetic, which needs no fp64 and is the same on every device.
## They order as their bits do. What would underflow stays positive, and nothing here overflows.

typedef ulong soft;

FN int soft_exponent(soft x) { return (int)(x >> 52) - 1023; }

// The mantissa, with its leading bit at bit 63.
FN ulong soft_leading(soft x) { return x ? x << 11 | 1UL << 63 : 0; }

// x * 2^power, rounded to the nearest.
FN soft to_soft(ulong x, int power)
{
    const int zeros = clz(x | 1), field = power - zeros + 63 + 1023;
    return x ? ((ulong)(MAX(field, 1) - 1) << 52) + (((x << zeros >> 10) + 1) >> 1) : 0;
}

FN soft wide_to_soft(wide x, int power)
{
    const uint down = 64 - (uint)clz(x.y);
    return to_soft(down == 64 ? x.y : wide_shift(x, down), power + (int)down);
}

// floor(x * 2^(61 - exponent)), for x < 2^(exponent + 3).
FN ulong soft_to_fixed(soft x, int exponent)
{
    const uint down = exponent + 2 - soft_exponent(x);
    return down < 64 ? soft_leading(x) >> down : 0;
}

FN soft soft_times(soft a, soft b)
{
    return to_soft(high_product(soft_leading(a), soft_leading(b)), soft_exponent(a) + soft_exponent(b) - 62);
}

// For b > 0.
FN soft soft_over(soft a, soft b)
{
    return to_soft(fraction(soft_leading(a) >> 1, soft_leading(b)), soft_exponent(a) - soft_exponent(b) - 63);
}

FN soft soft_plus(soft a, soft b)
{
    const int exponent = soft_exponent(MAX(a, b));
    return to_soft(soft_to_fixed(a, exponent) + soft_to_fixed(b, exponent), exponent - 61);
}

// What is known of a row that is being resampled in stages.
typedef struct {
    ulong top;     // the key of the largest weight, which is 1 to 2 on the scale of the levels
    soft total;
    ulong block;   // how many neighbours have one weight now,
    ulong offset;  // and where in the row's levels the totals of those blocks are
} Progress;
