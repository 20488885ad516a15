## Residual resampling: the whole part of each particle's expected offspring, in order, and after
## those a sorted multinomial sample from the fractions.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
<%namespace import="merge_with_points" file="/resampling/merge.mako"/>
${include("resampling/common")}
${include("resampling/expected")}
${include("resampling/sorted_points")}

// The sums of its row are those of the whole parts for the copies, and of the fractions for the draws.
typedef struct {
    Row row;
    Divider divider;
} Expected;

INLINE Expected with_sums(Row r, Divider d, global uint128 *sums)
{
    Expected c = {r, d};
    c.row.sums = sums;
    return c;
}

INLINE uint offspring_at(Expected c, uint128 sum) { return sum.x; }

INLINE uint fill_cumulative(Expected c, Tile tile, local uint *cumulative)
{
    const uint t = tile.number;
    const uint length = tile_length(c.row.n, t * TILE);
    FOR_LANES(i, 0, length) {
        vuint whole;
        split_expected(c.divider, load_values(c.row, t * TILE + i), &whole);
        STORE(local, uint, cumulative + i, whole);
    }
    scan_counts(c.row.group, cumulative, length, tile.before.x);
    return length;
}

INLINE uint scan_shares(Expected s, uint t, local ulong *running)
{
    const uint length = tile_length(s.row.n, t * TILE);
    vuint whole;
    BARRIER();  // the last tile has been read
    FOR_LANES(i, 0, length)
        STORE(local, ulong, running + i, split_expected(s.divider, load_values(s.row, t * TILE + i), &whole));
    scan_tile(s.row.group, running, length);
    return length;
}

${load_balancing_search("Expected")}
${merge_with_points("Expected")}

// How many draws are left after the certain copies.
INLINE uint left_to_draw(Row r, uint size, global const uint128 *wholes)
{
    return size > 0 && usable(row_maximum(r)) ? size - (uint)wholes[tiles_in(r.n)].x : 0;
}

${scan.exact_scan("weights")}

${declare.scratch("uint128 wholes[tiles(n) + 1], uint128 fractions[tiles(n) + 1]")}
<%declare:kernel name="split_tiles" takes="Row weights, uint size" scratch="wholes, fractions">
    if (size == 0 || !usable(row_maximum(weights))) return;
    const Divider d = divider(weights, size);
    FOR_TILES(first, weights) {
        vuint counts = 0, whole;
        vulong rests = 0;
        FOR_LANES(i, first, first + tile_length(weights.n, first)) {
            rests += split_expected(d, load_values(weights, i), &whole);
            counts += whole;
        }
        uint128 both;
        group_scan128(weights.group, (uint128)(lane_sum(rests), lane_sum(TO(ulong, counts))), &both);
        if (LOCAL_ID == 0) fractions[first / TILE] = to_uint128(both.x), wholes[first / TILE] = to_uint128(both.y);
    }
</%declare:kernel>

<%declare:kernel name="carry_splits" per="row" takes="Row weights" scratch="wholes, fractions">
    carry_tiles(weights.group, wholes, tiles_in(weights.n));
    carry_tiles(weights.group, fractions, tiles_in(weights.n));
</%declare:kernel>

<%declare:kernel name="copy"
    takes="Row weights, Draws draws, uint size, uint ancestors[size], Spacings spacings"
    scratch="wholes"
    local="uint cumulative[TILE], uint marks[MARKS], ulong words[TILE / 2]">
    if (!worth_drawing(weights, size, ancestors)) return;
    const uint left = left_to_draw(weights, size, wholes);
    load_balance_chunk(with_sums(weights, divider(weights, size), wholes), size - left, cumulative, marks, ancestors);
    sum_chunk_spacings(weights, draws, left, words, spacings);
</%declare:kernel>

<%declare:kernel name="carry_spacings" per="row" takes="Row weights, uint size, Spacings spacings"
    scratch="wholes">
    carry_tiles(weights.group, spacings.tile_sums, tiles_in(left_to_draw(weights, size, wholes)));
</%declare:kernel>

<%declare:kernel name="emit"
    takes="Row weights, Draws draws, uint size, uint ancestors[size], Spacings spacings, MergeMemory memory"
    scratch="wholes, fractions">
    const uint left = left_to_draw(weights, size, wholes);
    if (left == 0) return;
    const Expected shares = with_sums(weights, divider(weights, size), fractions);
    draw_sorted(shares, draws, left, spacings, memory, ancestors + size - left);
</%declare:kernel>
