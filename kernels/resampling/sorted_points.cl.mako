## Sorted uniform points in linear time, for merge.mako to merge with the particles.
##
## The spacings between `size` uniform points on a circle are exponential variates over their sum.
## The circle is cut at a uniform origin, so each point is exactly uniform however the spacings round.
## Spacings are integers, so their sums do not depend on the tiling. They are needed twice, and
## storing them is cheaper than drawing them again.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/positions")}
${include("resampling/spacing")}
${include("primitives/search", space="local", type="long")}

// `span` is the sum of the `size` spacings, times 2^up, and `origin` is in [1, span]. The first point
// at or past the origin is number `skip`, in tile `cut`. That tile comes first and again last, so
// `tiles` is one more than the number of tiles of spacings. `fixed` scales the particles to the span.
${declare.record("Circle", "PositionScale fixed, long span, long origin, uint up, uint size, uint tiles, uint cut, uint skip")}

## The sum of the spacings before each tile and the spacings in whole vectors.
${declare.scratch("uint128 tile_sums[tiles(size) + 1], Circle circle[1], uint stored[(size + 15) // 16 * 16]")}
${declare.struct("Spacings", scratch="tile_sums, circle, stored")}

// Draws and stores the spacings of tile v, and returns the work-item's share of their sum.
// Spacing k is from word k % 4 of random block 1 + k / 4.
% if layout == "cpu":
INLINE ulong draw_spacings(Draws draws, uint v, uint length, Spacings g, local ulong *words)
{
    fill_pairs(draws, 1 + v * (TILE / 4), (length + 1) / 2, words);
    vulong sum = 0;
    FOR_LANES(k, 0, length) {
        const vuint spacings = as_vuint(k + LANE_IDS < length ? exponential_spacing(load_words(words, k)) : (vint)0);
        STORE(global, uint, g.stored + v * TILE + k, spacings);
        sum += TO(ulong, spacings);
    }
    return lane_sum(sum);
}
% else:
INLINE ulong draw_spacings(Draws draws, uint v, uint length, Spacings g, local ulong *unused)
{
    ulong sum = 0;
    ROLLED FOR_ITEMS(b, 0, (length + 3) / 4) {
        const Words words = words_of(blocks_at(draws, 1 + v * (TILE / 4) + b));
        uint x[4];
        UNROLLED for (uint m = 0; m < 4; m++) sum += x[m] = exponential_spacing(words.w[m]) & -(4 * b + m < length);
        ((global uint4 *)g.stored)[v * (TILE / 4) + b] = (uint4)(x[0], x[1], x[2], x[3]);
    }
    return sum;
}
% endif

// Draws and stores the spacings of this work-group's tiles, and each tile's sum. `spare` is room for a tile of points.
NOINLINE void sum_chunk_spacings(Row r, Draws draws, uint size, Spacings g, local long *spare)
{
    if (!r.wanted) return;
    FOR_OUTPUT_TILES(first, r, size) {
        const ulong own = draw_spacings(draws, first / TILE, tile_length(size, first), g, (local ulong *)spare);
        const ulong total = group_sum(r.group, own);
        if (LOCAL_ID == 0) g.tile_sums[first / TILE] = to_uint128(total);
    }
}

INLINE PointTile point_tile(Circle c, Spacings g, uint v)
{
    const bool wrapped = c.cut + v >= c.tiles - 1;
    const uint stored_tile = c.cut + v - (wrapped ? c.tiles - 1 : 0);
    const PointTile tile = {
        stored_tile, tile_length(c.size, stored_tile * TILE),
        (long)(g.tile_sums[stored_tile].x << c.up) - c.origin + (wrapped ? c.span : 0),
        (long)stored_tile * TILE + (wrapped ? c.size : 0) - c.skip,
    };
    return tile;
}

INLINE long last_point(Circle c, Spacings g, uint v)
{
    const PointTile tile = point_tile(c, g, v);
    return tile.offset + ((g.tile_sums[tile.stored_tile + 1].x - g.tile_sums[tile.stored_tile].x) << c.up);
}

NOINLINE void fill_points(WorkGroup group, Spacings g, uint up, PointTile tile, local long *points)
{
    local ulong *running = (local ulong *)points;
% if layout == "cpu":
    global const uint *stored = g.stored + tile.stored_tile * TILE;
    SumsScan scan = lane_scan_sums_from(0);
    FOR_LANES(k, 0, tile.length)
        STORE(local, ulong, running + k, lane_scan_sums(&scan, TO(ulong, LOAD(global, uint, stored + k)) << up));
% else:
    global const uint *stored = g.stored + tile.stored_tile * TILE;
    uint x[ITEMS];
    FOR_OWN(k) x[k] = stored[MIN(LOCAL_ID + k * GROUP_SIZE, tile.length - 1)];
    FOR_OWN(k) ((local uint *)running)[LOCAL_ID + k * GROUP_SIZE] = x[k];
    BARRIER();
    ulong sums[ITEMS + 1];
    FOR_OWN(k) sums[k + 1] = ((local uint *)running)[LOCAL_ID * ITEMS + k];
    scan_neighbours(group, sums);
    FOR_OWN(k) running[LOCAL_ID * ITEMS + k] = sums[k + 1] << up;
    BARRIER();
% endif
}

// Carries the sums of size > 0 spacings, and cuts their circle, for particles whose shares sum to `total`.
// One work-group does that for the row.
NOINLINE void cut_circle(WorkGroup group, Draws draws, uint size, uint128 total, Spacings g, local long *points)
{
    const uint tiles = tiles_in(size);
    const ulong sum = carry_tiles(group, g.tile_sums, tiles).x;
    GLOBAL_BARRIER();
    const uint up = fraction_bits(sum);
    Circle c = {{{0, 0, 0}, 0}, sum << up, mul_hi(one_draw(draws, 0), sum << up) + 1, up, size, tiles + 1, 0, 0};
    ulong passed = 0;
    FOR_ITEMS(v, 1, tiles) passed += g.tile_sums[v].x << up < c.origin;
    c.cut = group_sum(group, passed);
    const PointTile tile = point_tile(c, g, 0);
    fill_points(group, g, up, tile, points);
    if (LOCAL_ID == 0) {
        c.skip = c.cut * TILE + upper_bound_local_long(points, 0, tile.length, -1 - tile.offset);
        c.fixed = position_scale(total, c.span);
        *g.circle = c;
    }
}
