## The load-balancing search: from cumulative offspring to ancestors, with the work split evenly
## whatever the counts.
<%namespace name="declare" file="/runtime/declare.mako"/>

## Defines `load_balance_chunk` for a struct `type` that has a Row in its field `row`. It calls:
##
##   uint offspring_at(type, uint128 sum)
##       the offspring of the particles that make up one of the row's running sums
##   uint fill_cumulative(type, Tile, local ulong *running, local uint *cumulative)
##       writes the cumulative offspring of the tile's particles, and returns how many there are.
##       It may use `running` for a tile of running sums
<%def name="load_balancing_search(type)">
${include("primitives/rows")}
${include("runtime/edges", type="uint")}
${include("primitives/search", space="local", type="uint")}

#define WINDOW (2 * TILE)  // the outputs that are made at a time
% if layout == "cpu":
${declare.struct("TileMemory", local="ulong running[TILE + LANES], uint cumulative[TILE], uint marks[WINDOW + LANES]")}

// Each particle marks the output where the next one begins, later marks overwrite earlier ones,
// and a running maximum spreads them. No branch depends on a count. Marks only grow, so those
// that earlier windows left in `marks` do no harm.
INLINE void load_balance_tile(WorkGroup group, TileMemory memory, uint length, uint first, uint begin, uint end,
                              global uint *out)
{
    local uint *cumulative = memory.cumulative, *marks = memory.marks;
    uint i = cumulative[0] >= begin ? 0 : upper_bound_local_uint(cumulative, 0, length, begin);
    for (uint j = begin; j < end; j += WINDOW) {
        const uint width = MIN(end - j, (uint)WINDOW);
        const uint stop =
            cumulative[length - 1] <= j + width ? length : upper_bound_local_uint(cumulative, i, length, j + width);
        MarksScan scan = lane_scan_marks_from(first + i);
        local uint *by_output = marks - j;
        local const uint *begins = cumulative - first - 1;
        _Pragma("unroll 8") for (size_t k = (size_t)first + i + 1; k <= (size_t)first + stop; k++) by_output[begins[k]] = k;
        i = stop;
        const uint whole = width / LANES * LANES;
        for (size_t k = 0; k < whole; k += LANES)
            STORE(global, uint, out + j + k, lane_scan_marks(&scan, LOAD(local, uint, marks + k)));
        if (whole < width) store_uint(out + j + whole, width - whole, lane_scan_marks(&scan, LOAD(local, uint, marks + whole)));
    }
}
% else:
#define TILES_AHEAD 16  // whose sums are read together
${declare.struct("TileMemory", local="ulong running[TILE + LANES], uint cumulative[TILE], uint128 sums_ahead[TILES_AHEAD + 1], uint ends[TILES_AHEAD + 1]")}

// Each particle that has outputs in the window marks the first of them, and a running maximum spreads
// the marks. So stores coalesce, and no particle's count holds up the rest.
INLINE void load_balance_tile(WorkGroup group, TileMemory memory, uint length, uint first, uint begin, uint end,
                              global uint *out)
{
    local uint *marks = (local uint *)memory.running;
    for (uint j = begin; j < end; j += WINDOW) {
        const uint width = MIN(end - j, (uint)WINDOW);
        FOR_ITEMS(k, 0, width) marks[k] = 0;
        BARRIER();
        FOR_ITEMS(i, 1, length) {
            const uint own = MAX(memory.cumulative[i - 1], j);
            if (own < memory.cumulative[i] && own - j < width) marks[own - j] = i;
        }
        scan_marks(group, marks, width, 0);
        FOR_ITEMS(k, 0, width) out[j + k] = first + marks[k];
    }
}
% endif

// Lay out each tile's particles, then its outputs, and so on. A chunk begins an even share of the
// way along, at this (tile, output).
NOINLINE uint2 chunk_start(${type} c, uint tiles, uint size, uint chunk, uint chunks)
{
    if (chunk == 0) return (uint2)(0, 0);
    if (chunk == chunks) return (uint2)(tiles - 1, size);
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
% if layout == "cpu":
    const uint2 start = chunk_start(c, tiles_in(r.n), size, r.chunk, r.chunks);
    const uint2 stop = chunk_start(c, tiles_in(r.n), size, r.chunk + 1, r.chunks);
    FOR_LANES(k, 0, MIN(size, (uint)WINDOW) + 1) STORE(local, uint, memory.marks + k, (vuint)0);
% else:
    // Two work-items search for the work-group.
    if (LOCAL_ID < 2) r.group.slots[LOCAL_ID] = as_ulong(chunk_start(c, tiles_in(r.n), size, r.chunk + LOCAL_ID, r.chunks));
    BARRIER();
    const uint2 start = as_uint2(r.group.slots[0]), stop = as_uint2(r.group.slots[1]);
% endif
    for (uint t = start.x, begin = start.y; t <= stop.x; t++) {
% if layout == "cpu":
        const Tile tile = {t, r.sums[t], r.sums[t + 1]};
        const uint end = t == stop.x ? stop.y : offspring_at(c, tile.after);
% else:
        const uint k = (t - start.x) % TILES_AHEAD;
        if (k == 0) {
            BARRIER();  // the last sums have been read
            FOR_ITEMS(m, 0, MIN(stop.x - t + 1, (uint)TILES_AHEAD) + 1)
                memory.ends[m] = offspring_at(c, memory.sums_ahead[m] = r.sums[t + m]);
            BARRIER();
        }
        const Tile tile = {t, memory.sums_ahead[k], memory.sums_ahead[k + 1]};
        const uint end = t == stop.x ? stop.y : memory.ends[k + 1];
% endif
        if (begin < end) {
            const uint length = fill_cumulative(c, tile, memory.running, memory.cumulative);
            load_balance_tile(r.group, memory, length, t * TILE, begin, end, out);
            begin = end;
        }
    }
    BARRIER();
}
</%def>
