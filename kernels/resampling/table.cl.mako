## A table for independent draws from a row of weights, at a constant expected cost each.
##
## It holds each particle's position, and a guide: the owners of 2^bits evenly spaced points. Two
## neighbouring entries of the guide bracket a draw, and on average under three particles lie between.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="positions.cl.mako"/>
${edge_access("long")}
${upper_bound("search_positions", "global", "long")}

typedef struct {
    global long *positions;  // in [0, 2^62]
    global uint *guide;      // its last entry is n - 1
    uint bits;
} Table;

#define DECLARE_TABLE(name) \
    const Table name = {table_positions + row * n, \
        table_guide + row * ((1UL << guide_bits) + 1), guide_bits}

// The guide is a systematic sample with no offset, so expand.cl.mako writes it.
typedef struct {
    Row row;
    Quantiser quantiser;
    Ruler ruler;
    local ulong *running;
    uint shift;
} Counts;

FN uint offspring_before(Counts c, uint t)
{
    return (position(c.ruler, c.row.sums[t]) + (1L << c.shift) - 1) >> c.shift;
}

FN uint fill_ends(Counts c, uint t, local uint *ends)
{
    const uint length = scan_weights(c.row, c.quantiser, t, c.running);
    const wide base = c.row.sums[t];
    FOR_LANES(i, 0, length) {
        const vulong x = as_vulong(positions(c.ruler, base, LOAD(local, ulong, c.running + i)));
        STORE(local, uint, ends + i, TO(uint, (x + (1UL << c.shift) - 1) >> c.shift));
    }
    SYNC();
    return length;
}

<%include file="expand.cl.mako"/>

APART void tabulate_part(Row r, Table table, local ulong *running, local uint *ends, local uint *heads)
{
    const Counts c = {r, quantiser(row_top(r)), ruler(row_total(r), 1UL << 62), running, 62 - table.bits};
    FOR_TILES(first, r) {
        const uint length = scan_weights(r, c.quantiser, first / TILE, running);
        const wide base = r.sums[first / TILE];
        FOR_LANES(i, 0, length)
            store_long(table.positions + first + i, length - i,
                       positions(c.ruler, base, LOAD(local, ulong, running + i)));
    }
    if (leads(r)) table.guide[1u << table.bits] = r.n - 1;
    expand_part(c, r.n, 1u << table.bits, r.part, r.parts, ends, heads, table.guide);
}

// The particle that 64 random bits choose.
FN uint look_up(Table table, ulong random)
{
    const long x = random >> 2;
    global const uint *bracket = table.guide + (x >> (62 - table.bits));
    return search_positions(table.positions, bracket[0], bracket[1], x);
}

// look_up for each of random[0, n), into found[0, n).
FN void look_up_tile(Table table, local const ulong *random, uint n, local uint *found)
{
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
