## What chains.cl.mako needs to know of a row: the ordinal of its bound, and its number of steps.
##
## Metropolis's chains compare `floats`: the integer weights as floats, which are never subnormal.
## The first 16 are repeated after the last, so that a vector can wrap round.
##
## Options: kind, metropolis (else rejection).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weights")}

## A plan is (bound, steps), and its bound is 0 if the row is unusable. `refused` is not 0 for a row
## that the scheme cannot serve. `unsettled` is cleared for the chains.
${declare.scratch("uint128 plans[1], uint refused[1], uint unsettled[1]")}
${scan.find_maximum("weights")}

% if metropolis:
${include("runtime/edges", type="float")}
${declare.scratch("float floats[n + 16]")}

INLINE vfloat to_float(vulong w)
{
    return TO(float, TO(int, w >> 26)) * 0x1p26f + TO(float, TO(int, w & 0x3ffffff));
}

<%declare:kernel name="convert" takes="Row weights" scratch="floats">
    const bits maximum = settle_maximum(weights);
    if (!usable(maximum)) return;
    const Quantiser q = quantiser(maximum);
    if (weights.chunk == 0) FOR_ITEMS(k, 0, 16) floats[weights.n + k] = FIRST(to_float(quantise(q, weights.values[k % weights.n])));
    FOR_TILES(first, weights) {
        vulong sum = 0;
        FOR_LANES(i, first, first + tile_length(weights.n, first)) {
            const vulong w = quantise(q, load_values(weights, i));
            store_float(floats + i, weights.n - i, to_float(w));
            sum += w;
        }
        const ulong total = group_sum(weights.group, lane_sum(sum));
        if (LOCAL_ID == 0) weights.sums[first / TILE] = to_uint128(total);
    }
</%declare:kernel>

// The fewest steps B with (1 - mean w / max w)^B <= tolerance / 2^64, or 0 if that passes `most`.
INLINE uint steps_for(Quantiser q, uint128 total, uint n, ulong tolerance, uint most)
{
    const uint128 ceiling = product128(FIRST(quantise(q, q.maximum)), n);
    const ulong miss = ~fraction128(sub128(total, to_uint128(1)), ceiling);
    ulong bias = miss;
    for (uint steps = 1; steps <= most; steps++, bias = mul_hi(bias, miss))
        if (bias <= tolerance) return steps;
    return 0;
}

<%declare:kernel name="plan" per="row" takes="Row weights, uint steps, ulong tolerance, uint most"
    scratch="plans, refused, unsettled">
    const bits maximum = row_maximum(weights);
    const bool valid = usable(maximum), derived = valid && steps == 0;
    uint128 total = 0;
    FOR_ITEMS(t, 0, derived ? tiles_in(weights.n) : 0) total = add128(total, weights.sums[t]);
    total = group_sum128(weights.group, total);
    if (LOCAL_ID == 0) {
        if (derived) steps = steps_for(quantiser(maximum), total, weights.n, tolerance, most);
        *plans = (ulong2)(valid, steps);
        *refused = steps == 0 && valid;
        *unsettled = 0;
    }
</%declare:kernel>
% else:
// `bound` is an ordinal, or 0 to take the largest weight.
<%declare:kernel name="plan" per="row" takes="Row weights, ulong bound" scratch="plans, refused, unsettled">
    const bits maximum = settle_maximum(weights);
    if (leads(weights)) {
        *plans = (ulong2)(usable(maximum) ? MAX(bound, (ulong)maximum) : 0, 0);
        *refused = usable(maximum) && bound && maximum > bound;
        *unsettled = 0;
    }
</%declare:kernel>
% endif
