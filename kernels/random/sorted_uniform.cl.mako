## Turns rows of exponential spacings, in place, into sorted uniforms: their exact running sums over
## the total, which includes one more spacing from `closing`.
##
## Parameters: those of team.cl.mako, kind = "linear".
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>

APART void divide_part(Row r, bits closing, local ulong *running)
{
    const Quantiser q = quantiser(row_top(r));
    const wide total = wide_add(row_total(r), widen(FIRST(quantise(q, closing))));
    const Scale scale = scale_between(total, 1UL << 62);
    const real below_one = 1 - power_of_two(-MANTISSA - 1);
    FOR_TILES(first, r) {
        const uint length = scan_weights(r, q, first / TILE, running);
        FOR_LANES(i, 0, length) {
            const vulong place = scaled_lanes(scale, r.sums[first / TILE], LOAD(local, ulong, running + i));
            const vreal u = TO(real, as_vlong(place)) * 0x1p-62f;
            store_bits((global bits *)r.values + first + i, length - i, as_vbits(MIN(u, (vreal)below_one)));
        }
    }
}

<%stages:row_pipeline parameters="${['global const bits *closing']}" scan="0" stages="${[
    ('find_tops', 'find_part_top(r); if (leads(r)) r.tops[0] = MAX(r.tops[0], (ulong)closing[row])'),
    ('sum_tiles', 'sum_part_tiles(r)'),
    ('carry_row', 'carry_tiles(r.team, r.sums, tiles_in(n))'),
    ('emit', 'divide_part(r, closing[row], running)'),
]}">
    local ulong running[TILE];
</%stages:row_pipeline>
