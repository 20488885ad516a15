## Multinomial resampling by independent draws of 64 bits each, in the order drawn.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="table.cl.mako"/>

APART void draw_part(Row r, Table table, Draws draws, uint size, local ulong *random,
                     local uint *found, global uint *out)
{
    FOR_OUTPUT_TILES(first, r, size) {
        const uint length = tile_length(size, first);
        fill_pairs(draws, first / 2, length, random);
        SYNC();
        look_up_tile(table, random, length, found);
        FOR_LANES(k, 0, length) store_uint(out + first + k, length - k, LOAD(local, uint, found + k));
        SYNC();  // the random bits have been read
    }
}

<%stages:table_pipeline parameters="${[]}" stages="${[
    ('emit', 'if (worth_drawing(r, size, out)) draw_part(r, table, draws, size, running, ends, out)'),
]}"/>
