## 128-bit integers, and the fixed-point scale that turns a 128-bit running sum into a position.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}

typedef ulong2 uint128;  // (low, high)

INLINE uint128 to_uint128(ulong x) { return (uint128)(x, 0); }

INLINE uint128 add128(uint128 a, uint128 b)
{
    const ulong low = a.x + b.x;
    return (uint128)(low, a.y + b.y + (low < a.x));
}

INLINE uint128 sub128(uint128 a, uint128 b) { return (uint128)(a.x - b.x, a.y - b.y - (a.x < b.x)); }

INLINE bool less128(uint128 a, uint128 b) { return a.y < b.y || (a.y == b.y && a.x < b.x); }

INLINE uint128 product128(ulong a, ulong b) { return (uint128)(a * b, mul_hi(a, b)); }

INLINE uint128 mul128(uint128 a, ulong b) { return (uint128)(a.x * b, mul_hi(a.x, b) + a.y * b); }

// The low 64 bits of a >> n, for n < 64. OpenCL takes shift counts modulo the width, so the high
// word moves in two steps.
INLINE ulong shift128(uint128 a, uint n) { return a.x >> n | a.y << 1 << (63 - n); }

// floor(a * 2^64 / b), for a < b, by long division in two digits (Knuth's Algorithm D).
NOINLINE ulong fraction(ulong a, ulong b)
{
    const uint up = clz(b);
    a <<= up, b = b << up | 1UL << 63;
    const ulong high = b >> 32, low = b & 0xffffffffUL;
    ulong quotient = 0;
    ROLLED for (uint k = 0; k < 2; k++) {
        // The digit from the divisor's high half is at most 2 over. Each such step would overdraw the rest.
        ulong digit = a / high;
        const ulong taken = digit * low, rest = (a - digit * high) << 32;
        if (taken > rest) digit -= taken - rest > b ? 2 : 1;
        a = (a << 32) - digit * b;
        quotient = quotient << 32 | digit;
    }
    return quotient;
}

// floor(a * 2^64 / b), for a < b < 2^127, a bit at a time.
NOINLINE ulong fraction128(uint128 a, uint128 b)
{
    ulong quotient = 0;
    _Pragma("nounroll") for (uint k = 0; k < 64; k++) {
        a = add128(a, a);
        const bool fits = !less128(a, b);
        if (fits) a = sub128(a, b);
        quotient = 2 * quotient + fits;
    }
    return quotient;
}

// The high word of a * b, less at most 2, from three 32-bit products. It never decreases in a.
% for name, t in ("high_product", "ulong"), ("high_products", "vulong"):
INLINE ${t} ${name}(${t} a, ${t} b)
{
    const ${t} a1 = a >> 32, a0 = a & 0xffffffffUL, b1 = b >> 32, b0 = b & 0xffffffffUL;
    return a1 * b1 + (a1 * b0 >> 32) + (a0 * b1 >> 32);
}
% endfor

// Multiplies by span / total, for 2^61 <= span <= 2^62: a shift that makes the total fill 64 bits,
// then a product. For sums up to the total, the result is short of the truth by less than 5.
// One of `down` and `up` is 0.
${declare.record("Scale", "uint down, uint up, ulong factor")}

NOINLINE Scale scale_between(uint128 total, ulong span)
{
    Scale s;
    s.down = 64 - (uint)clz(total.y);
    s.up = total.y ? 0 : (uint)clz(total.x);
    s.factor = fraction(span, shift128(total, s.down) << s.up) - 1;
    return s;
}

INLINE ulong scaled(Scale s, uint128 sum)
{
    return high_product(shift128(sum, s.down) << s.up, s.factor);
}

// scaled(base + sums). A tile's sum leaves room for the bits that the shift drops from the base.
INLINE vulong scaled_lanes(Scale s, uint128 base, vulong sums)
{
    const ulong dropped = base.x & ((1UL << s.down) - 1);
    const vulong shifted = shift128(base, s.down) + ((sums + dropped) >> s.down);
    return high_products(shifted << s.up, (vulong)s.factor);
}

// The fractional bits that put a count n > 0 between 2^61 and 2^62.
INLINE uint fraction_bits(ulong n) { return (uint)clz(n) - 2; }
