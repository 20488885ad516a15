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
    Strata strata;
} Stratified;

NOINLINE uint offspring_at(Stratified s, uint128 sum)
{
    return FIRST(strata_points_below(s.strata, position(s.fixed, sum)));
}

% if shortcuts:
${include("resampling/estimate")}

// Estimates the tile's cumulative offspring. It draws the random words of the tile's strata once, and looks up
// the word for each particle. It returns false if rounding could have changed a count.
INLINE bool estimate_cumulative(Stratified s, Tile tile, uint length, local ulong *running, local uint *cumulative)
{
    const uint t = tile.number;
    const uint128 base = tile.before;
    Estimate e = begin_estimate(s.quantiser, s.fixed.scale, s.strata.point, position(s.fixed, base),
                                tile.after.x - base.x);
    // The words start at a block, and stratum -1 reads the row's own block.
    const uint lead = e.whole % 4, count = lead + e.span;
    if (!e.usable || count + 4 * LANES > 2 * TILE) return false;
    fill_pairs(s.strata.draws, (e.whole + 4) / 4, (count + 1) / 2, running);
    local const uint *words = (local const uint *)running + lead;
    const uint up = 32 - e.point;
    vuint closest = 0;
    // An estimate may be a stratum short, which matters only if a point is close to its start.
    FOR_LANES(k, 0, count) closest = MAX(closest, ~load_words(running, k));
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

% if layout == "gpu":
INLINE void terms_of(Stratified s, const bits *values, ulong *terms) { quantise_own(s.quantiser, values, terms); }

// Finds a work-item's cumulative offspring. The random words of the tile's strata are drawn once, if they fit.
INLINE void count_offspring(Stratified s, Tile tile, ulong *sums, uint *cumulative, local uint *words)
{
    const uint first = position(s.fixed, tile.before) >> s.strata.point >> 2;
    const uint blocks = (position(s.fixed, tile.after) >> s.strata.point >> 2) + 1 - first;
    const bool fit = blocks <= WINDOW / 4;
    ROLLED FOR_ITEMS(b, 0, fit ? blocks : 0) {
        const Words drawn = words_of(blocks_at(s.strata.draws, 1 + first + b));
        UNROLLED for (uint m = 0; m < 4; m++) words[4 * b + m] = drawn.w[m];
    }
    BARRIER();
    if (fit) {
        UNROLLED for (uint k = 0; k <= ITEMS; k++) {
            const long x = positions(s.fixed, tile.before, sums[k]);
            cumulative[k] = points_below_word(s.strata, x, words[(uint)(x >> s.strata.point) - 4 * first]);
        }
    } else {
        // Only constant subscripts keep an array in registers, so each iteration rotates it by one element.
        ROLLED for (uint turn = 0; turn <= ITEMS; turn++) {
            const uint count = strata_points_below(s.strata, positions(s.fixed, tile.before, sums[0]));
            FOR_OWN(k) sums[k] = sums[k + 1];
            sums[ITEMS] = count;
        }
        UNROLLED for (uint k = 0; k <= ITEMS; k++) cumulative[k] = sums[k];
    }
    BARRIER();
}
% else:
INLINE uint fill_cumulative(Stratified s, Tile tile, local ulong *running, local uint *cumulative)
{
    const uint t = tile.number;
    const uint length = tile_length(s.row.n, t * TILE);
% if shortcuts:
    if (estimate_cumulative(s, tile, length, running, cumulative)) return length;
% endif
    scan_weights(s.row, s.quantiser, t, running);
    FOR_LANES(i, 0, length) {
        const vlong x = positions(s.fixed, tile.before, LOAD(local, ulong, running + i));
        STORE(local, uint, cumulative + i, TO(uint, strata_points_below(s.strata, x)));
    }
    return length;
}
% endif

${load_balancing_search("Stratified", carried=False, counts=True)}

${scan.sum_tiles("weights")}
${declare.most_registers(72 if generator == "philox" else 80)}

${declare.record("Plan", "PositionScale fixed, ulong shared")}
<%def name="make_plan()">\
        plan->fixed = position_scale(total, (ulong)size << fraction_bits(size));
        plan->shared = one_draw(draws, 0) >> 32;\
</%def>
<% on_gpu = layout == "gpu" %>
% if not on_gpu:
${declare.scratch("Plan plan[1]")}
<%declare:kernel name="carry" per="row" takes="Row weights, Draws draws, uint size" scratch="plan">
    const uint128 total = carry_row(weights);
    if (plans_row(weights, size)) {
${make_plan()}
    }
</%declare:kernel>
% endif

<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size], TileMemory memory"
    scratch="${'' if on_gpu else 'plan'}" local="${'Plan plan[1]' if on_gpu else ''}">
    if (!worth_drawing(weights, size, ancestors)) return;
% if on_gpu:
    const uint128 total = cut_row(weights, size, memory);
    if (LOCAL_ID == GROUP_SIZE - 1) {
${make_plan()}
    }
    BARRIER();
% endif
    const Stratified s = {weights, quantiser(row_maximum(weights)), plan->fixed, {fraction_bits(size), plan->shared, draws}};
    load_balance_chunk(s, size, memory, ancestors);
</%declare:kernel>
