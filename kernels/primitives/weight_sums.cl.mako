## The sum of a row's integer weights, and the sum of their squares.
##
## Options: kind, with_squares (if not, the sum of the squares is left at 0).
<%page args="with_squares: bool = True"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/weights")}

// w^2 / 2^53 for an integer weight, which is again below 2^53.
INLINE vulong squared(vulong w) { return high_products(w << 11, w << 11) >> 11; }

${declare.scratch("uint128 powers[2 * chunks]")}
// Each chunk leaves the sums of its weights and of their squares in `powers`.
NOINLINE void sum_chunk_powers(Row r, global uint128 *powers)
{
    const Quantiser q = quantiser(settle_maximum(r));
    uint128 sum = 0, squares = 0;
    FOR_TILES(first, r) {
% if with_squares:
        vulong tile_sum = 0, tile_squares = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vulong w = quantise(q, load_values(r, i));
            tile_sum += w;
            tile_squares += squared(w);
        }
        sum = add128(sum, to_uint128(lane_sum(tile_sum)));
        squares = add128(squares, to_uint128(lane_sum(tile_squares)));
% else:
        sum = add128(sum, to_uint128(sum_tile(r, q, first)));
% endif
    }
    sum = group_sum128(r.group, sum);
    squares = group_sum128(r.group, squares);
    if (LOCAL_ID == 0) powers[2 * r.chunk] = sum, powers[2 * r.chunk + 1] = squares;
}

// Returns the sum of the row's weights, and sets that of their squares. The whole work-group calls it.
INLINE uint128 join_powers(Row r, global const uint128 *powers, uint128 *squares)
{
    *squares = powers[1];
    if (r.chunks == 1) return powers[0];
    uint128 sum = 0, own_squares = 0;
    FOR_ITEMS(k, 0, r.chunks) {
        sum = add128(sum, powers[2 * k]);
        own_squares = add128(own_squares, powers[2 * k + 1]);
    }
    *squares = group_sum128(r.group, own_squares);
    return group_sum128(r.group, sum);
}
