## Exact draws for the outputs that chains.cl.mako has left UNSETTLED.
## The row mask selects the rows that have any, so the others never pay for a prefix sum.
##
## Options: kind, generator = "philox".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/tabulate")}

#define UNSETTLED UINT_MAX

<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size], Table table"
    local="ulong random[TILE], uint found[TILE]">
    if (!weights.wanted || !worth_drawing(weights, size, ancestors)) return;
    FOR_OUTPUT_TILES(first, weights, size) {
        const uint length = tile_length(size, first);
        uint most = 0;
        FOR_ITEMS(k, 0, length) most = MAX(most, ancestors[first + k]);
        if (group_max(weights.group, most) != UNSETTLED) continue;
        draw_tile(table, draws, first, length, random, found);
        FOR_LANES(k, 0, length) {
            const vuint own = load_uint(ancestors + first + k, length - k, 0);
            store_uint(ancestors + first + k, length - k, own == UNSETTLED ? LOAD(local, uint, found + k) : own);
        }
    }
</%declare:kernel>
