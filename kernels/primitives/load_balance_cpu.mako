## The load-balancing search of load_balance.mako, on the cpu layout. It calls:
##
##   uint fill_cumulative(type, Tile, local ulong *running, local uint *cumulative)
##       writes the cumulative offspring of the tile's particles, and returns how many there are.
##       It may use `running` for a tile of running sums
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_scan" file="/runtime/defs.mako"/>

<%def name="search(type)">
${include("runtime/edges", type="uint")}
${include("primitives/search", space="local", type="uint")}

#define WINDOW (2 * TILE)  // the outputs that are made at a time
${declare.struct("TileMemory", local="ulong running[TILE + LANES], uint cumulative[TILE], uint marks[WINDOW + 2 * LANES]")}

${lane_scan("spread_marks", "MarksSpread", "uint", "MAX({0}, {1})", given=4)}

// The running maximum of the marks. Loads are cheaper than shuffles, so they make the windows of four.
INLINE vuint next_ancestors(MarksSpread *scan, local const uint *marks)
{
    const vuint a = LOAD(local, uint, marks), b = LOAD(local, uint, marks - 1), c = LOAD(local, uint, marks - 2), d = LOAD(local, uint, marks - 3);
    const vuint near = MAX(a, b), far = MAX(c, d);
    return spread_marks(scan, MAX(near, far));
}

// Each particle marks the output where the next one begins, later marks overwrite earlier ones,
// and a running maximum spreads them. No branch depends on a count. Marks only grow, so those
// that earlier windows left in `marks` do no harm. Its first LANES stay 0.
// Vector stores may overwrite outputs from `end` up to `limit`, which the caller writes later.
INLINE void load_balance_tile(TileMemory memory, uint length, uint first, uint begin, uint end, uint limit, global uint *out)
{
    local uint *cumulative = memory.cumulative, *marks = memory.marks + LANES;
    uint i = cumulative[0] >= begin ? 0 : upper_bound_local_uint(cumulative, 0, length, begin);
    for (uint j = begin; j < end; j += WINDOW) {
        const uint width = MIN(end - j, (uint)WINDOW);
        const uint stop =
            cumulative[length - 1] <= j + width ? length : upper_bound_local_uint(cumulative, i, length, j + width);
        MarksSpread scan = spread_marks_from(first + i);
        local uint *by_output = marks - j;
        local const uint *begins = cumulative - first - 1;
        _Pragma("unroll 8") for (size_t k = (size_t)first + i + 1; k <= (size_t)first + stop; k++) by_output[begins[k]] = k;
        i = stop;
        ROLLED for (size_t k = 0; k < width; k += LANES) {
            FETCH_AHEAD(out + j + k);
            store_uint(out + j + k, limit - j - k, next_ancestors(&scan, marks + k));
        }
    }
}

// A chunk after the first begins at this (tile, output).
NOINLINE uint2 chunk_start(${type} c, uint tiles, uint size, uint chunk, uint chunks)
{
    const long way = split((ulong)tiles * TILE + size, chunk, chunks);
    uint low = 0, high = tiles, before = 0, after = size;
    while (high - low > 1) {
        const uint t = (low + high) / 2, offspring = offspring_at(c, c.row.sums[t]);
        if ((long)t * TILE + offspring <= way) low = t, before = offspring;
        else high = t, after = offspring;
    }
    return (uint2)(low, CLAMP(way - (long)high * TILE, (long)before, (long)after));
}

INLINE void load_balance_chunk(${type} c, uint size, TileMemory memory, global uint *out)
{
    const Row r = c.row;
    const uint tiles = tiles_in(r.n);
    const uint2 start = r.chunk ? chunk_start(c, tiles, size, r.chunk, r.chunks) : (uint2)0;
    const uint2 stop = r.chunk + 1 < r.chunks ? chunk_start(c, tiles, size, r.chunk + 1, r.chunks) : (uint2)(tiles - 1, size);
    FOR_LANES(k, 0, MIN(size, (uint)WINDOW) + LANES + 1) STORE(local, uint, memory.marks + k, (vuint)0);
    for (uint t = start.x, begin = start.y; t <= stop.x; t++) {
        const Tile tile = {t, r.sums[t], r.sums[t + 1]};
        const uint end = t == stop.x ? stop.y : offspring_at(c, tile.after);
        if (begin < end) {
            const uint length = fill_cumulative(c, tile, memory.running, memory.cumulative);
            load_balance_tile(memory, length, t * TILE, begin, end, stop.y, out);
            begin = end;
        }
    }
}
</%def>
