## Sorted uniform points in linear time, as the Points of merge.cl.mako.
##
## The gaps between `size` uniform points on a circle are exponential variates over their sum.
## The circle is cut at a uniform origin, so each point is exactly uniform however the gaps round.
## Gaps are integers, so their sums do not depend on the tiling. They are needed twice: a GPU
## draws them again, and a CPU stores them.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="gap.cl.mako"/>

typedef struct {
    global wide *sums;   // of the gaps before each tile
    global uint *gaps;   // on the cpu layout, in whole vectors
} Gaps;

#define DECLARE_GAPS(name) \
    const Gaps name = {gap_sums + row * (tiles_in(size) + 1), stored_gaps + row * ${"((size + 15) / 16 * 16)" if layout == "cpu" else 0}}

typedef struct {
    long span;  // the sum of the gaps, times 2^up
    uint up;
    uint tiles;  // one more than hold gaps: the tile that is cut comes first, and again last
    uint size;
    Draws draws;
    local ulong *words;
    Team team;
    Gaps gaps;
    long origin;     // in [1, span]
    uint cut, skip;  // the tile of the first point at or past the origin, and that point's number
} Points;

// 0 past the end of the tile.
FN vuint gaps_at(local const ulong *words, uint k, uint length)
{
    const vint gap = exponential_gap(load_words(words, k));
    return as_vuint(k + LANE_IDS < length ? gap : (vint)0);
}

FN uint draw_gaps(Draws draws, uint size, uint v, local ulong *words)
{
    const uint length = tile_length(size, v * TILE);
    fill_pairs(draws, 1 + v * (TILE / 4), (length + 1) / 2, words);
    SYNC();
    return length;
}

APART void sum_part_gaps(Row r, Draws draws, uint size, local ulong *words, Gaps g)
{
    if (!r.wanted) return;
    const uint tiles = tiles_in(size), end = share(tiles, r.part + 1, r.parts);
    for (uint v = share(tiles, r.part, r.parts); v < end; v++) {
        const uint length = draw_gaps(draws, size, v, words);
        vulong sum = 0;
        FOR_LANES(k, 0, length) {
            const vuint gaps = gaps_at(words, k, length);
% if layout == "cpu":
            STORE(global, uint, g.gaps + v * TILE + k, gaps);
% endif
            sum += TO(ulong, gaps);
        }
        const ulong total = team_sum(r.team, lane_sum(sum));
        if (ITEM == 0) g.sums[v] = widen(total);
    }
}

FN PointTile point_tile(Points p, uint v)
{
    const bool wrapped = p.cut + v >= p.tiles - 1;
    const uint source = p.cut + v - (wrapped ? p.tiles - 1 : 0);
    const PointTile tile = {
        source, tile_length(p.size, source * TILE),
        (long)(p.gaps.sums[source].x << p.up) - p.origin + (wrapped ? p.span : 0),
        (long)source * TILE + (wrapped ? p.size : 0) - p.skip,
    };
    return tile;
}

FN long last_point(Points p, uint v)
{
    const PointTile tile = point_tile(p, v);
    return tile.offset + ((p.gaps.sums[tile.source + 1].x - p.gaps.sums[tile.source].x) << p.up);
}

APART void fill_points(Points p, PointTile tile, local long *points)
{
    local ulong *running = (local ulong *)points;
% if layout == "cpu":
    global const uint *stored = p.gaps.gaps + tile.source * TILE;
    FOR_LANES(k, 0, tile.length)
        STORE(local, ulong, running + k, TO(ulong, LOAD(global, uint, stored + k)) << p.up);
% else:
    draw_gaps(p.draws, p.size, tile.source, p.words);
    FOR_ITEMS(k, 0, tile.length) running[k] = (ulong)gaps_at(p.words, k, tile.length) << p.up;
% endif
    scan_tile(p.team, running, tile.length);
}

<%include file="merge.cl.mako"/>

// Draws size > 0 sorted ancestors, given the carried sums of the gaps.
APART void merge_spacings(Shares shares, Draws draws, uint size, Gaps g, local long *keys, local long *points,
                          local long *owners, local ulong *words, global uint *out)
{
    const uint tiles = tiles_in(size), up = fraction_bits(g.sums[tiles].x);
    const ulong span = g.sums[tiles].x << up;
    Points p = {
        span, up, tiles + 1, size, draws, words, shares.row.team, g, mul_hi(one_draw(draws, 0), span) + 1, 0, 0,
    };
    for (uint high = tiles - 1; p.cut < high;) {
        const uint middle = (p.cut + high) / 2;
        if (g.sums[middle + 1].x << up < p.origin) p.cut = middle + 1;
        else high = middle;
    }
    const PointTile tile = point_tile(p, 0);
    fill_points(p, tile, points);
    p.skip = p.cut * TILE + count_up_to(points, 0, tile.length, -1 - tile.offset);
    SYNC();
    merge_part(shares, p, p.cut, keys, points, owners, out);
}
