## Linear weights that sum to 1. Only the sum is quantised, so small weights keep their precision.
##
## Options: kind.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weights")}
${require(real)}

${scan.exact_scan("weights")}

<%declare:kernel name="divide" takes="Row weights, bits out[weights.n]">
    const Quantiser q = quantiser(row_maximum(weights));
    const uint128 sum = row_total(weights);
    const real total = (real)sum.y * 0x1p12f + (real)sum.x * 0x1p-52f;
    FOR_TILES(first, weights)
        FOR_LANES(i, first, first + tile_length(weights.n, first))
            store_bits(out + i, weights.n - i, as_vbits(relative_weight(q, load_values(weights, i)) / total));
</%declare:kernel>
