## Ancestors in which every survivor keeps its slot, from offspring.
## The k-th surplus copy goes to the k-th dead slot: two scans, and no chains to follow.
##
## Options: kind = "integer".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("ancestry/counts", surplus=True)}

// Each sum is (surplus copies, survivors). Neither reaches 2^32.
<%declare:kernel name="sum_tiles" takes="Row offspring">
    FOR_TILES(first, offspring) {
        vuint surplus = 0, alive = 0;
        FOR_LANES(i, first, first + tile_length(offspring.n, first)) {
            const vuint x = load_values(offspring, i);
            surplus += copies(x);
            alive += x - copies(x);
        }
        const ulong both = group_sum(offspring.group, lane_sum(TO(ulong, surplus) | TO(ulong, alive) << 32));
        if (LOCAL_ID == 0) offspring.sums[first / TILE] = (uint128)((uint)both, both >> 32);
    }
</%declare:kernel>

${scan.carry("offspring")}

${declare.scratch("uint surplus[n]")}
<%declare:kernel name="list_surplus" takes="Row offspring, TileMemory memory" scratch="surplus">
    const Counts counts = {offspring};
    load_balance_chunk(counts, offspring.sums[tiles_in(offspring.n)].x, memory, surplus);
</%declare:kernel>

<%declare:kernel name="emit" takes="Row offspring, uint ancestors[offspring.n]" scratch="surplus" local="uint ranks[TILE]">
    // Refused ancestors have left no offspring.
    if (offspring.sums[tiles_in(offspring.n)].y == 0) {
        fill_in_range(offspring, offspring.n, ancestors);
        return;
    }
    FOR_TILES(first, offspring) {
        const uint length = tile_length(offspring.n, first), before = first - offspring.sums[first / TILE].y;
% if layout == "cpu":
        // Every slot reads a surplus copy, so that no branch depends on who survived.
        CountsScan scan = lane_scan_counts_from(before);
        FOR_LANES(i, 0, length) {
            const vuint dead = as_vuint(load_bits(offspring.values + first + i, length - i, 1) == 0) & 1;
            STORE(local, uint, ranks + i, lane_scan_counts(&scan, dead) - dead);
        }
        FOR_LANES(i, 0, length) {
            local const uint *rank = ranks + i;
            const vuint copy = (vuint)(${", ".join(f"surplus[rank[{k}]]" for k in range(lanes))});
            store_uint(ancestors + first + i, length - i, load_values(offspring, first + i) == 0 ? copy : first + i + LANE_IDS);
        }
% else:
        FOR_ITEMS(i, 0, length) ranks[i] = offspring.values[first + i] == 0;
        scan_counts(offspring.group, ranks, length, before);
        FOR_ITEMS(i, 0, length) ancestors[first + i] = offspring.values[first + i] ? first + i : surplus[ranks[i] - 1];
% endif
    }
</%declare:kernel>
