## A table for independent draws from a row of weights, at a constant expected cost each.
##
## It holds each particle's position, and a guide: the owners of 2^bits evenly spaced points. Two
## neighbouring entries of the guide bracket a draw, and on average under three particles lie between.
<%namespace import="*" file="/runtime/defs.mako"/>
${upper_bound("search_positions", "global", "long")}

typedef struct {
    global long *positions;  // in [0, 2^62]
    global uint *guide;      // its last entry is n - 1
    uint bits;
} Table;

#define DECLARE_TABLE(name) \
    const Table name = {table_positions + row * n, \
        table_guide + row * ((1UL << guide_bits) + 1), guide_bits}

// The particle that 64 random bits choose.
FN uint look_up(Table table, ulong random)
{
    const long x = random >> 2;
    global const uint *bracket = table.guide + (x >> (62 - table.bits));
    return search_positions(table.positions, bracket[0], bracket[1], x);
}

// Makes draws first to first + n of the row, at 64 bits each, into found[0, n).
FN void draw_tile(Table table, Draws draws, uint first, uint n, local ulong *random, local uint *found)
{
    SYNC();  // the last random bits have been read
    fill_pairs(draws, first / 2, n, random);
    SYNC();
% if layout == "cpu":
    // Short passes without branches let the cache misses of many draws overlap.
    FOR_ITEMS(k, 0, n) found[k] = table.guide[random[k] >> 2 >> (62 - table.bits)];
    FOR_ITEMS(k, 0, n) found[k] += table.positions[found[k]] <= (long)(random[k] >> 2);
    FOR_ITEMS(k, 0, n) {
        const long x = random[k] >> 2;
        const uint i = found[k] + (table.positions[found[k]] <= x);
        found[k] = __builtin_expect(table.positions[i] > x, 1) ? i : look_up(table, random[k]);
    }
% else:
    FOR_ITEMS(k, 0, n) found[k] = look_up(table, random[k]);
% endif
}

APART void draw_part(Table table, Draws draws, uint size, uint part, uint parts,
                     local ulong *random, local uint *found, global uint *out)
{
    const uint end = part_begin(size, part + 1, parts);
    for (uint first = part_begin(size, part, parts); first < end; first += TILE) {
        const uint length = MIN(end - first, (uint)TILE);
        draw_tile(table, draws, first, length, random, found);
        FOR_LANES(k, 0, length) store_uint(out + first + k, length - k, LOAD(local, uint, found + k));
    }
}
