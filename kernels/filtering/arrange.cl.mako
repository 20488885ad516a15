## Rearrangements after a resampling: `interleave` for one_stage filters, and `replace` for in_place ones.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/sums_record")}

// Reads the groups of `radix` neighbours by columns, so that the next stage's groups of neighbours
// take one member from each. That rotates the digits of a butterfly's index. The last group may be short.
INLINE uint interleaved(uint i, uint n, uint radix)
{
    const uint groups = (n - 1) / radix + 1, last = n - (groups - 1) * radix;
    if (i < last * groups) return i % groups * radix + i / groups;
    const uint j = i - last * groups;
    return j % (groups - 1) * radix + last + j / (groups - 1);
}

<%declare:kernel name="interleave"
    takes="ulong record_size, const uchar records[record_size], uint n, uint radix, const uint ancestors[n],
           const bits weights[n], uint new_ancestors[n], bits new_weights[n]">
    FOR_CHUNK(i, n, chunk, chunks) {
        const uint j = interleaved(i, n, ((global const Sums *)records)->stages ? radix : 1);
        new_ancestors[i] = ancestors[j];
        new_weights[i] = weights[j];
    }
</%declare:kernel>

// Gathers in place. The ancestors are permuted, so survivors are only read, and the other slots are only written.
<%declare:kernel name="replace"
    takes="ulong record_size, const uchar records[record_size], uint n, const uint ancestors[n], ulong pitch,
           uint columns, bits values[pitch * columns]">
    for (uint c = 0; ((global const Sums *)records)->stages && c < columns; c++, values += pitch)
        FOR_CHUNK(i, n, chunk, chunks) if (ancestors[i] != i) values[i] = values[ancestors[i]];
</%declare:kernel>
