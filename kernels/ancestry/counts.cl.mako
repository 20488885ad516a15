## A row of counts, as the Counts of expand.cl.mako. The includer defines `vuint copies(vbits)`.
<%namespace import="*" file="/runtime/defs.mako"/>
${edge_access("uint")}

typedef Row Counts;

FN uint offspring_before(Counts r, uint t) { return r.sums[t].x; }

FN uint fill_ends(Counts r, uint t, local uint *ends)
{
    const uint length = tile_length(r.n, t * TILE);
    FOR_LANES(i, 0, length) STORE(local, uint, ends + i, copies(load_values(r, t * TILE + i)));
    scan_counts(r.team, ends, length, r.sums[t].x);
    return length;
}

<%include file="/resampling/expand.cl.mako"/>
