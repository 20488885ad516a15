## Killing: a particle stays with probability w / max w, and else gives way to an independent draw.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="tabulate.cl.mako"/>

APART void kill_part(Row r, Table table, Draws draws, local ulong *random, local uint *found,
                     global uint *out)
{
    const Quantiser q = quantiser(row_top(r));
    const vulong top = quantise(q, q.top);
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first);
        draw_tile(table, draws, first, length, random, found);
        SYNC();
        fill_pairs(draws, (r.n + 1) / 2 + first / 2, length, random);
        SYNC();
        FOR_LANES(k, 0, length) {
            const vulong weight = quantise(q, load_values(r, first + k));
            const vint stays = TO(int, high_products(LOAD(local, ulong, random + k), top << 11) < weight << 11);
            store_uint(out + first + k, length - k, stays ? first + k + LANE_IDS : LOAD(local, uint, found + k));
        }
    }
}

<%stages:table_pipeline parameters="${[]}" stages="${[
    ('emit', 'if (worth_drawing(r, size, out)) kill_part(r, table, draws, running, ends, out)'),
]}"/>
