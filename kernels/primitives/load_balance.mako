## The load-balancing search: from cumulative offspring to ancestors, with the work split evenly
## whatever the counts.
<%namespace import="lane_scan" file="/runtime/defs.mako"/>

## Defines `load_balance_chunk` for a struct `type` that has a Row in its field `row`. It calls:
##
##   uint offspring_at(type, uint128 sum)
##       the offspring of the particles that make up one of the row's running sums
##   uint fill_cumulative(type, Tile, local uint *cumulative)
##       writes the cumulative offspring of the tile's particles, and returns how many there are
<%def name="load_balancing_search(type)">
${include("primitives/rows")}
${include("runtime/edges", type="uint")}
${include("primitives/search", space="local", type="uint")}

% if layout == "cpu":
#define WINDOW (2 * TILE)
#define MARKS (WINDOW + LANES)
${lane_scan("spread_marks", "MarksScan", "uint", "MAX({0}, {1})")}

// Each particle marks the output where the next one begins, later marks overwrite earlier ones,
// and a running maximum spreads them. No branch depends on a count. Marks only grow, so those
// that earlier windows left in `marks` do no harm.
INLINE void load_balance_tile(local const uint *cumulative, uint length, uint first, uint begin, uint end,
                    local uint *marks, global uint *out)
{
    uint i = cumulative[0] >= begin ? 0 : upper_bound_local_uint(cumulative, 0, length, begin);
    for (uint j = begin; j < end; j += WINDOW) {
        const uint width = MIN(end - j, (uint)WINDOW);
        const uint stop =
            cumulative[length - 1] <= j + width ? length : upper_bound_local_uint(cumulative, i, length, j + width);
        MarksScan scan = spread_marks_from(first + i);
        local uint *by_output = marks - j;
        local const uint *begins = cumulative - first - 1;
        _Pragma("unroll 8") for (size_t k = (size_t)first + i + 1; k <= (size_t)first + stop; k++) by_output[begins[k]] = k;
        i = stop;
        const uint whole = width / LANES * LANES;
        for (size_t k = 0; k < whole; k += LANES)
            STORE(global, uint, out + j + k, spread_marks(&scan, LOAD(local, uint, marks + k)));
        if (whole < width) store_uint(out + j + whole, width - whole, spread_marks(&scan, LOAD(local, uint, marks + whole)));
    }
}
% else:
#define MARKS 1

// A work-item per output, so stores coalesce and no particle's count holds up the rest.
INLINE void load_balance_tile(local const uint *cumulative, uint length, uint first, uint begin, uint end,
                    local uint *marks, global uint *out)
{
    FOR_ITEMS(j, begin, end) out[j] = first + upper_bound_local_uint(cumulative, 0, length - 1, j);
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

INLINE void load_balance_chunk(${type} c, uint size, local uint *cumulative, local uint *marks, global uint *out)
{
    const Row r = c.row;
% if layout == "cpu":
    const uint2 start = chunk_start(c, tiles_in(r.n), size, r.chunk, r.chunks);
    const uint2 stop = chunk_start(c, tiles_in(r.n), size, r.chunk + 1, r.chunks);
    FOR_LANES(k, 0, MIN(size + 1, (uint)MARKS)) STORE(local, uint, marks + k, (vuint)0);
% else:
    // Two work-items search for the work-group. Then it reads the sums of GROUP_SIZE - 1 tiles at a time.
    local uint128 *sums = r.group.slots128;
    BARRIER();
    if (LOCAL_ID < 2) r.group.slots[LOCAL_ID] = as_ulong(chunk_start(c, tiles_in(r.n), size, r.chunk + LOCAL_ID, r.chunks));
    BARRIER();
    const uint2 start = as_uint2(r.group.slots[0]), stop = as_uint2(r.group.slots[1]);
% endif
    for (uint t = start.x, begin = start.y; t <= stop.x; t++) {
% if layout == "cpu":
        const Tile tile = {t, r.sums[t], r.sums[t + 1]};
% else:
        const uint k = (t - start.x) % (GROUP_SIZE - 1);
        BARRIER();  // the offspring and the sums have been read
        if (k == 0 && t + LOCAL_ID <= stop.x + 1) sums[LOCAL_ID] = r.sums[t + LOCAL_ID];
        BARRIER();
        const Tile tile = {t, sums[k], sums[k + 1]};
% endif
        const uint end = t == stop.x ? stop.y : offspring_at(c, tile.after);
        if (begin < end) {
            const uint length = fill_cumulative(c, tile, cumulative);
            load_balance_tile(cumulative, length, t * TILE, begin, end, marks, out);
            begin = end;
        }
    }
    BARRIER();
}
</%def>
