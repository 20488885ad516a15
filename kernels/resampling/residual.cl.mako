## Residual resampling: the whole part of each particle's expected offspring, in order, and after
## those a sorted multinomial sample from the fractions.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
<%namespace import="merge_with_points" file="/resampling/merge.mako"/>
${include("resampling/common")}
${include("resampling/expected")}
${include("resampling/sorted_points")}

// A row of expected offspring. Its `sums` are of the whole parts while the certain copies are written,
// and of the fractions while the rest are drawn.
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

% if layout == "gpu":
INLINE void terms_of(Expected c, const bits *values, ulong *terms)
{
    uint whole;
    FOR_OWN(k) split_expected(c.divider, values[k], &whole), terms[k] = whole;
}

INLINE void shares_of(Expected c, const bits *values, ulong *shares)
{
    uint whole;
    FOR_OWN(k) shares[k] = split_expected(c.divider, values[k], &whole);
}
% else:
INLINE uint fill_cumulative(Expected c, Tile tile, local ulong *running, local uint *cumulative)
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
    FOR_LANES(i, 0, length)
        STORE(local, ulong, running + i, split_expected(s.divider, load_values(s.row, t * TILE + i), &whole));
    scan_tile(s.row.group, running, length);
    return length;
}
% endif

${load_balancing_search("Expected")}
${merge_with_points("Expected")}

${declare.scratch("uint128 wholes[tiles(n) + 1], uint128 fractions[tiles(n) + 1], ulong left[1]")}
<%declare:kernel name="split_tiles" takes="Row weights, uint size" scratch="factor, wholes, fractions">
    if (size == 0 || !usable(row_maximum(weights))) return;
    const Divider d = divider(weights, size, factor);
    FOR_TILES(first, weights) {
        vuint counts = 0, whole;
        vulong rests = 0;
        FOR_LANES(i, first, first + tile_length(weights.n, first)) {
            rests += split_expected(d, load_values(weights, i), &whole);
            counts += whole;
        }
        const ulong all_rests = group_sum(weights.group, lane_sum(rests));
        const ulong all_counts = group_sum(weights.group, lane_sum(TO(ulong, counts)));
        if (LOCAL_ID == 0) fractions[first / TILE] = to_uint128(all_rests), wholes[first / TILE] = to_uint128(all_counts);
    }
</%declare:kernel>

## `left` is the number of draws after the certain copies.
<%declare:kernel name="carry_splits" per="row" takes="Row weights, uint size" scratch="wholes, fractions, left">
    const uint certain = carry_tiles(weights.group, wholes, tiles_in(weights.n)).x;
    carry_tiles(weights.group, fractions, tiles_in(weights.n));
    const bool drawn = usable(row_maximum(weights)) && size > 0;
    if (LOCAL_ID == 0) *left = drawn ? size - certain : 0;
</%declare:kernel>

<%declare:kernel name="copy" scratch="factor, wholes, left"
    takes="Row weights, Draws draws, uint size, uint ancestors[size], Spacings spacings, TileMemory tiles"
    local="long points[TILE + LANES]">
    if (!worth_drawing(weights, size, ancestors)) return;
    const uint to_draw = group_read(weights.group, left);
    load_balance_chunk(with_sums(weights, divider(weights, size, factor), wholes), size - to_draw, tiles, ancestors);
    sum_chunk_spacings(weights, draws, to_draw, spacings, points);
</%declare:kernel>

<%declare:kernel name="carry_spacings" per="row" takes="Row weights, Draws draws, Spacings spacings, MergeMemory memory"
    scratch="fractions, left">
    if (*left) cut_circle(weights.group, draws, *left, fractions[tiles_in(weights.n)], spacings, memory.points);
</%declare:kernel>

<%declare:kernel name="emit" scratch="factor, fractions, left"
    takes="Row weights, uint size, uint ancestors[size], Spacings spacings, MergeMemory memory">
    const uint to_draw = group_read(weights.group, left);
    if (to_draw == 0) return;
    const Expected shares = with_sums(weights, divider(weights, size, factor), fractions);
    draw_sorted(shares, spacings, memory, ancestors + size - to_draw);
</%declare:kernel>
