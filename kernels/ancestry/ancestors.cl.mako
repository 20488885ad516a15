## Sorted ancestors from offspring, which have to sum to `size`.
##
## Parameters: those of team.cl.mako, with `real` as wide as a count; kind = "integer".
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/rows.cl.mako"/>

// A negative or huge count becomes 2^31, which no valid total reaches.
FN vuint copies(vbits x) { return TO(uint, MIN(x, (vbits)1 << 31)); }

<%include file="counts.cl.mako"/>

APART void sum_part_tiles(Row r)
{
    FOR_TILES(first, r) {
        vulong sum = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) sum += TO(ulong, copies(load_values(r, i)));
        const ulong total = team_sum(r.team, lane_sum(sum));
        if (ITEM == 0) r.sums[first / TILE] = widen(total);
    }
}

APART void emit_part(Row r, uint size, local uint *ends, local uint *heads, global ulong *total,
                     global uint *out)
{
    const ulong found = r.sums[tiles_in(r.n)].x;
    if (leads(r)) *total = found;
    const Counts c = {r};
    if (found == size) expand_part(c, size, ends, heads, out);
    else fill_in_range(r, size, out);
}

<%stages:row_pipeline skip="1"
    parameters="${['global ulong *totals, global uint *ancestors, ulong ancestors_offset, uint size']}"
    stages="${[('emit', 'emit_part(r, size, ends, heads, totals + row, ancestors + ancestors_offset + row * size)')]}">
    local uint ends[TILE], heads[HEADS];
</%stages:row_pipeline>
