## Finds the owners of sorted points, by merging tiles of points with tiles of particles.
<%namespace name="declare" file="/runtime/declare.mako"/>

## Defines `draw_sorted` for a struct `type` that has a Row in its field `row`. The sums of that row
## are those of the particles' shares, and it calls:
##
##   uint scan_shares(type, uint tile, local ulong *running)
##       on the cpu layout: does for the shares what `scan_weights` does for weights
##   void shares_of(type, const bits *values, ulong *shares)
##       on the gpu layout: those of a work-item's ITEMS particles
<%def name="merge_with_points(type)">
${include("resampling/sorted_points")}

% if layout == "cpu":
<% block = max(lanes // 2, 2) %>\
#define BLOCK ${block}
#define OWNERS (TILE + LANES)
#define STEPS_AHEAD 1
typedef long${block if block > 1 else ""} block;

// Writes the ancestors of points `begin` to `end`, which this tile of particles owns.
// It compares BLOCK points with BLOCK positions, all pairs at once, and advances in the sequence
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
#define OWNERS 1
#define STEPS_AHEAD 16  // that are planned together, each by a work-item

% endif

// The merge moves on by one tile, of either kind, at each step. A step meets tile t of the particles,
// whose positions are from `low` to `high`, with tile v of the points.
typedef struct {
    uint128 base;  // the sum before tile t
    long low, high;
    PointTile points;
    uint t, v;
} MergeStep;

// Finds step number s by bisection, given that its v is in [v, most]. Past the end of either sequence it is empty.
INLINE void plan_step(Row r, Circle c, Spacings g, uint s, uint v, uint most, local MergeStep *step)
{
    const uint tiles = tiles_in(r.n);
    v = MAX(v, s - MIN(s, tiles));
    for (most = MIN(most, c.tiles); v < most;) {
        const uint middle = (v + most) / 2;
        if (last_point(c, g, middle) < position(c.fixed, r.sums[s - middle])) v = middle + 1;
        else most = middle;
    }
    step->t = s - v, step->v = v, step->low = step->high = 0;
    if (s - v >= tiles || v >= c.tiles) return;
    step->low = position(c.fixed, step->base = r.sums[s - v]);
    step->high = position(c.fixed, r.sums[s - v + 1]);
    step->points = point_tile(c, g, v);
}

${declare.struct("MergeMemory", local="""
    ulong running[TILE + LANES], long points[TILE + LANES], long owners[OWNERS], MergeStep steps_ahead[STEPS_AHEAD],
    Circle local_circle[1]""")}
// Draws the ancestors for the points of a circle that has been cut. Chunks take equal runs of steps.
NOINLINE void draw_sorted(${type} shares, Spacings g, MergeMemory memory, global uint *out)
{
    const Row r = shares.row;
    GROUP_COPY(memory.local_circle, g.circle);
    local const Circle *c = memory.local_circle;
    local long *boundaries = (local long *)memory.running;
    const uint steps = tiles_in(r.n) + c->tiles - 1;
    const uint start = split(steps, r.chunk, r.chunks), stop = split(steps, r.chunk + 1, r.chunks);
    uint v = 0, length = 0, loaded = UINT_MAX, filled = UINT_MAX;  // the tiles that are in local memory
    for (uint s = start; s < stop; s++) {
        const uint k = (s - start) % STEPS_AHEAD;
        if (k == 0) {
            BARRIER();  // the last steps have been read
            FOR_ITEMS(m, 0, MIN(stop - s, (uint)STEPS_AHEAD))
                plan_step(r, *c, g, s + m, v, s == start ? s + m : v + m + 1, memory.steps_ahead + m);
            BARRIER();
        }
        local const MergeStep *step = memory.steps_ahead + k;
        v = step->v;
        if (step->low == step->high) continue;
        if (filled != step->points.stored_tile) fill_points(r.group, g, c->up, step->points, memory.points);
        filled = step->points.stored_tile;
        const long offset = step->points.offset;
% if layout == "cpu":
        const uint begin = upper_bound_local_long(memory.points, 0, step->points.length, step->low - offset - 1);
        const uint end = upper_bound_local_long(memory.points, begin, step->points.length, step->high - offset - 1);
        if (begin == end) continue;
        if (loaded != step->t) {
            length = scan_shares(shares, loaded = step->t, memory.running);
            const PositionScale fixed = c->fixed;
            const uint128 base = step->base;
            FOR_LANES(i, 0, length)
                STORE(local, long, boundaries + i, positions(fixed, base, LOAD(local, ulong, memory.running + i)));
        }
        match_tile(boundaries, length, step->t * TILE, memory.points, step->points, begin, end, memory.owners, out);
% else:
        if (loaded != step->t) {
            bits values[ITEMS];
            ulong sums[ITEMS + 1];
            load_neighbours(r, (loaded = step->t) * TILE, (local bits *)boundaries, values);
            shares_of(shares, values, sums + 1);
            scan_neighbours(r.group, sums);
            const PositionScale fixed = c->fixed;
            const uint128 base = step->base;
            FOR_OWN(i) boundaries[LOCAL_ID * ITEMS + i] = positions(fixed, base, sums[i + 1]);
            BARRIER();
        }
        // The points of this tile of particles are consecutive, so most warps skip the search whole or not at all.
        const long low = step->low, high = step->high;
        const uint first = step->points.first, count = step->points.length, particle = step->t * TILE;
        ROLLED FOR_ITEMS(j, 0, count) {
            const long point = memory.points[j] + offset;
            if (low <= point && point < high) {
                local const long *found = boundaries;
                UNROLLED for (uint left = TILE; left > 1; left -= left / 2) found += found[left / 2 - 1] <= point ? left / 2 : 0;
                out[first + j] = particle + (uint)(found - boundaries);
            }
        }
% endif
        BARRIER();  // the points have been read
    }
}
</%def>
