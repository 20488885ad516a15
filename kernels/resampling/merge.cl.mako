## Finds the owners of sorted points, by merging tiles of points with tiles of particles.
## Neither sequence is ever stored in global memory.
##
## The includer defines the type Points, with the fields `span` and `tiles`, and three functions:
##   long last_point(Points, uint v)    at least every point of tile v, and at most any later one
##   PointTile point_tile(Points, uint v)
##   void fill_points(Points, PointTile, local long *points)    sorted to the end of the vector
## It also defines the type Shares, with the field `row`, whose sums are those of the shares, and
##   uint scan_shares(Shares, uint t, local ulong *running)    as scan_weights does for weights
## Points outside [0, span) are passed over.
##
## Parameters: layout, lanes, tile.
<%namespace import="*" file="/runtime/defs.mako"/>
${upper_bound("count_up_to", "local", "long")}

% if layout == "cpu":
<% block = max(lanes // 2, 2) %>\
#define BLOCK ${block}
#define OWNERS (TILE + LANES)
typedef long${block if block > 1 else ""} block;

// Compares a block of points with a block of positions, all pairs at once, and moves on in the one
// that ends first. No branch depends on the data.
FN void match_tile(local long *keys, uint length, uint first, local const long *points,
                   PointTile tile, uint begin, uint end, local long *owners, global uint *out)
{
    size_t j = begin / BLOCK * BLOCK;
    size_t i = count_up_to(keys, 0, length, points[j] + tile.offset) / BLOCK * BLOCK;
    FOR_LANES(k, 0, BLOCK) STORE(local, long, keys + length + k, (vlong)LONG_MAX);
    block found = i;
    while (j < end) {
        const block here = (block)(${", ".join(f"points[j + {k}]" for k in range(block))}) + tile.offset;
        block even = found, odd = 0;
        _Pragma("unroll") for (uint k = 0; k < BLOCK; k += 2) {
            even = keys[i + k] <= here ? even + 1 : even;
            odd = keys[i + k + 1] <= here ? odd + 1 : odd;
        }
        found = even + odd;
% for k in range(block):
        owners[j + ${k}] = found.s${k};
% endfor
        const long done = -(long)(points[j + BLOCK - 1] + tile.offset < keys[i + BLOCK - 1]);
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

FN void match_tile(local long *keys, uint length, uint first, local const long *points,
                   PointTile tile, uint begin, uint end, local long *owners, global uint *out)
{
    FOR_ITEMS(j, begin, end)
        out[tile.first + j] = first + count_up_to(keys, 0, length - 1, points[j] + tile.offset);
}
% endif

// The merge moves on by one tile, of either kind, at each step. Parts take equal runs of steps.
// `filled` is the source of the tile that `points` holds already, if any.
FN void merge_part(Shares shares, Points p, uint filled, local long *keys, local long *points,
                   local long *owners, global uint *out)
{
    const Row r = shares.row;
    const Ruler m = ruler(row_total(r), p.span);
    const uint tiles = tiles_in(r.n), steps = tiles + p.tiles - 1;
    const uint start = share(steps, r.part, r.parts), stop = share(steps, r.part + 1, r.parts);

    uint v = start > tiles ? start - tiles : 0;
    for (uint high = MIN(start, p.tiles); v < high;) {
        const uint middle = (v + high) / 2;
        if (last_point(p, middle) < position(m, r.sums[start - middle])) v = middle + 1;
        else high = middle;
    }

    uint length = 0, loaded = UINT_MAX;
    for (uint t = start - v; t + v < stop && t < tiles && v < p.tiles;) {
        const wide base = r.sums[t];
        const long low = position(m, base), high = position(m, r.sums[t + 1]);
        const PointTile tile = point_tile(p, v);
        if (filled != tile.source) fill_points(p, tile, points);
        filled = tile.source;
        const uint begin = count_up_to(points, 0, tile.length, low - tile.offset - 1);
        const uint end = count_up_to(points, begin, tile.length, high - tile.offset - 1);
        if (begin < end && loaded != t) {
            local ulong *running = (local ulong *)keys;
            length = scan_shares(shares, loaded = t, running);
            FOR_LANES(i, 0, length)
                STORE(local, long, keys + i, positions(m, base, LOAD(local, ulong, running + i)));
        }
        SYNC();
        if (begin < end) match_tile(keys, length, t * TILE, points, tile, begin, end, owners, out);
        SYNC();  // the points have been read
        if (last_point(p, v) < high) v++;
        else t++;
    }
}

#define DECLARE_MERGE() \
    local long keys[TILE + LANES], points[TILE + LANES], owners[OWNERS]; \
    local ulong words[TILE / 2]
