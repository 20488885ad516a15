## The sum of a row's integer weights, and of their squares.
<%page args="with_squares=True, keeps_weights=False"/>

// w^2 / 2^53 for an integer weight, which is again below 2^53.
FN vulong squared(vulong w) { return high_products(w << 11, w << 11) >> 11; }

// Each part leaves the sums of its weights and of their squares in `moments`.
% if keeps_weights:
// `linear` is padded to whole vectors. It gets the weights, with 0 where the integer is 0.
% endif
APART void sum_part_moments(Row r, global wide *moments${", global real *linear" * keeps_weights})
{
    const Quantiser q = quantiser(settle_top(r));
    wide sum = 0, squares = 0, total;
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
        sum = wide_add(sum, widen(lane_sum(tile_sum)));
        squares = wide_add(squares, widen(lane_sum(tile_squares)));
% else:
        sum = wide_add(sum, widen(sum_tile(r, q, first)));
% endif
    }
    team_scan_wide(r.team, sum, &total);
    if (ITEM == 0) moments[2 * r.part] = total;
    team_scan_wide(r.team, squares, &total);
    if (ITEM == 0) moments[2 * r.part + 1] = total;
}

FN wide join_moments(global const wide *moments, uint parts, wide *squares)
{
    wide sum = *squares = 0;
    for (uint k = 0; k < parts; k++) {
        sum = wide_add(sum, moments[2 * k]);
        *squares = wide_add(*squares, moments[2 * k + 1]);
    }
    return sum;
}
