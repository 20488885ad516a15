## Finds the owners of sorted points, by merging tiles of points with tiles of particles.
## Neither sequence is ever stored in global memory.
<%namespace name="declare" file="/runtime/declare.mako"/>

## Defines `draw_sorted` for a struct `type` that has a Row in its field `row`. The sums of that row
## are those of the particles' shares, and it calls:
##
##   uint scan_shares(type, uint tile, local ulong *running)
##       does for the shares what `scan_weights` does for weights
<%def name="merge_with_points(type)">
${include("resampling/sorted_points")}
${include("primitives/search", space="local", type="long")}

% if layout == "cpu":
<% block = max(lanes // 2, 2) %>\
#define BLOCK ${block}
#define OWNERS (TILE + LANES)
typedef long${block if block > 1 else ""} block;

// Compares a block of points with a block of positions, all pairs at once, and moves on in the one
// that ends first. No branch depends on the data.
INLINE void match_tile(local long *boundaries, uint length, uint first, local const long *points,
                   PointTile tile, uint begin, uint end, local long *owners, global uint *out)
{
    size_t j = begin / BLOCK * BLOCK;
    size_t i = upper_bound_local_long(boundaries, 0, length, points[j] + tile.offset) / BLOCK * BLOCK;
    FOR_LANES(k, 0, BLOCK) STORE(local, long, boundaries + length + k, (vlong)LONG_MAX);
    block found = i;
    while (j < end) {
        const block here = (block)(${", ".join(f"points[j + {k}]" for k in range(block))}) + tile.offset;
        block even = found, odd = 0;
        _Pragma("unroll") for (uint k = 0; k < BLOCK; k += 2) {
            even = boundaries[i + k] <= here ? even + 1 : even;
            odd = boundaries[i + k + 1] <= here ? odd + 1 : odd;
        }
        found = even + odd;
% for k in range(block):
        owners[j + ${k}] = found.s${k};
% endfor
        const long done = -(long)(points[j + BLOCK - 1] + tile.offset < boundaries[i + BLOCK - 1]);
        j += done & BLOCK;
        i += ~done & BLOCK;
        found = (found & ~done) | (long)(i & done);
    }
    FOR_LANES(k, begin, end)
        store_uint(out + (uint)(tile.first + k), end - k, first + TO(uint, LOAD(local, long, owners + k)));
}
% else:
#define BLOCK 0
#define OWNERS 1

INLINE void match_tile(local long *boundaries, uint length, uint first, local const long *points,
                   PointTile tile, uint begin, uint end, local long *owners, global uint *out)
{
    FOR_ITEMS(j, begin, end)
        out[tile.first + j] = first + upper_bound_local_long(boundaries, 0, length - 1, points[j] + tile.offset);
}
% endif

// The merge moves on by one tile, of either kind, at each step. Chunks take equal runs of steps.
// `filled` is the stored tile that `points` holds already, if any.
INLINE void merge_chunk(${type} shares, Points p, uint filled, local long *boundaries, local long *points,
                   local long *owners, global uint *out)
{
    const Row r = shares.row;
    const PositionScale m = position_scale(row_total(r), p.span);
    const uint tiles = tiles_in(r.n), steps = tiles + p.tiles - 1;
    const uint start = split(steps, r.chunk, r.chunks), stop = split(steps, r.chunk + 1, r.chunks);

    uint v = start > tiles ? start - tiles : 0;
    for (uint high = MIN(start, p.tiles); v < high;) {
        const uint middle = (v + high) / 2;
        if (last_point(p, middle) < position(m, r.sums[start - middle])) v = middle + 1;
        else high = middle;
    }

    uint length = 0, loaded = UINT_MAX;
    for (uint t = start - v; t + v < stop && t < tiles && v < p.tiles;) {
        const uint128 base = r.sums[t];
        const long low = position(m, base), high = position(m, r.sums[t + 1]);
        const PointTile tile = point_tile(p, v);
        if (filled != tile.stored_tile) fill_points(p, tile, points);
        filled = tile.stored_tile;
        const uint begin = upper_bound_local_long(points, 0, tile.length, low - tile.offset - 1);
        const uint end = upper_bound_local_long(points, begin, tile.length, high - tile.offset - 1);
        if (begin < end && loaded != t) {
            local ulong *running = (local ulong *)boundaries;
            length = scan_shares(shares, loaded = t, running);
            FOR_LANES(i, 0, length)
                STORE(local, long, boundaries + i, positions(m, base, LOAD(local, ulong, running + i)));
        }
        BARRIER();
        if (begin < end) match_tile(boundaries, length, t * TILE, points, tile, begin, end, owners, out);
        BARRIER();  // the points have been read
        if (last_point(p, v) < high) v++;
        else t++;
    }
}

${declare.struct("MergeMemory", local="long boundaries[TILE + LANES], long points[TILE + LANES], long owners[OWNERS], ulong words[TILE / 2]")}
// Draws size > 0 sorted ancestors, given the carried sums of the spacings.
NOINLINE void draw_sorted(${type} shares, Draws draws, uint size, Spacings g, MergeMemory memory, global uint *out)
{
    const uint tiles = tiles_in(size), up = fraction_bits(g.tile_sums[tiles].x);
    const ulong span = g.tile_sums[tiles].x << up;
    Points p = {
        span, up, tiles + 1, size, draws, memory.words, shares.row.group, g, mul_hi(one_draw(draws, 0), span) + 1, 0, 0,
    };
    for (uint high = tiles - 1; p.cut < high;) {
        const uint middle = (p.cut + high) / 2;
        if (g.tile_sums[middle + 1].x << up < p.origin) p.cut = middle + 1;
        else high = middle;
    }
    const PointTile tile = point_tile(p, 0);
    fill_points(p, tile, memory.points);
    p.skip = p.cut * TILE + upper_bound_local_long(memory.points, 0, tile.length, -1 - tile.offset);
    BARRIER();
    merge_chunk(shares, p, p.cut, memory.boundaries, memory.points, memory.owners, out);
}
</%def>
