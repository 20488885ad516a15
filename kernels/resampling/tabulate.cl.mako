## The kernels that fill the table of table.cl.mako from a row of weights.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
${include("primitives/weights")}
${include("resampling/positions")}
${include("resampling/table")}
${include("runtime/edges", type="long")}

// The guide is a systematic sample with no offset, so the load-balancing search writes it.
typedef struct {
    Row row;
    Quantiser quantiser;
    PositionScale fixed;
    uint shift;
} Guide;

INLINE uint offspring_at(Guide g, uint128 sum)
{
    return (position(g.fixed, sum) + (1L << g.shift) - 1) >> g.shift;
}

% if layout == "gpu":
INLINE void terms_of(Guide g, const bits *values, ulong *terms) { quantise_own(g.quantiser, values, terms); }
% else:
INLINE uint fill_cumulative(Guide g, Tile tile, local ulong *running, local uint *cumulative)
{
    const uint t = tile.number;
    const uint length = scan_weights(g.row, g.quantiser, t, running);
    const uint128 base = tile.before;
    FOR_LANES(i, 0, length) {
        const vulong x = as_vulong(positions(g.fixed, base, LOAD(local, ulong, running + i)));
        STORE(local, uint, cumulative + i, TO(uint, (x + (1UL << g.shift) - 1) >> g.shift));
    }
    return length;
}
% endif

${load_balancing_search("Guide")}

${scan.sum_tiles("weights")}

${declare.scratch("PositionScale scale[1]")}
<%declare:kernel name="carry" per="row" takes="Row weights" scratch="scale">
    const uint128 total = carry_row(weights);
    if (plans_row(weights, weights.n)) *scale = position_scale(total, 1UL << 62);
</%declare:kernel>

<%declare:kernel name="tabulate" takes="Row weights, Table table, TileMemory memory"
    scratch="scale" local="PositionScale local_scale[1], ulong running[TILE + LANES]">
    const bits maximum = row_maximum(weights);
    if (!usable(maximum)) return;
    GROUP_COPY(local_scale, scale);
    const Guide g = {weights, quantiser(maximum), *local_scale, 62 - table.guide_bits};
    FOR_TILES(first, weights) {
        const uint length = scan_weights(weights, g.quantiser, first / TILE, running);
        const uint128 base = weights.sums[first / TILE];
        FOR_LANES(i, 0, length)
            store_long(table.positions + first + i, length - i,
                       positions(g.fixed, base, LOAD(local, ulong, running + i)));
    }
    if (leads(weights)) table.guide[1u << table.guide_bits] = weights.n - 1;
    load_balance_chunk(g, 1u << table.guide_bits, memory, table.guide);
</%declare:kernel>
