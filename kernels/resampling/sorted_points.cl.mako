## Sorted uniform points in linear time, for merge.mako to merge with the particles.
##
## The spacings between `size` uniform points on a circle are exponential variates over their sum.
## The circle is cut at a uniform origin, so each point is exactly uniform however the spacings round.
## Spacings are integers, so their sums do not depend on the tiling. They are needed twice: a GPU
## draws them again, and a CPU stores them.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/positions")}
${include("resampling/spacing")}

## The sum of the spacings before each tile and, on the cpu layout, the spacings in whole vectors.
${declare.scratch(f"uint128 tile_sums[tiles(size) + 1], uint stored[{'(size + 15) // 16 * 16' if layout == 'cpu' else 0}]")}
${declare.struct("Spacings", scratch="tile_sums, stored")}
typedef struct {
    long span;  // the sum of the spacings, times 2^up
    uint up;
    uint tiles;  // one more than hold spacings: the tile that is cut comes first, and again last
    uint size;
    Draws draws;
    local ulong *words;
    WorkGroup group;
    Spacings spacings;
    long origin;     // in [1, span]
    uint cut, skip;  // the tile of the first point at or past the origin, and that point's number
} Points;

// 0 past the end of the tile.
INLINE vuint spacings_at(local const ulong *words, uint k, uint length)
{
    const vint spacing = exponential_spacing(load_words(words, k));
    return as_vuint(k + LANE_IDS < length ? spacing : (vint)0);
}

INLINE uint draw_spacings(Draws draws, uint size, uint v, local ulong *words)
{
    const uint length = tile_length(size, v * TILE);
    fill_pairs(draws, 1 + v * (TILE / 4), (length + 1) / 2, words);
    BARRIER();
    return length;
}

NOINLINE void sum_chunk_spacings(Row r, Draws draws, uint size, local ulong *words, Spacings g)
{
    if (!r.wanted) return;
    const uint tiles = tiles_in(size), end = split(tiles, r.chunk + 1, r.chunks);
    for (uint v = split(tiles, r.chunk, r.chunks); v < end; v++) {
        const uint length = draw_spacings(draws, size, v, words);
        vulong sum = 0;
        FOR_LANES(k, 0, length) {
            const vuint spacings = spacings_at(words, k, length);
% if layout == "cpu":
            STORE(global, uint, g.stored + v * TILE + k, spacings);
% endif
            sum += TO(ulong, spacings);
        }
        const ulong total = group_sum(r.group, lane_sum(sum));
        if (LOCAL_ID == 0) g.tile_sums[v] = to_uint128(total);
    }
}

INLINE PointTile point_tile(Points p, uint v)
{
    const bool wrapped = p.cut + v >= p.tiles - 1;
    const uint stored_tile = p.cut + v - (wrapped ? p.tiles - 1 : 0);
    const PointTile tile = {
        stored_tile, tile_length(p.size, stored_tile * TILE),
        (long)(p.spacings.tile_sums[stored_tile].x << p.up) - p.origin + (wrapped ? p.span : 0),
        (long)stored_tile * TILE + (wrapped ? p.size : 0) - p.skip,
    };
    return tile;
}

INLINE long last_point(Points p, uint v)
{
    const PointTile tile = point_tile(p, v);
    return tile.offset + ((p.spacings.tile_sums[tile.stored_tile + 1].x - p.spacings.tile_sums[tile.stored_tile].x) << p.up);
}

NOINLINE void fill_points(Points p, PointTile tile, local long *points)
{
    local ulong *running = (local ulong *)points;
% if layout == "cpu":
    global const uint *stored = p.spacings.stored + tile.stored_tile * TILE;
    FOR_LANES(k, 0, tile.length)
        STORE(local, ulong, running + k, TO(ulong, LOAD(global, uint, stored + k)) << p.up);
% else:
    draw_spacings(p.draws, p.size, tile.stored_tile, p.words);
    FOR_ITEMS(k, 0, tile.length) running[k] = (ulong)spacings_at(p.words, k, tile.length) << p.up;
% endif
    scan_tile(p.group, running, tile.length);
}
