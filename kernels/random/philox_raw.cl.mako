## Philox's words, in the order of its stream, from word `skip` of block 0 on.
##
## Parameters: those of team.cl.mako, source = "philox".
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="draws.cl.mako"/>

<%call expr="pipeline(['ulong draws_key, ulong draws_low, ulong draws_high',
                       'global const ulong *draws_words, ulong draws_count',
                       'uint skip, global uint *out, ulong out_offset, ulong n'], [('raw', '')])">
    DECLARE_DRAWS(draws, 0);
    local ulong words[TILE / 2];
    const ulong tiles = (n + skip + TILE - 1) / TILE;
    for (ulong t = share(tiles, part, parts); t < share(tiles, part + 1, parts); t++) {
        fill_pairs(draws, t * (TILE / 4), TILE / 2, words);
        SYNC();
        const uint length = MIN(n + skip - t * TILE, (ulong)TILE);
        FOR_ITEMS(k, t ? 0 : skip, length) out[out_offset + t * TILE + k - skip] = ((local uint *)words)[k];
        SYNC();
    }
</%call>
