## Killing: a particle stays with probability w / max w, and else gives way to an independent draw.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/tabulate")}

<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size], Table table"
    local="ulong random[TILE], uint found[TILE]">
    if (!worth_drawing(weights, size, ancestors)) return;
    const Quantiser q = quantiser(row_maximum(weights));
    const vulong maximum = quantise(q, q.maximum);
    FOR_TILES(first, weights) {
        const uint length = tile_length(weights.n, first);
        draw_tile(table, draws, first, length, random, found);
        BARRIER();
        fill_pairs(draws, (weights.n + 1) / 2 + first / 2, length, random);
        BARRIER();
        FOR_LANES(k, 0, length) {
            const vulong weight = quantise(q, load_values(weights, first + k));
            const vint stays = TO(int, high_products(LOAD(local, ulong, random + k), maximum << 11) < weight << 11);
            store_uint(ancestors + first + k, length - k, stays ? first + k + LANE_IDS : LOAD(local, uint, found + k));
        }
    }
</%declare:kernel>
