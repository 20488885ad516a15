## Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), one counter per lane.
${include("runtime/types")}

// Four random words, in the order of the stream. Each pair shares a 64-bit lane, low half first.
typedef struct {
    vulong first, second;
} Block;

// The words sit in the low halves of 64-bit lanes, where SIMD units multiply them. The high
// halves hold leftovers, which the masks drop; a scalar compiler never computes them.
<%def name="rounds(t, suffix='')">\
    {
        ${t} c0 = counter_low${suffix}, c1 = c0 >> 32, c2 = counter_high${suffix}, c3 = c2 >> 32;
        uint k0 = key, k1 = key >> 32;
        _Pragma("unroll") for (uint round = 0; round < 10; round++) {
            const ${t} p0 = (c0 & word) * 0xd2511f53UL, p2 = (c2 & word) * 0xcd9e8d57UL;
            c0 = (p2 >> 32) ^ c1 ^ (ulong)k0;
            c2 = (p0 >> 32) ^ c3 ^ (ulong)k1;
            c1 = p2;
            c3 = p0;
            k0 += 0x9e3779b9u;
            k1 += 0xbb67ae85u;
        }
        block.first${suffix} = (c0 & word) | c1 << 32, block.second${suffix} = (c2 & word) | c3 << 32;
    }
</%def>\
INLINE Block philox(ulong key, vulong counter_low, vulong counter_high)
{
    const ulong word = 0xffffffffUL;
    Block block;
% if lanes == 16:
    // All the lanes at once would not fit in AVX2's registers.
${rounds("ulong8", ".lo")}${rounds("ulong8", ".hi")}\
% else:
${rounds("vulong")}\
% endif
    return block;
}

// The same four words, each in a vector of its own.
typedef struct {
    vuint w[4];
} Words;

INLINE Words words_of(Block b)
{
    const Words words = {{
        TO(uint, b.first), TO(uint, b.first >> 32), TO(uint, b.second), TO(uint, b.second >> 32),
    }};
    return words;
}

INLINE vulong join_words(vuint low, vuint high) { return TO(ulong, low) | TO(ulong, high) << 32; }
