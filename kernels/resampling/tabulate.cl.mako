## Fills the table of table.cl.mako from a row of weights.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="positions.cl.mako"/>
<%include file="table.cl.mako"/>
${edge_access("long")}

// The guide is a systematic sample with no offset, so expand.cl.mako writes it.
typedef struct {
    Row row;
    Quantiser quantiser;
    Ruler ruler;
    local ulong *running;
    uint shift;
} Counts;

FN uint offspring_at(Counts c, wide sum)
{
    return (position(c.ruler, sum) + (1L << c.shift) - 1) >> c.shift;
}

FN uint fill_ends(Counts c, Tile tile, local uint *ends)
{
    const uint t = tile.number;
    const uint length = scan_weights(c.row, c.quantiser, t, c.running);
    const wide base = tile.before;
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
    expand_part(c, 1u << table.bits, ends, heads, table.guide);
}
