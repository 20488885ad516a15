## Systematic resampling: `size` evenly spaced points with one random offset.
##
## After the exact scan, each work-group works out the cumulative offspring of a tile of particles
## by the rule of grid.cl.mako. The load-balancing search turns those into ancestors.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
${include("resampling/common")}
${include("resampling/grid")}

typedef struct {
    Row row;
    Quantiser quantiser;
    local const PointGrid *grid;
} Systematic;

NOINLINE uint offspring_at(Systematic s, uint128 sum) { return grid_points_below(*s.grid, sum); }

% if shortcuts:
${include("resampling/estimate")}

// Estimates the tile's cumulative offspring in 32 bits, which is fast on SIMD units.
// It returns false if rounding could have changed a count.
INLINE bool estimate_cumulative(Systematic s, Tile tile, uint length, local uint *cumulative)
{
    const ulong origin = scaled(s.grid->scale, tile.before) + s.grid->u, tile_sum = tile.after.x - tile.before.x;
    Estimate e = begin_estimate(s.quantiser, s.grid->scale, s.grid->point, origin, tile_sum);
    if (!e.usable) return false;
    const uint fraction_mask = (1u << e.point) - 1;
    vuint largest_fraction = 0;
    FOR_LANES(i, 0, length) {
        const vuint x = next_estimates(&e, s.quantiser, load_values(s.row, tile.number * TILE + i));
        largest_fraction = MAX(largest_fraction, x & fraction_mask);
        STORE(local, uint, cumulative + i, e.whole + (x >> e.point));
    }
    return lane_most(largest_fraction) + e.error <= fraction_mask;
}
% endif

% if layout == "gpu":
INLINE void terms_of(Systematic s, const bits *values, ulong *terms) { quantise_own(s.quantiser, values, terms); }

// Within a tile, one 32-bit product gives each particle's position on the grid, with `point` fractional bits.
// The two factors and the product lose less than 3 of its units, and the origin less than 4. The exact
// rule runs only if a point lies within that, about once in 2^17 offspring.
INLINE void count_offspring(Systematic s, Tile tile, const ulong *sums, uint *cumulative, local uint *spare)
{
    const Scale scale = s.grid->scale;
    const ulong origin = scaled(scale, tile.before) + s.grid->u;
    const int room = s.grid->point + scale.down - scale.up, excess = 64 - (int)clz((tile.after.x - tile.before.x) >> 32);
    const int dropped = MAX(excess, room - 30), point = MAX(room - dropped, 0);
    const uint mask = (1u << point) - 1, factor = scale.factor >> 32, whole = origin >> s.grid->point;
    const uint start = origin >> (s.grid->point - point) & mask;
    UNROLLED for (uint k = 0; k <= ITEMS; k++) {
        const uint x = start + (uint)((ulong)(uint)(sums[k] >> dropped) * factor >> 32);
        cumulative[k] = whole + (x >> point);
        if (__builtin_expect((~x & mask) < 7, 0)) cumulative[k] = offspring_at(s, add128(tile.before, to_uint128(sums[k])));
    }
}
% else:
// Within a tile, one 32-bit product gives each particle's position on the grid, short by less than
// `error`. The exact rule runs only if a point lies within that, about once in 2^20 offspring.
INLINE uint fill_cumulative(Systematic s, Tile tile, local ulong *running, local uint *cumulative)
{
    const uint length = tile_length(s.row.n, tile.number * TILE);
% if shortcuts:
    if (estimate_cumulative(s, tile, length, cumulative)) return length;
% endif
    scan_weights(s.row, s.quantiser, tile.number, running);
    const Scale scale = s.grid->scale;
    const ulong origin = scaled(scale, tile.before) + s.grid->u, factor = scale.factor >> 32;
    const uint dropped = 64 - (uint)clz((tile.after.x - tile.before.x) >> 32);  // so that the sums fit 32 bits
    const uint shift = 32 + scale.down - scale.up - dropped;
    const ulong error = (1UL << 33 >> shift) + 8;  // of the two factors, and then of `origin`
    vulong doubt = 0;
    FOR_LANES(i, 0, length) {
        const vulong sums = LOAD(local, ulong, running + i) >> dropped & 0xffffffffUL;
        const vulong position = origin + (sums * factor >> shift);
        doubt |= position ^ (position + error);
        STORE(local, uint, cumulative + i, TO(uint, position >> s.grid->point));
    }
    if (lane_or(doubt) >> s.grid->point)
        FOR_ITEMS(i, 0, length) cumulative[i] = offspring_at(s, add128(tile.before, to_uint128(running[i])));
    return length;
}
% endif

${load_balancing_search("Systematic", carried=False, counts=True)}

${scan.maximum_and_sums("weights")}
${declare.most_registers(72)}

% if layout == "gpu":
<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size], TileMemory memory"
    local="PointGrid grid[1]">
    if (!worth_drawing(weights, size, ancestors)) return;
    const uint128 total = cut_row(weights, size, memory);
    if (LOCAL_ID == GROUP_SIZE - 1) *grid = make_grid(total, size, one_draw(draws, 0));
    BARRIER();
    const Systematic s = {weights, quantiser(row_maximum(weights)), grid};
    load_balance_chunk(s, size, memory, ancestors);
</%declare:kernel>
% else:
${declare.scratch("PointGrid grid[1]")}
<%declare:kernel name="carry" per="row" takes="Row weights, Draws draws, uint size" scratch="grid">
    const uint128 total = carry_row(weights);
    if (plans_row(weights, size)) *grid = make_grid(total, size, one_draw(draws, 0));
</%declare:kernel>

<%declare:kernel name="emit" takes="Row weights, uint size, uint ancestors[size], TileMemory memory"
    scratch="grid" local="PointGrid local_grid[1]">
    if (!worth_drawing(weights, size, ancestors)) return;
    *local_grid = *grid;
    const Systematic s = {weights, quantiser(row_maximum(weights)), local_grid};
    load_balance_chunk(s, size, memory, ancestors);
</%declare:kernel>
% endif
