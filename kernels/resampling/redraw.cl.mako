## Exact draws for the outputs that chains.cl.mako has left UNSETTLED.
## The gate is open only for rows that have any, so the others never pay for a prefix sum.
##
## Parameters: those of team.cl.mako, kind, source = "philox".
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="tabulate.cl.mako"/>

#define UNSETTLED UINT_MAX

APART void redraw_part(Row r, Table table, Draws draws, uint size, local ulong *random,
                       local uint *found, global uint *out)
{
    FOR_OUTPUT_TILES(first, r, size) {
        const uint length = tile_length(size, first);
        uint most = 0;
        FOR_ITEMS(k, 0, length) most = MAX(most, out[first + k]);
        if (team_max(r.team, most) != UNSETTLED) continue;
        draw_tile(table, draws, first, length, random, found);
        FOR_LANES(k, 0, length) {
            const vuint own = load_uint(out + first + k, length - k, 0);
            store_uint(out + first + k, length - k, own == UNSETTLED ? LOAD(local, uint, found + k) : own);
        }
    }
}

<%stages:table_pipeline parameters="${[]}" stages="${[
    ('emit', '''if (r.wanted && worth_drawing(r, size, out))
        redraw_part(r, table, draws, size, running, ends, out)'''),
]}"/>
