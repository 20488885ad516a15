## Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), one counter per lane.
<%namespace import="interleaved" file="/runtime/defs.mako"/>
${include("runtime/types")}
<%
    def picked(type, elements):
        return f"(v{type})({', '.join(elements)})"

    # SIMD units multiply the even words and the odd ones apart. Within each four, one shuffle then finds the
    # high words of the products in this order, which is its own inverse.
    swapped = [k // 4 * 4 + (0, 2, 1, 3)[k % 4] for k in range(lanes)]
%>
// Four random words, in the order of the stream. Each pair shares a 64-bit lane, low half first.
typedef struct {
    vulong first, second;
} Block;

// The same four words, each in a vector of its own.
typedef struct {
    vuint w[4];
} Words;

// One block, as (first, second). The high halves of the c's hold leftovers, which a compiler never computes.
INLINE ulong2 one_philox(ulong key, ulong counter_low, ulong counter_high)
{
    const ulong word = 0xffffffffUL;
    ulong c0 = counter_low, c1 = c0 >> 32, c2 = counter_high, c3 = c2 >> 32;
    uint k0 = key, k1 = key >> 32;
    _Pragma("unroll") for (uint round = 0; round < 10; round++) {
        const ulong p0 = (c0 & word) * 0xd2511f53UL, p2 = (c2 & word) * 0xcd9e8d57UL;
        c0 = (p2 >> 32) ^ c1 ^ (ulong)k0;
        c2 = (p0 >> 32) ^ c3 ^ (ulong)k1;
        c1 = p2;
        c3 = p0;
        k0 += 0x9e3779b9u;
        k1 += 0xbb67ae85u;
    }
    return (ulong2)((c0 & word) | c1 << 32, (c2 & word) | c3 << 32);
}

INLINE Words words_of(Block b)
{
    const Words words = {{
        TO(uint, b.first), TO(uint, b.first >> 32), TO(uint, b.second), TO(uint, b.second >> 32),
    }};
    return words;
}

% if lanes == 1:
INLINE ulong join_words(uint low, uint high) { return low | (ulong)high << 32; }

INLINE Block philox(ulong key, ulong counter_low, ulong counter_high)
{
    const ulong2 both = one_philox(key, counter_low, counter_high);
    const Block block = {both.x, both.y};
    return block;
}

#define philox_words(key, counter_low, counter_high) words_of(philox(key, counter_low, counter_high))
% else:
INLINE vulong join_words(vuint low, vuint high)
{
    return (vulong)(${", ".join(f"as_ulong{lanes // 2}({interleaved('uint', 'low', 'high', half)})" for half in (0, 1))});
}

INLINE vuint swap_middles(vuint x) { return ${picked("uint", (f"x.s{k:x}" for k in swapped))}; }

// swap_middles(mul_hi(x, factor)).
INLINE vuint swapped_high_words(vuint x, ulong factor)
{
    const ulong${lanes // 2} pairs = as_ulong${lanes // 2}(x);
    const vuint even = as_vuint((pairs & 0xffffffffUL) * factor), odd = as_vuint((pairs >> 32) * factor);
    return ${picked("uint", (f"{'odd' if k % 2 else 'even'}.s{k | 1:x}" for k in swapped))};
}

// Words 1 and 3 have their middles swapped relative to words 0 and 2, and each round swaps those of all four.
INLINE Words philox_rounds(ulong key, Words given)
{
    vuint c0 = given.w[0], c1 = swap_middles(given.w[1]), c2 = given.w[2], c3 = swap_middles(given.w[3]);
    vuint k0 = (uint)key, k1 = (uint)(key >> 32);
    _Pragma("unroll") for (uint round = 0; round < 10; round++) {
        const vuint low0 = c0 * 0xd2511f53u, high0 = swapped_high_words(c0, 0xd2511f53UL);
        c0 = swapped_high_words(c2, 0xcd9e8d57UL) ^ c1 ^ k0;
        c1 = c2 * 0xcd9e8d57u;
        c2 = high0 ^ c3 ^ k1;
        c3 = low0;
        k0 += 0x9e3779b9u;
        k1 += 0xbb67ae85u;
    }
    const Words words = {{c0, swap_middles(c1), c2, swap_middles(c3)}};
    return words;
}

INLINE Words philox_words(ulong key, vulong counter_low, vulong counter_high)
{
    const Block counter = {counter_low, counter_high};
    return philox_rounds(key, words_of(counter));
}

// The same for counters a little past one that all the lanes share. Without `carries`, the low half wraps alone.
INLINE Words philox_past(ulong key, ulong low, ulong high, vuint offsets, bool carries)
{
    Words c = {{(uint)low + offsets, (uint)(low >> 32), (uint)high, (uint)(high >> 32)}};
    vint carry = c.w[0] < offsets;
    UNROLLED for (uint k = 1; k < (carries ? 4 : 2); k++) {
        c.w[k] -= as_vuint(carry);
        carry &= c.w[k] == 0;
    }
    return philox_rounds(key, c);
}

INLINE Block block_of(Words words)
{
    const Block block = {join_words(words.w[0], words.w[1]), join_words(words.w[2], words.w[3])};
    return block;
}

INLINE Block philox(ulong key, vulong counter_low, vulong counter_high) { return block_of(philox_words(key, counter_low, counter_high)); }
% endif
