## Resampling within contiguous blocks, whose size is a power of two that each row has chosen.
##
## A weight becomes an integer on the scale of its block's total, so a block sums to less than 2^63.
## The row's running sum wraps, but differences within a block are exact.
##
## Options: kind, generator, within (a local scheme).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("resampling/common")}
${include("adaptive/relative")}
${include("adaptive/progress")}

// The running sums within each tile, and each tile's sum.
NOINLINE void scan_chunk(Row r, Progress p, global const soft_double *totals, local ulong *tile, global ulong *running)
{
    const Quantiser q = quantiser(p.maximum);
    const uint block_bits = 63 - clz(p.block);
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first);
        BARRIER();  // the last tile has been read
        FOR_LANES(i, 0, length) STORE(local, ulong, tile + i, relative(q, load_values(r, first + i)));
        FOR_ITEMS(i, 0, length) tile[i] = soft_to_fixed(tile[i], soft_exponent(totals[(ulong)(first + i) >> block_bits]));
        scan_tile(r.group, tile, length);
        FOR_ITEMS(i, 0, length) running[first + i] = tile[i];
        if (LOCAL_ID == 0) r.sums[first / TILE] = to_uint128(tile[length - 1]);
    }
}

INLINE ulong sum_through(Row r, global const ulong *running, uint i) { return r.sums[i / TILE].x + running[i]; }

INLINE uint pick(Row r, global const ulong *running, ulong block, uint j, ulong u)
{
    uint at = j & -block, left = MIN(block, (ulong)(r.n - at));
    const ulong base = at ? sum_through(r, running, at - 1) : 0;
    const ulong total = sum_through(r, running, at + left - 1) - base;
    if (total == 0) return j;
% if within != "multinomial":
    const ulong stratum = ULONG_MAX / left;
    u = (j - at) * stratum + high_product(u, stratum);
% endif
    const ulong x = base + high_product(u, total);
    for (; left > 1; left -= left / 2)
        at += left / 2 & (uint)(as_long(sum_through(r, running, at + left / 2 - 1) - x - 1) >> 63);
    return at;
}

NOINLINE void pick_chunk(Row r, Draws draws, ulong block, global const ulong *running, global uint *out)
{
    FOR_TILES(first, r)
        FOR_LANES(j, first, first + tile_length(r.n, first)) {
            ulong u[LANES];
            STORE(private, ulong, u, blocks_at(draws, TO(ulong, j + LANE_IDS)${" & -block" if within == "systematic" else ""}).first);
            for (uint k = 0; k < MIN(r.n - j, (uint)LANES); k++) out[j + k] = pick(r, running, block, j + k, u[k]);
        }
}

${declare.scratch("ulong running[n]")}
<%declare:kernel name="sum_tiles"
    takes="Row weights, const Progress progress[1], ulong pitch, const soft_double levels[pitch]"
    scratch="running"
    local="ulong tile[TILE]">
    if (weights.wanted) scan_chunk(weights, *progress, levels + progress->offset, tile, running);
</%declare:kernel>

${scan.carry("weights")}

<%declare:kernel name="emit"
    takes="Row weights, const Progress progress[1], Draws draws, uint size, uint ancestors[size]"
    scratch="running">
    if (weights.wanted) pick_chunk(weights, draws, progress->block, running, ancestors);
</%declare:kernel>
