## Turns rows of exponential spacings, in place, into sorted uniforms: their exact running sums over
## the total, which includes one more spacing from `closing`.
##
## Options: kind = "linear".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/weights")}
${require(real)}

<%declare:kernel name="find_maximum" takes="Row spacings, const bits closing[1]">
    find_chunk_maximum(spacings);
    if (leads(spacings)) spacings.maxima[0] = MAX(spacings.maxima[0], (ulong)*closing);
</%declare:kernel>

<%declare:kernel name="sum_tiles" takes="Row spacings">
    sum_chunk_tiles(spacings);
</%declare:kernel>

${declare.scratch("Scale to_unit[1]")}
<%declare:kernel name="carry" per="row" takes="Row spacings, const bits closing[1]" scratch="to_unit">
    const Quantiser q = quantiser(row_maximum(spacings));
    const uint128 total = add128(carry_row(spacings), to_uint128(FIRST(quantise(q, *closing))));
    if (LOCAL_ID == 0) *to_unit = scale_between(total, 1UL << 62);
</%declare:kernel>

<%declare:kernel name="divide" takes="Row spacings" scratch="to_unit" local="ulong running[TILE]">
    const Quantiser q = quantiser(row_maximum(spacings));
    const Scale scale = *to_unit;
    const real below_one = 1 - power_of_two(-MANTISSA - 1);
    FOR_TILES(first, spacings) {
        const uint length = scan_weights(spacings, q, first / TILE, running);
        FOR_LANES(i, 0, length) {
            const vulong place = scaled_lanes(scale, spacings.sums[first / TILE], LOAD(local, ulong, running + i));
            const vreal u = TO(real, as_vlong(place)) * 0x1p-62f;
            store_bits((global bits *)spacings.values + first + i, length - i, as_vbits(MIN(u, (vreal)below_one)));
        }
    }
</%declare:kernel>
