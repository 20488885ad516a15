## 128-bit integers, and the fixed-point scale that turns a 128-bit running sum into a position.

typedef ulong2 wide;  // (low, high)

FN wide widen(ulong x) { return (wide)(x, 0); }

FN wide wide_add(wide a, wide b)
{
    const ulong low = a.x + b.x;
    return (wide)(low, a.y + b.y + (low < a.x));
}

FN wide wide_sub(wide a, wide b) { return (wide)(a.x - b.x, a.y - b.y - (a.x < b.x)); }

FN bool wide_less(wide a, wide b) { return a.y < b.y || (a.y == b.y && a.x < b.x); }

FN wide wide_product(ulong a, ulong b) { return (wide)(a * b, mul_hi(a, b)); }

FN wide wide_times(wide a, ulong b) { return (wide)(a.x * b, mul_hi(a.x, b) + a.y * b); }

// The low 64 bits of a >> n, for n < 64. OpenCL takes shift counts modulo the width, so the high
// word moves in two steps.
FN ulong wide_shift(wide a, uint n) { return a.x >> n | a.y << 1 << (63 - n); }

// floor(a * 2^64 / b), for a < b.
APART ulong fraction(ulong a, ulong b)
{
    ulong quotient = 0;
    _Pragma("nounroll") for (uint k = 0; k < 64; k++) {
        const bool fits = a >= b - a;
        a += fits ? a - b : a;
        quotient = 2 * quotient + fits;
    }
    return quotient;
}

// The same for a < b < 2^127.
APART ulong wide_fraction(wide a, wide b)
{
    ulong quotient = 0;
    _Pragma("nounroll") for (uint k = 0; k < 64; k++) {
        a = wide_add(a, a);
        const bool fits = !wide_less(a, b);
        if (fits) a = wide_sub(a, b);
        quotient = 2 * quotient + fits;
    }
    return quotient;
}

// The high word of a * b, less at most 2, from three 32-bit products. It never decreases in a.
% for name, t in ("high_product", "ulong"), ("high_products", "vulong"):
FN ${t} ${name}(${t} a, ${t} b)
{
    const ${t} a1 = a >> 32, a0 = a & 0xffffffffUL, b1 = b >> 32, b0 = b & 0xffffffffUL;
    return a1 * b1 + (a1 * b0 >> 32) + (a0 * b1 >> 32);
}
% endfor

// Multiplies by span / total, for 2^61 <= span <= 2^62: a shift that makes the total fill 64 bits,
// then a product. For sums up to the total, the result is short of the truth by less than 5.
typedef struct {
    uint down, up;  // one of them is 0
    ulong factor;
} Scale;

APART Scale scale_between(wide total, ulong span)
{
    Scale s;
    s.down = 64 - (uint)clz(total.y);
    s.up = total.y ? 0 : (uint)clz(total.x);
    s.factor = fraction(span, wide_shift(total, s.down) << s.up) - 1;
    return s;
}

FN ulong scaled(Scale s, wide sum)
{
    return high_product(wide_shift(sum, s.down) << s.up, s.factor);
}

// scaled(base + sums). A tile's sum leaves room for the bits that the shift drops from the base.
FN vulong scaled_lanes(Scale s, wide base, vulong sums)
{
    const ulong dropped = base.x & ((1UL << s.down) - 1);
    const vulong shifted = wide_shift(base, s.down) + ((sums + dropped) >> s.down);
    return high_products(shifted << s.up, (vulong)s.factor);
}

// The fractional bits that put a count n > 0 between 2^61 and 2^62.
FN uint fraction_bits(ulong n) { return (uint)clz(n) - 2; }
