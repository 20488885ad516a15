## Stratified resampling: one uniform point in each of `size` equal strata.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="positions.cl.mako"/>
<%include file="strata.cl.mako"/>

typedef struct {
    Row row;
    Quantiser quantiser;
    Ruler ruler;
    local ulong *running;
    Strata strata;
} Counts;

APART uint offspring_at(Counts c, wide sum)
{
    return FIRST(points_below(c.strata, position(c.ruler, sum)));
}

% if shortcuts:
<%include file="estimate.cl.mako"/>

// Draws the words of the tile's strata once, and looks each particle's up. False if in doubt.
FN bool estimate_ends(Counts c, Tile tile, uint length, local uint *ends)
{
    const uint t = tile.number;
    const wide base = tile.before;
    Estimate e = begin_estimate(c.quantiser, c.ruler.scale, c.strata.point, position(c.ruler, base),
                                tile.after.x - base.x);
    // The words start at a block, and stratum -1 reads the row's own block.
    const uint lead = e.whole % 4, count = lead + e.span;
    if (!e.usable || count + 4 * LANES > 2 * TILE) return false;
    fill_pairs(c.strata.draws, (e.whole + 4) / 4, (count + 1) / 2, c.running);
    local const uint *words = (local const uint *)c.running + lead;
    const uint up = 32 - e.point;
    vuint closest = 0;
    // An estimate may be a stratum short, which matters only if a point is close to its start.
    FOR_LANES(k, 0, count) closest = MAX(closest, ~load_words(c.running, k));
    FOR_LANES(i, 0, length)
        STORE(local, uint, ends + i, next_estimates(&e, c.quantiser, load_values(c.row, t * TILE + i)));
    FOR_LANES(i, 0, length) {
        const vuint x = LOAD(local, uint, ends + i), fraction = x << up;
        const vuint word = (vuint)(${", ".join(f"words[ends[i + {k}] >> e.point]" for k in range(lanes))});
        closest = MAX(closest, ~(word - fraction));
        STORE(local, uint, ends + i, e.whole + (x >> e.point) + (word < fraction ? (vuint)1 : (vuint)0));
    }
    return ~lane_most(closest) >> up > e.error;
}
% endif

FN uint fill_ends(Counts c, Tile tile, local uint *ends)
{
    const uint t = tile.number;
    const uint length = tile_length(c.row.n, t * TILE);
% if shortcuts:
    if (estimate_ends(c, tile, length, ends)) return length;
% endif
    scan_weights(c.row, c.quantiser, t, c.running);
    const wide base = tile.before;
    FOR_LANES(i, 0, length) {
        const vlong x = positions(c.ruler, base, LOAD(local, ulong, c.running + i));
        STORE(local, uint, ends + i, TO(uint, points_below(c.strata, x)));
    }
    SYNC();
    return length;
}

<%include file="expand.cl.mako"/>

APART void emit_part(Row r, Draws draws, uint size, local ulong *running, local uint *ends,
                     local uint *heads, global uint *out)
{
    if (!worth_drawing(r, size, out)) return;
    const uint point = fraction_bits(size);
    const Counts c = {
        r, quantiser(row_top(r)), ruler(row_total(r), (ulong)size << point), running,
        {point, one_draw(draws, 0) >> 32, draws},
    };
    expand_part(c, size, ends, heads, out);
}

<%stages:scheme_pipeline parameters="${[]}"
    stages="${[('emit', 'emit_part(r, draws, size, running, ends, heads, out)')]}">
    local ulong running[TILE];
    local uint ends[TILE], heads[HEADS];
</%stages:scheme_pipeline>
