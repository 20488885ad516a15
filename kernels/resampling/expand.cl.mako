## From cumulative offspring to ancestors, with the work split evenly whatever the counts.
##
## The includer defines the type Counts, with the field `row`, and two functions of it:
##   uint offspring_at(Counts, wide sum)    those of the particles that make up one of the row's sums
##   uint fill_ends(Counts, Tile, local uint *ends)    the cumulative offspring of the tile's
##                                                     particles; returns how many there are
##
## Parameters: layout, lanes, tile.
<%namespace import="*" file="/runtime/defs.mako"/>
${upper_bound("count_ends", "local", "uint")}

% if layout == "cpu":
#define WINDOW (2 * TILE)
#define HEADS (WINDOW + LANES)
${lane_scan("spread_marks", "MarksScan", "uint", "MAX({0}, {1})")}

// Each particle marks the output where the next one begins, later marks overwrite earlier ones,
// and a running maximum spreads them. No branch depends on a count. Marks only grow, so those
// that earlier windows left in `heads` do no harm.
FN void expand_tile(local const uint *ends, uint length, uint first, uint begin, uint end,
                    local uint *heads, global uint *out)
{
    uint i = ends[0] >= begin ? 0 : count_ends(ends, 0, length, begin);
    for (uint j = begin; j < end; j += WINDOW) {
        const uint width = MIN(end - j, (uint)WINDOW);
        const uint stop =
            ends[length - 1] <= j + width ? length : count_ends(ends, i, length, j + width);
        MarksScan scan = spread_marks_from(first + i);
        local uint *marks = heads - j;
        local const uint *begins = ends - first - 1;
        _Pragma("unroll 8") for (size_t k = (size_t)first + i + 1; k <= (size_t)first + stop; k++) marks[begins[k]] = k;
        i = stop;
        const uint whole = width / LANES * LANES;
        for (size_t k = 0; k < whole; k += LANES)
            STORE(global, uint, out + j + k, spread_marks(&scan, LOAD(local, uint, heads + k)));
        if (whole < width) store_uint(out + j + whole, width - whole, spread_marks(&scan, LOAD(local, uint, heads + whole)));
    }
}
% else:
#define HEADS 1

// A work-item per output, so stores coalesce and no particle's count holds up the rest.
FN void expand_tile(local const uint *ends, uint length, uint first, uint begin, uint end,
                    local uint *heads, global uint *out)
{
    FOR_ITEMS(j, begin, end) out[j] = first + count_ends(ends, 0, length - 1, j);
}
% endif

// Lay out each tile's particles, then its outputs, and so on. A part begins an even share of the
// way along, at this (tile, output).
APART uint2 part_start(Counts c, uint tiles, uint size, uint part, uint parts)
{
    if (part == 0) return (uint2)(0, 0);
    if (part == parts) return (uint2)(tiles - 1, size);
    const long way = share((ulong)tiles * TILE + size, part, parts);
    uint low = 0, high = tiles, before = 0, after = size;
    while (high - low > 1) {
        const uint t = (low + high) / 2, offspring = offspring_at(c, c.row.sums[t]);
        if ((long)t * TILE + offspring <= way) low = t, before = offspring;
        else high = t, after = offspring;
    }
    return (uint2)(low, CLAMP(way - (long)high * TILE, (long)before, (long)after));
}

FN void expand_part(Counts c, uint size, local uint *ends, local uint *heads, global uint *out)
{
    const Row r = c.row;
% if layout == "cpu":
    const uint2 start = part_start(c, tiles_in(r.n), size, r.part, r.parts);
    const uint2 stop = part_start(c, tiles_in(r.n), size, r.part + 1, r.parts);
    FOR_LANES(k, 0, MIN(size + 1, (uint)HEADS)) STORE(local, uint, heads + k, (vuint)0);
% else:
    // Two work-items search for the team. Then it reads the sums of GROUP - 1 tiles at a time.
    local wide *sums = r.team.broad;
    SYNC();
    if (ITEM < 2) r.team.narrow[ITEM] = as_ulong(part_start(c, tiles_in(r.n), size, r.part + ITEM, r.parts));
    SYNC();
    const uint2 start = as_uint2(r.team.narrow[0]), stop = as_uint2(r.team.narrow[1]);
% endif
    for (uint t = start.x, begin = start.y; t <= stop.x; t++) {
% if layout == "cpu":
        const Tile tile = {t, r.sums[t], r.sums[t + 1]};
% else:
        const uint k = (t - start.x) % (GROUP - 1);
        SYNC();  // the ends and the sums have been read
        if (k == 0 && t + ITEM <= stop.x + 1) sums[ITEM] = r.sums[t + ITEM];
        SYNC();
        const Tile tile = {t, sums[k], sums[k + 1]};
% endif
        const uint end = t == stop.x ? stop.y : offspring_at(c, tile.after);
        if (begin < end) {
            const uint length = fill_ends(c, tile, ends);
            expand_tile(ends, length, t * TILE, begin, end, heads, out);
            begin = end;
        }
    }
    SYNC();
}
