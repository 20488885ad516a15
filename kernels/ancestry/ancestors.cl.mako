## Sorted ancestors from offspring, which have to sum to `size`.
##
## Options: real (as wide as a count), kind = "integer".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("ancestry/counts", surplus=False)}

<%declare:kernel name="sum_tiles" takes="Row offspring">
    FOR_TILES(first, offspring) {
        vulong sum = 0;
        FOR_LANES(i, first, first + tile_length(offspring.n, first)) sum += TO(ulong, copies(load_values(offspring, i)));
        const ulong total = group_sum(offspring.group, lane_sum(sum));
        if (LOCAL_ID == 0) offspring.sums[first / TILE] = to_uint128(total);
    }
</%declare:kernel>

${scan.carry("offspring")}

${declare.scratch("ulong totals[1]")}
<%declare:kernel name="emit" takes="Row offspring, uint size, uint ancestors[size], TileMemory memory" scratch="totals">
    const ulong total = offspring.sums[tiles_in(offspring.n)].x;
    if (leads(offspring)) *totals = total;
    const Counts counts = {offspring};
    if (total == size) load_balance_chunk(counts, size, memory, ancestors);
    else fill_in_range(offspring, size, ancestors);
</%declare:kernel>
