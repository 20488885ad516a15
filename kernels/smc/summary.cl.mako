## A filter's record of one step, and its weights in linear form, which spares the scheme its exps.
##
## The sums of the weights are exact, so no layout or split changes the decision to resample.
##
## Options: kind = "log".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weight_sums", keeps_weights=True)}
${include("primitives/soft_double")}
${include("primitives/sums_record")}

// Moments merge with no cancellation, however far the mean is from 0 (Chan, Golub and LeVeque).
// `squares` is the weighted sum of squared deviations.
<%! import numpy %>
${declare.record("Moments", numpy.dtype([(name, declarations.dtypes["real"]) for name in ("weight", "mean", "squares")]))}
typedef struct {
    vreal weight, mean, squares;
} LaneMoments;

% for name, t, merge in ("Moments", "real", "merge_moments"), ("LaneMoments", "vreal", "merge_lane_moments"):
INLINE ${name} ${merge}(${name} a, ${name} b)
{
    const ${t} weight = a.weight + b.weight, gap = b.mean - a.mean;
    const ${t} share = weight > 0 ? b.weight / weight : (${t})0;
    // Moving from the heavier mean keeps a light outlier from rounding it.
    const ${t} mean = a.weight > b.weight ? a.mean + gap * share : b.mean - gap * (weight > 0 ? a.weight / weight : (${t})0);
    const ${name} both = {weight, mean, a.squares + b.squares + gap * share * (gap * a.weight)};
    return both;
}

% endfor
// Each lane's share of a tile. Columns are padded, and what has no weight may hold anything.
INLINE LaneMoments tile_moments(Row r, uint first, global const real *weights, global const real *column)
{
    const uint end = first + tile_length(r.n, first);
    LaneMoments s = {0, 0, 0};
    FOR_LANES(i, first, end) {
        const vreal w = LOAD(global, real, weights + i);
        s.weight += w;
        s.mean += w > 0 ? w * LOAD(global, real, column + i) : (vreal)0;
    }
    s.mean = s.weight > 0 ? s.mean / s.weight : (vreal)0;
    FOR_LANES(i, first, end) {
        const vreal w = LOAD(global, real, weights + i), gap = LOAD(global, real, column + i) - s.mean;
        s.squares += w > 0 ? w * gap * gap : (vreal)0;
    }
    return s;
}

// The result is right in work-item 0.
INLINE Moments group_moments(LaneMoments own, local Moments *slots)
{
% if layout == "gpu":
    const Moments s = {own.weight, own.mean, own.squares};
    slots[LOCAL_ID] = s;
    for (uint reach = GROUP_SIZE / 2; reach; reach /= 2) {
        BARRIER();
        if (LOCAL_ID < reach) slots[LOCAL_ID] = merge_moments(slots[LOCAL_ID], slots[LOCAL_ID + reach]);
    }
    BARRIER();
    return slots[LOCAL_ID];
% else:
    real fields[3][LANES];
    STORE(private, real, fields[0], own.weight);
    STORE(private, real, fields[1], own.mean);
    STORE(private, real, fields[2], own.squares);
    Moments all = {0, 0, 0};
    for (uint k = 0; k < LANES; k++) {
        const Moments s = {fields[0][k], fields[1][k], fields[2][k]};
        all = merge_moments(all, s);
    }
    return all;
% endif
}

${scan.find_maximum("log_weights")}

${declare.scratch("Moments moments[size * chunks]")}
## A work-item reads back only the linear weights that it wrote.
<%declare:kernel name="weigh"
    takes="Row log_weights, real linear[], const real particles[], ulong pitch, uint columns"
    scratch="powers, moments"
    local="Moments moment_slots[GROUP_SIZE]">
    sum_chunk_powers(log_weights, powers, linear);
    for (uint c = 0; c < columns; c++) {
        LaneMoments own = {0, 0, 0};
        FOR_TILES(first, log_weights)
            own = merge_lane_moments(own, tile_moments(log_weights, first, linear, particles + c * pitch));
        const Moments both = group_moments(own, moment_slots);
        if (LOCAL_ID == 0) moments[c * chunks + chunk] = both;
    }
</%declare:kernel>

## The status is 1 if all the weights are zero, and 2 if one is NaN or infinite. The mean and the
## variance of each column follow the sums.
<%declare:kernel name="write_record" per="row"
    takes="Row log_weights, uint columns, ulong least_ess, Sums record[]"
    scratch="powers, moments">
    if (LOCAL_ID == 0) {
        uint128 squares;
        const uint128 total = join_powers(powers, chunks, &squares);
        const soft_double sum = uint128_to_soft(total, -52);
        const bits maximum = row_maximum(log_weights);
        const bool uneven = soft_times(sum, sum) < soft_times(least_ess, uint128_to_soft(squares, -51));
        const Sums found = {total, squares, maximum, usable(maximum) && uneven, usable(maximum) ? 0 : maximum ? 2 : 1};
        *record = found;
    }
    global real *out = (global real *)(record + 1);
    FOR_ITEMS(c, 0, columns) {
        Moments both = {0, 0, 0};
        for (uint k = 0; k < chunks; k++) both = merge_moments(both, moments[c * chunks + k]);
        out[2 * c] = both.mean;
        out[2 * c + 1] = both.weight > 0 ? both.squares / both.weight : 0;
    }
</%declare:kernel>
