## Philox's words, in the order of its stream, from word `skip` of block 0 on.
##
## Options: generator = "philox".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("random/draws")}

<%declare:kernel name="raw" takes="Draws draws, uint skip, ulong n, uint out[]" local="ulong words[TILE / 2]">
    const ulong tiles = (n + skip + TILE - 1) / TILE;
    for (ulong t = split(tiles, chunk, chunks); t < split(tiles, chunk + 1, chunks); t++) {
        fill_pairs(draws, t * (TILE / 4), TILE / 2, words);
        BARRIER();
        const uint length = MIN(n + skip - t * TILE, (ulong)TILE);
        FOR_ITEMS(k, t ? 0 : skip, length) out[t * TILE + k - skip] = ((local uint *)words)[k];
        BARRIER();
    }
</%declare:kernel>
