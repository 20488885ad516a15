## Ancestors in which every survivor keeps its slot, from offspring.
## The k-th surplus copy goes to the k-th dead slot: two scans, and no chains to follow.
##
## Parameters: those of team.cl.mako, with real = "float"; kind = "integer".
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/rows.cl.mako"/>

FN vuint copies(vbits x) { return MAX(x, (vuint)1) - 1; }

<%include file="counts.cl.mako"/>

// Each sum is (surplus copies, survivors). Neither reaches 2^32.
APART void sum_part_tiles(Row r)
{
    FOR_TILES(first, r) {
        vuint surplus = 0, alive = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vuint x = load_values(r, i);
            surplus += copies(x);
            alive += x - copies(x);
        }
        const ulong both = team_sum(r.team, lane_sum(TO(ulong, surplus) | TO(ulong, alive) << 32));
        if (ITEM == 0) r.sums[first / TILE] = (wide)((uint)both, both >> 32);
    }
}

APART void list_part(Row r, local uint *ends, local uint *heads, global uint *surplus)
{
    const Counts c = {r};
    expand_part(c, r.sums[tiles_in(r.n)].x, ends, heads, surplus);
}

APART void fill_part(Row r, local uint *ranks, global const uint *surplus, global uint *out)
{
    // Refused ancestors have left no offspring.
    if (r.sums[tiles_in(r.n)].y == 0) {
        fill_in_range(r, r.n, out);
        return;
    }
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first), before = first - r.sums[first / TILE].y;
% if layout == "cpu":
        // Every slot reads a surplus copy, so that no branch depends on who survived.
        CountsScan scan = lane_scan_counts_from(before);
        FOR_LANES(i, 0, length) {
            const vuint dead = as_vuint(load_bits(r.values + first + i, length - i, 1) == 0) & 1;
            STORE(local, uint, ranks + i, lane_scan_counts(&scan, dead) - dead);
        }
        FOR_LANES(i, 0, length) {
            local const uint *rank = ranks + i;
            const vuint copy = (vuint)(${", ".join(f"surplus[rank[{k}]]" for k in range(lanes))});
            store_uint(out + first + i, length - i, load_values(r, first + i) == 0 ? copy : first + i + LANE_IDS);
        }
% else:
        FOR_ITEMS(i, 0, length) ranks[i] = r.values[first + i] == 0;
        scan_counts(r.team, ranks, length, before);
        FOR_ITEMS(i, 0, length) out[first + i] = r.values[first + i] ? first + i : surplus[ranks[i] - 1];
% endif
    }
}

<%stages:row_pipeline skip="1"
    parameters="${['global uint *all_surplus, global uint *ancestors, ulong ancestors_offset']}"
    stages="${[('list_surplus', 'list_part(r, ends, heads, surplus)'),
               ('emit', 'fill_part(r, ends, surplus, ancestors + ancestors_offset + row * n)')]}">
    local uint ends[TILE], heads[HEADS];
    global uint *surplus = all_surplus + row * n;
</%stages:row_pipeline>
