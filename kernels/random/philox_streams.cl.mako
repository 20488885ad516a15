## The states of n Philox streams, 2^38 blocks apart, as library.cl.mako loads them.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}

<%declare:kernel name="start_streams" takes="ulong key, ulong low, ulong high, uint n, uint states[]">
    FOR_CHUNK(i, n, chunk, chunks) {
        const ulong start = low + ((ulong)i << 38);
        const ulong fields[3] = {key, start, high + (i >> 26) + (start < low)};
        for (size_t k = 0; k < 6; k++) states[k * n + i] = fields[k / 2] >> (k % 2 * 32);
        states[(size_t)6 * n + i] = 0;
    }
</%declare:kernel>
