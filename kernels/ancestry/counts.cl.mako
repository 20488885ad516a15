## A row of counts, as the Counts of expand.cl.mako. The includer defines `vuint copies(vbits)`.
<%namespace import="*" file="/runtime/defs.mako"/>
${edge_access("uint")}

typedef struct {
    Row row;
} Counts;

FN uint offspring_at(Counts c, wide sum) { return sum.x; }

FN uint fill_ends(Counts c, Tile tile, local uint *ends)
{
    const uint first = tile.number * TILE, length = tile_length(c.row.n, first);
    FOR_LANES(i, 0, length) STORE(local, uint, ends + i, copies(load_values(c.row, first + i)));
    scan_counts(c.row.team, ends, length, tile.before.x);
    return length;
}

<%include file="/resampling/expand.cl.mako"/>
