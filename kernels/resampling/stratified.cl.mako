## Stratified resampling: one uniform point in each of `size` equal strata.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
${include("resampling/common")}
${include("resampling/positions")}
${include("resampling/strata")}

typedef struct {
    Row row;
    Quantiser quantiser;
    PositionScale fixed;
    local ulong *running;
    Strata strata;
} Stratified;

NOINLINE uint offspring_at(Stratified s, uint128 sum)
{
    return FIRST(strata_points_below(s.strata, position(s.fixed, sum)));
}

% if shortcuts:
${include("resampling/estimate")}

// Draws the words of the tile's strata once, and looks each particle's up. False if in doubt.
INLINE bool estimate_cumulative(Stratified s, Tile tile, uint length, local uint *cumulative)
{
    const uint t = tile.number;
    const uint128 base = tile.before;
    Estimate e = begin_estimate(s.quantiser, s.fixed.scale, s.strata.point, position(s.fixed, base),
                                tile.after.x - base.x);
    // The words start at a block, and stratum -1 reads the row's own block.
    const uint lead = e.whole % 4, count = lead + e.span;
    if (!e.usable || count + 4 * LANES > 2 * TILE) return false;
    fill_pairs(s.strata.draws, (e.whole + 4) / 4, (count + 1) / 2, s.running);
    local const uint *words = (local const uint *)s.running + lead;
    const uint up = 32 - e.point;
    vuint closest = 0;
    // An estimate may be a stratum short, which matters only if a point is close to its start.
    FOR_LANES(k, 0, count) closest = MAX(closest, ~load_words(s.running, k));
    FOR_LANES(i, 0, length)
        STORE(local, uint, cumulative + i, next_estimates(&e, s.quantiser, load_values(s.row, t * TILE + i)));
    FOR_LANES(i, 0, length) {
        const vuint x = LOAD(local, uint, cumulative + i), fraction = x << up;
        const vuint word = (vuint)(${", ".join(f"words[cumulative[i + {k}] >> e.point]" for k in range(lanes))});
        closest = MAX(closest, ~(word - fraction));
        STORE(local, uint, cumulative + i, e.whole + (x >> e.point) + (word < fraction ? (vuint)1 : (vuint)0));
    }
    return ~lane_most(closest) >> up > e.error;
}
% endif

INLINE uint fill_cumulative(Stratified s, Tile tile, local uint *cumulative)
{
    const uint t = tile.number;
    const uint length = tile_length(s.row.n, t * TILE);
% if shortcuts:
    if (estimate_cumulative(s, tile, length, cumulative)) return length;
% endif
    scan_weights(s.row, s.quantiser, t, s.running);
    const uint128 base = tile.before;
    FOR_LANES(i, 0, length) {
        const vlong x = positions(s.fixed, base, LOAD(local, ulong, s.running + i));
        STORE(local, uint, cumulative + i, TO(uint, strata_points_below(s.strata, x)));
    }
    BARRIER();
    return length;
}

${load_balancing_search("Stratified")}

${scan.exact_scan("weights")}

<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size]"
    local="ulong running[TILE], uint cumulative[TILE], uint marks[MARKS]">
    if (!worth_drawing(weights, size, ancestors)) return;
    const uint point = fraction_bits(size);
    const Stratified s = {
        weights, quantiser(row_maximum(weights)), position_scale(row_total(weights), (ulong)size << point), running,
        {point, one_draw(draws, 0) >> 32, draws},
    };
    load_balance_chunk(s, size, cumulative, marks, ancestors);
</%declare:kernel>
