## The sum of a row's integer weights, and the sum of their squares.
##
## Options: kind, with_squares (True by default), keeps_weights (False by default).
<% with_squares, keeps_weights = context.get("with_squares", True), context.get("keeps_weights", False) %>
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/weights")}

// w^2 / 2^53 for an integer weight, which is again below 2^53.
INLINE vulong squared(vulong w) { return high_products(w << 11, w << 11) >> 11; }

${declare.scratch("uint128 powers[2 * chunks]")}
// Each chunk leaves the sums of its weights and of their squares in `powers`.
% if keeps_weights:
// `linear` is padded to whole vectors. It gets the weights, with 0 where the integer is 0.
% endif
NOINLINE void sum_chunk_powers(Row r, global uint128 *powers${", global real *linear" * keeps_weights})
{
    const Quantiser q = quantiser(settle_maximum(r));
    uint128 sum = 0, squares = 0, total;
    FOR_TILES(first, r) {
% if with_squares:
        vulong tile_sum = 0, tile_squares = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vbits x = load_values(r, i);
            const vulong w = quantise(q, x);
% if keeps_weights:
            const vreal kept = moderate_weight(q, x);
            STORE(global, real, linear + i, kept >= 0x1p-52f ? kept : (vreal)0);
% endif
            tile_sum += w;
            tile_squares += squared(w);
        }
        sum = add128(sum, to_uint128(lane_sum(tile_sum)));
        squares = add128(squares, to_uint128(lane_sum(tile_squares)));
% else:
        sum = add128(sum, to_uint128(sum_tile(r, q, first)));
% endif
    }
    group_scan128(r.group, sum, &total);
    if (LOCAL_ID == 0) powers[2 * r.chunk] = total;
    group_scan128(r.group, squares, &total);
    if (LOCAL_ID == 0) powers[2 * r.chunk + 1] = total;
}

// Returns the sum of the row's weights, and sets that of their squares.
INLINE uint128 join_powers(global const uint128 *powers, uint chunks, uint128 *squares)
{
    uint128 sum = *squares = 0;
    for (uint k = 0; k < chunks; k++) {
        sum = add128(sum, powers[2 * k]);
        *squares = add128(*squares, powers[2 * k + 1]);
    }
    return sum;
}
