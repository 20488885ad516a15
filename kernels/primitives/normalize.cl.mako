## Linear weights that sum to 1. Only the sum is quantised, so small weights keep their precision.
##
## Parameters: those of team.cl.mako, kind.
<%namespace name="stages" file="stages.mako"/>
<%include file="weights.cl.mako"/>

APART void divide_part(Row r, global bits *out)
{
    const Quantiser q = quantiser(row_top(r));
    const wide sum = row_total(r);
    const real total = (real)sum.y * 0x1p12f + (real)sum.x * 0x1p-52f;
    FOR_TILES(first, r)
        FOR_LANES(i, first, first + tile_length(r.n, first))
            store_bits(out + i, r.n - i, as_vbits(relative_weight(q, load_values(r, i)) / total));
}

<%stages:row_pipeline parameters="${['global bits *out, ulong out_offset']}"
    stages="${[('emit', 'divide_part(r, out + out_offset + row * n)')]}"/>
