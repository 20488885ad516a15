## What chains.cl.mako needs to know of a row: the key of its bound, and its number of steps.
##
## Metropolis's chains compare `heights`: the integer weights as floats, which are never subnormal.
## The first 16 are repeated after the last, so that a vector can wrap round.
##
## Parameters: those of team.cl.mako, kind, metropolis (else rejection).
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>

% if metropolis:
${edge_access("float")}

FN vfloat height(vulong w)
{
    return TO(float, TO(int, w >> 26)) * 0x1p26f + TO(float, TO(int, w & 0x3ffffff));
}

APART void measure_part(Row r, global float *heights)
{
    const bits top = settle_top(r);
    if (!usable(top)) return;
    const Quantiser q = quantiser(top);
    if (r.part == 0) FOR_ITEMS(k, 0, 16) heights[r.n + k] = FIRST(height(quantise(q, r.values[k % r.n])));
    FOR_TILES(first, r) {
        vulong sum = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vulong w = quantise(q, load_values(r, i));
            store_float(heights + i, r.n - i, height(w));
            sum += w;
        }
        const ulong total = team_sum(r.team, lane_sum(sum));
        if (ITEM == 0) r.sums[first / TILE] = widen(total);
    }
}

// The fewest steps B with (1 - mean w / max w)^B <= tolerance / 2^64, or 0 if that passes `most`.
FN uint steps_for(Row r, ulong tolerance, uint most)
{
    const Quantiser q = quantiser(row_top(r));
    const wide ceiling = wide_product(FIRST(quantise(q, q.top)), r.n);
    const ulong miss = ~wide_fraction(wide_sub(row_total(r), widen(1)), ceiling);
    ulong bias = miss;
    for (uint steps = 1; steps <= most; steps++, bias = mul_hi(bias, miss))
        if (bias <= tolerance) return steps;
    return 0;
}

APART void plan_row_of(Row r, uint steps, ulong tolerance, uint most, global ulong2 *plan, global uint *refusal)
{
    const bool valid = usable(row_top(r)), derived = valid && steps == 0;
    if (derived) carry_tiles(r.team, r.sums, tiles_in(r.n));
    if (ITEM == GROUP - 1) {  // which has written the total
        *plan = (ulong2)(valid, derived ? steps_for(r, tolerance, most) : steps);
        *refusal = (*plan).y == 0 && valid;
    }
}

<%stages:row_pipeline scan="1" parameters="${[
    'global ulong2 *plans, global uint *refusals',
    'global float *heights, uint steps, ulong tolerance, uint most']}" stages="${[
    ('measure', 'measure_part(r, heights + row * (n + 16))'),
    ('plan_row', 'plan_row_of(r, steps, tolerance, most, plans + row, refusals + row)')]}"/>
% else:
// `bound` is a key, or 0 to take the largest weight.
<%stages:row_pipeline scan="1" parameters="${['global ulong2 *plans, global uint *refusals, ulong bound']}"
    stages="${[('plan_row', '''const bits top = settle_top(r);
    if (leads(r)) {
        plans[row] = (ulong2)(usable(top) ? MAX(bound, (ulong)top) : 0, 0);
        refusals[row] = usable(top) && bound && top > bound;
    }''')]}"/>
% endif
