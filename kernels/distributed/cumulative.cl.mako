## The cumulative offspring of a shard's particles within the whole population, in 64 bits.
##
## The host sets the row's maximum to the population's, and passes the sum of the shards before this
## one. So every integer is the one that a single device would find. cumulative[0] is for the particles
## before the shard. For multinomial draws the values are positions, until sorted_points.cl.mako counts the
## points below them.
##
## Options: kind, generator, scheme.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weight_sums")}
${include("runtime/lanes")}
${include("runtime/edges", type="ulong")}

% if scheme == "systematic":
${include("resampling/grid")}
typedef PointGrid Rule;

NOINLINE vulong exact_cumulative(Rule c, uint128 base, vulong running)
{
    ulong staged[LANES];
    STORE(private, ulong, staged, running);
    for (uint k = 0; k < LANES; k++) staged[k] = grid_points_below(c, add128(base, to_uint128(staged[k])));
    return LOAD(private, ulong, staged);
}

INLINE vulong cumulative_at(Rule c, uint128 base, vulong running)
{
    // This estimate is below the exact value by less than 6 in its last place.
    const vulong x = scaled_lanes(c.scale, base, running) + c.u;
    return any_long((x + 6) >> c.point != x >> c.point) ? exact_cumulative(c, base, running) : x >> c.point;
}
% else:
${include("resampling/positions")}
${include("resampling/strata") if scheme == "stratified" else ""}

typedef struct {
    PositionScale fixed;
% if scheme == "stratified":
    Strata strata;
% endif
} Rule;

INLINE vulong cumulative_at(Rule c, uint128 base, vulong running)
{
    const vlong x = positions(c.fixed, base, running);
    return ${"strata_points_below(c.strata, x)" if scheme == "stratified" else "as_vulong(x)"};
}
% endif

${scan.exact_scan("weights")}

<%declare:kernel name="sum_powers" takes="Row weights" scratch="powers">
    sum_chunk_powers(weights, powers);
</%declare:kernel>

${declare.struct("Halves", "ulong low, ulong high")}
## The arguments and local memory from which each scheme builds its Rule.
## `first_draw` is the row's first 64 random bits, and `draws` begin at block `skipped`. For
## multinomial draws `size` is the span of the points, which has no fractional bits to add.
<%
    rule = {
        "systematic": declarations.function("rule", takes="ulong first_draw", local="PointGrid plan[1]"),
        "stratified": declarations.function("rule", takes="ulong first_draw, Draws draws, ulong skipped", local="PositionScale plan[1]"),
        "multinomial": declarations.function("rule", takes="", local="PositionScale plan[1]"),
    }[scheme]
%>
<%declare:kernel name="emit" local="ulong running[TILE]" calls="${[rule]}"
    takes="Row weights, Halves before, Halves total, ulong size, ulong cumulative[]">
    const uint128 start = (uint128)(before.low, before.high), whole = (uint128)(total.low, total.high);
    // One work-item does the long division.
    if (LOCAL_ID == 0)
        *plan = ${"make_grid(whole, size, first_draw)" if scheme == "systematic" else "position_scale(whole, size << fraction_bits(size))"};
    BARRIER();
% if scheme == "systematic":
    const Rule rule = *plan;
% elif scheme == "stratified":
    draws.first -= skipped;
    const Rule rule = {*plan, {fraction_bits(size), first_draw >> 32, draws}};
% else:
    const Rule rule = {*plan};
% endif
    const Quantiser q = quantiser(row_maximum(weights));
    if (leads(weights)) cumulative[0] = FIRST(cumulative_at(rule, start, 0));
    FOR_TILES(first, weights) {
        const uint length = scan_weights(weights, q, first / TILE, running);
        const uint128 base = add128(start, weights.sums[first / TILE]);
        FOR_LANES(i, 0, length)
            store_ulong(cumulative + 1 + first + i, length - i, cumulative_at(rule, base, LOAD(local, ulong, running + i)));
    }
</%declare:kernel>
