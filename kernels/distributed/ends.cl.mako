## The cumulative offspring of a shard's particles within the whole population, in 64 bits.
##
## The host sets the row's top to the population's, and passes the sum of the shards before this
## one. So every integer is the one that a single device would find. ends[0] is for the particles
## before the shard. Multinomial ends are positions, until spacings.cl.mako counts the points below.
##
## Parameters: those of team.cl.mako, kind, source, scheme.
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="/primitives/moments.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
${edge_access("ulong")}

% if scheme == "systematic":
<%include file="/resampling/comb.cl.mako"/>
${lane_any("long")}
typedef Comb Rule;

FN Rule rule(wide total, ulong size, ulong lead, Draws draws) { return comb(total, size, lead); }

APART vulong exact_ends(Rule c, wide base, vulong running)
{
    ulong staged[LANES];
    STORE(private, ulong, staged, running);
    for (uint k = 0; k < LANES; k++) staged[k] = teeth_below(c, wide_add(base, widen(staged[k])));
    return LOAD(private, ulong, staged);
}

FN vulong ends_at(Rule c, wide base, vulong running)
{
    // Short of the truth by less than 6.
    const vulong x = scaled_lanes(c.scale, base, running) + c.u;
    return ANY((x + 6) >> c.point != x >> c.point) ? exact_ends(c, base, running) : x >> c.point;
}
% else:
<%include file="/resampling/positions.cl.mako"/>
<%include file="/resampling/strata.cl.mako"/>

typedef struct {
    Ruler ruler;
    Strata strata;
} Rule;

// For multinomial draws `size` is the span, which has no fractional bits to add.
FN Rule rule(wide total, ulong size, ulong lead, Draws draws)
{
    const Rule c = {ruler(total, size << fraction_bits(size)), {fraction_bits(size), lead >> 32, draws}};
    return c;
}

FN vulong ends_at(Rule c, wide base, vulong running)
{
    const vlong x = positions(c.ruler, base, running);
    return ${"points_below(c.strata, x)" if scheme == "stratified" else "as_vulong(x)"};
}
% endif

APART void emit_part(Row r, Rule c, wide before, local ulong *running, global ulong *ends)
{
    const Quantiser q = quantiser(row_top(r));
    if (leads(r)) ends[0] = FIRST(ends_at(c, before, 0));
    FOR_TILES(first, r) {
        const uint length = scan_weights(r, q, first / TILE, running);
        const wide base = wide_add(before, r.sums[first / TILE]);
        FOR_LANES(i, 0, length)
            store_ulong(ends + 1 + first + i, length - i, ends_at(c, base, LOAD(local, ulong, running + i)));
    }
}

## The draws begin at block `skipped`.
<%stages:row_pipeline parameters="${[
    'global wide *moments, ulong before_low, ulong before_high, ulong total_low, ulong total_high',
    'ulong draws_key, ulong draws_low, ulong draws_high, global const ulong *draws_words, ulong draws_count',
    'ulong skipped, ulong size, ulong lead, global ulong *ends']}" stages="${[
    ('sum_moments', 'sum_part_moments(r, moments)'),
    ('emit', '''emit_part(r, rule((wide)(total_low, total_high), size, lead, draws),
              (wide)(before_low, before_high), running, ends)''')]}">
    local ulong running[TILE];
    DECLARE_DRAWS(draws, -skipped);
</%stages:row_pipeline>
