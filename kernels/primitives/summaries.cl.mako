## One number for each row of weights: its effective sample size, or the logarithm of its sum.
##
## Parameters: those of team.cl.mako, kind, summary ("ess" or "logsumexp"), answer (a C type).
<%namespace name="stages" file="stages.mako"/>
<%include file="weights.cl.mako"/>

typedef ${answer} answer;

FN answer from_wide(wide x) { return (answer)x.y * 0x1p64f + (answer)x.x; }

// Each part leaves the sums of its weights and of their squares in `moments`.
APART void sum_part_moments(Row r, global wide *moments)
{
    const Quantiser q = quantiser(settle_top(r));
    wide sum = 0, squares = 0, total;
    FOR_TILES(first, r) {
% if summary == "ess":
        vulong tile_sum = 0, tile_squares = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vulong w = quantise(q, load_values(r, i));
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

FN answer summarise(Row r, global const wide *moments)
{
    wide sum = 0, squares = 0;
    for (uint k = 0; k < r.parts; k++) {
        sum = wide_add(sum, moments[2 * k]);
        squares = wide_add(squares, moments[2 * k + 1]);
    }
% if summary == "ess":
    const answer total = from_wide(sum) * 0x1p-52f;
    const answer ess = total * total / (from_wide(squares) * 0x1p-51f);
    return CLAMP(ess, (answer)1, (answer)r.n);
% else:
    // The largest weight is exactly 2^52, so log1p keeps what the others add to it.
    const answer others = from_wide(wide_sub(sum, widen(1UL << 52))) * 0x1p-52f;
    return as_${real}(from_key(row_top(r))) + log1p(others);
% endif
}

<%stages:row_pipeline parameters="${['global wide *all_moments, global answer *out']}" scan="1"
    stages="${[('sum_moments', 'sum_part_moments(r, moments)'),
               ('summarise_row', 'if (ITEM == 0) out[row] = summarise(r, moments)')]}">
    global wide *moments = all_moments + row * parts * 2;
</%stages:row_pipeline>
