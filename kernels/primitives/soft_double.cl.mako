## Non-negative doubles in integer arithmetic, which needs no fp64 and is the same on every device.
## They order as their bits do. What would underflow stays positive, and nothing here overflows.
${include("primitives/uint128")}

typedef ulong soft_double;

INLINE int soft_exponent(soft_double x) { return (int)(x >> 52) - 1023; }

// The mantissa, with its leading bit at bit 63.
INLINE ulong soft_leading(soft_double x) { return x ? x << 11 | 1UL << 63 : 0; }

// x * 2^power, rounded to the nearest.
INLINE soft_double to_soft(ulong x, int power)
{
    const int zeros = clz(x | 1), field = power - zeros + 63 + 1023;
    return x ? ((ulong)(MAX(field, 1) - 1) << 52) + (((x << zeros >> 10) + 1) >> 1) : 0;
}

INLINE soft_double uint128_to_soft(uint128 x, int power)
{
    const uint down = 64 - (uint)clz(x.y);
    return to_soft(down == 64 ? x.y : shift128(x, down), power + (int)down);
}

// floor(x * 2^(61 - exponent)), for x < 2^(exponent + 3).
INLINE ulong soft_to_fixed(soft_double x, int exponent)
{
    const uint down = exponent + 2 - soft_exponent(x);
    return down < 64 ? soft_leading(x) >> down : 0;
}

INLINE soft_double soft_times(soft_double a, soft_double b)
{
    return to_soft(high_product(soft_leading(a), soft_leading(b)), soft_exponent(a) + soft_exponent(b) - 62);
}

// a / b, for b > 0.
INLINE soft_double soft_over(soft_double a, soft_double b)
{
    return to_soft(fraction(soft_leading(a) >> 1, soft_leading(b)), soft_exponent(a) - soft_exponent(b) - 63);
}

INLINE soft_double soft_plus(soft_double a, soft_double b)
{
    const int exponent = soft_exponent(MAX(a, b));
    return to_soft(soft_to_fixed(a, exponent) + soft_to_fixed(b, exponent), exponent - 61);
}
