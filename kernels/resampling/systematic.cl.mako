## Systematic resampling: evenly spaced points with one offset, by the rule of comb.cl.mako.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="comb.cl.mako"/>

typedef struct {
    Row row;
    Quantiser quantiser;
    local ulong *running;
    Comb comb;
} Counts;

APART uint offspring_at(Counts c, wide sum) { return teeth_below(c.comb, sum); }

% if shortcuts:
<%include file="estimate.cl.mako"/>

// False if a whole number lies within the error of an estimate.
FN bool estimate_ends(Counts c, Tile tile, uint length, local uint *ends)
{
    const uint t = tile.number;
    const wide base = tile.before;
    Estimate e = begin_estimate(c.quantiser, c.comb.scale, c.comb.point, scaled(c.comb.scale, base) + c.comb.u,
                                tile.after.x - base.x);
    if (!e.usable) return false;
    const uint mask = (1u << e.point) - 1;
    vuint closest = 0;
    FOR_LANES(i, 0, length) {
        const vuint x = next_estimates(&e, c.quantiser, load_values(c.row, t * TILE + i));
        closest = MAX(closest, x & mask);
        STORE(local, uint, ends + i, e.whole + (x >> e.point));
    }
    return lane_most(closest) + e.error <= mask;
}
% endif

// Within a tile one 32-bit product gives each position, short by less than `error`. Only when a
// whole number lies within that, about once in 2^20 offspring, does the exact rule have to run.
FN uint fill_ends(Counts c, Tile tile, local uint *ends)
{
    const uint t = tile.number;
    const uint length = tile_length(c.row.n, t * TILE);
% if shortcuts:
    if (estimate_ends(c, tile, length, ends)) return length;
% endif
    scan_weights(c.row, c.quantiser, t, c.running);
    const wide base = tile.before;
    const ulong origin = scaled(c.comb.scale, base) + c.comb.u, factor = c.comb.scale.factor >> 32;
    const uint narrow = 64 - (uint)clz((tile.after.x - base.x) >> 32);
    const uint shift = 32 + c.comb.scale.down - c.comb.scale.up - narrow;
    const ulong error = (1UL << 33 >> shift) + 8;
    vulong doubt = 0;
    FOR_LANES(i, 0, length) {
        const vulong sums = LOAD(local, ulong, c.running + i) >> narrow & 0xffffffffUL;
        const vulong position = origin + (sums * factor >> shift);
        doubt |= position ^ (position + error);
        STORE(local, uint, ends + i, TO(uint, position >> c.comb.point));
    }
    if (lane_or(doubt) >> c.comb.point)
        FOR_ITEMS(i, 0, length) ends[i] = offspring_at(c, wide_add(base, widen(c.running[i])));
    SYNC();
    return length;
}

<%include file="expand.cl.mako"/>

APART void emit_part(Row r, Draws draws, uint size, local ulong *running, local uint *ends,
                     local uint *heads, global uint *out)
{
    const bits top = team_read(r.team, r.tops + r.parts);
    if (!usable(top)) fill_in_range(r, size, out);
    if (!usable(top) || size == 0) return;
    const ulong u = one_draw(draws, 0);
    const wide total = team_read_wide(r.team, r.sums + tiles_in(r.n));
    const Counts c = {r, quantiser(top), running, comb(total, size, u)};
    expand_part(c, size, ends, heads, out);
}

<%stages:scheme_pipeline parameters="${[]}"
    stages="${[('emit', 'emit_part(r, draws, size, running, ends, heads, out)')]}">
    local ulong running[TILE];
    local uint ends[TILE], heads[HEADS];
</%stages:scheme_pipeline>
