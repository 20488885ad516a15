## The states of n Philox streams, 2^38 blocks apart, as library.cl.mako loads them.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>

<%call expr="pipeline(['ulong key, ulong low, ulong high, global uint *states, uint n'], [('streams', '')])">
    FOR_ITEMS(i, share(n, part, parts), (uint)share(n, part + 1, parts)) {
        const ulong start = low + ((ulong)i << 38);
        const ulong fields[3] = {key, start, high + (i >> 26) + (start < low)};
        for (size_t k = 0; k < 6; k++) states[k * n + i] = fields[k / 2] >> (k % 2 * 32);
        states[(size_t)6 * n + i] = 0;
    }
</%call>
