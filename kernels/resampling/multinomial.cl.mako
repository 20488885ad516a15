## Multinomial resampling with sorted ancestors, in time linear in n + size.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="merge_with_points" file="/resampling/merge.mako"/>
${include("resampling/common")}
${include("resampling/sorted_points")}

typedef struct {
    Row row;
    Quantiser quantiser;
} Shares;

INLINE uint scan_shares(Shares s, uint t, local ulong *running)
{
    return scan_weights(s.row, s.quantiser, t, running);
}

${merge_with_points("Shares")}

${scan.find_maximum("weights")}

<%declare:kernel name="sum_tiles" takes="Row weights, Draws draws, uint size, Spacings spacings"
    local="ulong words[TILE / 2]">
    sum_chunk_tiles(weights);
    sum_chunk_spacings(weights, draws, size, words, spacings);
</%declare:kernel>

<%declare:kernel name="carry" per="row" takes="Row weights, uint size, Spacings spacings">
    carry_tiles(weights.group, weights.sums, tiles_in(weights.n));
    carry_tiles(weights.group, spacings.tile_sums, tiles_in(size));
</%declare:kernel>

<%declare:kernel name="emit"
    takes="Row weights, Draws draws, uint size, uint ancestors[size], Spacings spacings, MergeMemory memory">
    const Shares shares = {weights, quantiser(row_maximum(weights))};
    if (worth_drawing(weights, size, ancestors)) draw_sorted(shares, draws, size, spacings, memory, ancestors);
</%declare:kernel>
