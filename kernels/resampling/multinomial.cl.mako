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

% if layout == "gpu":
INLINE void shares_of(Shares s, const bits *values, ulong *shares) { quantise_own(s.quantiser, values, shares); }
% else:
INLINE uint scan_shares(Shares s, uint t, local ulong *running)
{
    return scan_weights(s.row, s.quantiser, t, running);
}
% endif

${merge_with_points("Shares")}

${scan.find_maximum("weights")}

<%declare:kernel name="sum_tiles" takes="Row weights, Draws draws, uint size, Spacings spacings, MergeMemory memory">
    sum_chunk_tiles(weights);
    sum_chunk_spacings(weights, draws, size, spacings, memory.points);
</%declare:kernel>

<%declare:kernel name="carry" per="row" takes="Row weights, Draws draws, uint size, Spacings spacings, MergeMemory memory">
    if (usable(row_maximum(weights)) && size > 0)
        cut_circle(weights.group, draws, size, carry_row(weights), spacings, memory.points);
</%declare:kernel>

<%declare:kernel name="emit"
    takes="Row weights, uint size, uint ancestors[size], Spacings spacings, MergeMemory memory">
    if (!worth_drawing(weights, size, ancestors)) return;
    const Shares shares = {weights, quantiser(row_maximum(weights))};
    draw_sorted(shares, spacings, memory, ancestors);
</%declare:kernel>
