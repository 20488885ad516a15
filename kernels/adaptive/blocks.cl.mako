## Resampling within contiguous blocks, whose size is a power of two that each row has chosen.
##
## A weight becomes an integer on the scale of its block's total, so a block sums to less than 2^63.
## The row's running sum wraps, but differences within a block are exact.
##
## Parameters: those of team.cl.mako, kind, source, within (a local scheme).
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/resampling/stages.mako"/>
<%include file="/resampling/common.cl.mako"/>
<%include file="relative.cl.mako"/>

// The running sums within each tile, and each tile's sum.
APART void scan_part(Row r, Progress p, global const soft *totals, local ulong *tile, global ulong *running)
{
    const Quantiser q = quantiser(p.top);
    const uint block_bits = 63 - clz(p.block);
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first);
        SYNC();  // the last tile has been read
        FOR_LANES(i, 0, length) STORE(local, ulong, tile + i, relative(q, load_values(r, first + i)));
        FOR_ITEMS(i, 0, length) tile[i] = soft_to_fixed(tile[i], soft_exponent(totals[(ulong)(first + i) >> block_bits]));
        scan_tile(r.team, tile, length);
        FOR_ITEMS(i, 0, length) running[first + i] = tile[i];
        if (ITEM == 0) r.sums[first / TILE] = widen(tile[length - 1]);
    }
}

FN ulong sum_through(Row r, global const ulong *running, uint i) { return r.sums[i / TILE].x + running[i]; }

FN uint pick(Row r, global const ulong *running, ulong block, uint j, ulong u)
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

APART void pick_part(Row r, Draws draws, ulong block, global const ulong *running, global uint *out)
{
    FOR_TILES(first, r)
        FOR_LANES(j, first, first + tile_length(r.n, first)) {
            ulong u[LANES];
            STORE(private, ulong, u, blocks_at(draws, TO(ulong, j + LANE_IDS)${" & -block" * (within == "systematic")}).first);
            for (uint k = 0; k < MIN(r.n - j, (uint)LANES); k++) out[j + k] = pick(r, running, block, j + k, u[k]);
        }
}

<%stages:scheme_pipeline scan="0" parameters="${[
    'global const Progress *progress, global const soft *levels, ulong pitch, global ulong *all_running']}" stages="${[
    ('sum_tiles', 'if (r.wanted) scan_part(r, progress[row], levels + row * pitch + progress[row].offset, tile, running)'),
    ('carry_row', 'if (r.wanted) carry_tiles(r.team, r.sums, tiles_in(n))'),
    ('emit', 'if (r.wanted) pick_part(r, draws, progress[row].block, running, out)')]}">
    local ulong tile[TILE];
    global ulong *running = all_running + row * n;
</%stages:scheme_pipeline>
