## A filter's record of one step, and its weights in linear form, which spares the scheme its exps.
##
## The Row is that of the linear weights, of which the largest is 1. Their sums are exact, so no layout
## or split changes the decision to resample.
##
## It needs kind = "linear". `space` is the address space of the particles.
<%page args="space: str"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_fold" file="/runtime/defs.mako"/>
${include("primitives/exp")}
${include("primitives/weight_sums")}
${include("primitives/soft_double")}
${include("primitives/sums_record")}

#define LINEAR_ONE ((bits)BIAS << MANTISSA)

INLINE vbits linear_weight(vbits log_weight, real largest)
{
    const vreal w = clamped_exp(as_vreal(log_weight) - largest);
    return as_vbits(w >= 0x1p-52f ? w : (vreal)0);
}

// A float32 square is rounded as a float, which every device does alike, and then counts as an integer.
% if real == "float" and layout == "gpu":
INLINE ulong square_of(float w) { return w * w * 0x1p51f; }
% endif

// Whether the ESS threshold exceeds n, so that the decision to resample needs no sum of squares.
INLINE bool always_resamples(Row r, soft_double least_ess) { return least_ess > to_soft(r.n, 0); }

// Writes the linear weights, with 0 where the integer is 0, and the sums of the tiles and of the chunk.
NOINLINE void weigh_chunk(Row r, global const bits *log_weights, bits maximum, bool with_squares, global uint128 *powers)
{
    const real largest = as_${real}(log_weight_of(maximum));
    uint128 sum = 0, squares = 0;
    FOR_TILES(first, r) {
        vulong tile_sum = 0, tile_squares = 0;
% if layout == "gpu":
        bits x[ITEMS];
        ulong wholes[ITEMS];
        load_strided(log_weights, r.n, first, MINUS_INFINITE, x);
        global bits *out = (global bits *)r.values + first + LOCAL_ID;
        const int left = r.n - first - LOCAL_ID;
        FOR_OWN(k) {
            const bits w = x[k] = linear_weight(x[k], largest);
            if ((int)(k * GROUP_SIZE) < left) out[k * GROUP_SIZE] = w;
            tile_sum += wholes[k] = (ulong)(as_${real}(w) * 0x1p52f);
        }
        if (with_squares) FOR_OWN(k) tile_squares += ${"square_of(as_float(x[k]))" if real == "float" else "squared(wholes[k])"};
% else:
        const uint end = first + tile_length(r.n, first);
        FOR_LANES(i, first, end) {
            FETCH_AHEAD(log_weights + i);
            store_bits((global bits *)r.values + i, r.n - i, linear_weight(load_bits(log_weights + i, r.n - i, MINUS_INFINITE), largest));
        }
        // A CPU overlaps the iterations of two short loops better than those of a long one.
% if real == "float":
        for (uint run = first; run < end; run += 32 * LANES) {
            Limbs sums = {0, 0}, products = {0, 0};
            ROLLED FOR_LANES(i, run, MIN(run + 32 * LANES, end)) {
                const vfloat w = as_vreal(load_values(r, i));
                add_limbs(&sums, w * 0x1p26f);
                if (with_squares) add_limbs(&products, w * w * 0x1p25f);
            }
            tile_sum += joined_limbs(sums), tile_squares += joined_limbs(products);
        }
% else:
        FOR_LANES(i, first, end) {
            const vulong whole = quantise_below_two(load_values(r, i));
            tile_sum += whole;
            if (with_squares) tile_squares += squared(whole);
        }
% endif
% endif
        const uint128 tile = to_uint128(group_sum(r.group, lane_sum(tile_sum)));
        if (LOCAL_ID == 0) r.sums[first / TILE] = tile;
        sum = add128(sum, tile);
        if (with_squares) squares = add128(squares, to_uint128(group_sum(r.group, lane_sum(tile_squares))));
    }
    // If all have vanished, the moments are those of equal weights, with which a filter may go on.
    if (!maximum) FOR_TILES(first, r) ROLLED FOR_ITEMS(i, first, first + tile_length(r.n, first)) ((global bits *)r.values)[i] = LINEAR_ONE;
    if (LOCAL_ID == 0) powers[2 * r.chunk] = sum, powers[2 * r.chunk + 1] = squares;
}

// Writes a record's sums, its decision to resample and its status.
// The status is 1 if all the weights are zero, and 2 if one is NaN or infinite.
NOINLINE void write_sums(Row r, global const uint128 *powers, bits maximum, soft_double least_ess, global Sums *record)
{
    uint128 squares;
    const uint128 total = join_powers(r, powers, &squares);
    if (LOCAL_ID > 0) return;
    const soft_double sum = uint128_to_soft(total, -52);
    const bool uneven = always_resamples(r, least_ess) || soft_times(sum, sum) < soft_times(least_ess, uint128_to_soft(squares, -51));
    const uint status = maximum == 0 ? 1 : maximum < INVALID_LOG ? 0 : 2;
    // rusticl crashes on the copy of a whole record.
    record->total = total, record->squares = squares, record->maximum = maximum;
    record->stages = uneven && !status, record->status = status;
}

// Moments merge with no cancellation, however far the mean is from 0 (Chan, Golub and LeVeque).
// `squares` is the weighted sum of squared deviations.
${declare.record("Moments", "real weight, real mean, real squares")}

INLINE Moments merge_moments(Moments a, Moments b)
{
    const real weight = a.weight + b.weight, gap = b.mean - a.mean;
    const real share = weight > 0 ? b.weight / weight : 0;
    // Moving from the heavier mean keeps a light outlier from rounding it.
    const real mean = a.weight > b.weight ? a.mean + gap * share : b.mean - gap * (weight > 0 ? a.weight / weight : 0);
    const Moments both = {weight, mean, a.squares + b.squares + gap * share * (gap * a.weight)};
    return both;
}

${lane_fold("lane_total", real, "{} + {}")}

// Returns the moments of this work-item's share of a tile. Columns are padded, and a particle of zero weight may hold
// anything.
INLINE Moments tile_moments(Row r, uint first, ${space} const real *column)
{
    Moments s = {0, 0, 0};
% if layout == "gpu":
    bits w[ITEMS];
    real x[ITEMS];
    load_strided(r.values, r.n, first, 0, w);
    FOR_OWN(k) x[k] = column[MIN(first + LOCAL_ID + k * GROUP_SIZE, r.n - 1)];
    FOR_OWN(k) x[k] = w[k] ? x[k] : 0, s.weight += as_vreal(w[k]), s.mean += as_vreal(w[k]) * x[k];
    s.mean = s.weight > 0 ? s.mean / s.weight : 0;
    FOR_OWN(k) s.squares += as_vreal(w[k]) * (x[k] - s.mean) * (x[k] - s.mean);
% else:
    const uint end = first + tile_length(r.n, first);
    vreal weights = 0, sums = 0, squares = 0;
    FOR_LANES(i, first, end) {
        const vreal w = as_vreal(load_values(r, i));
        weights += w;
        sums += w > 0 ? w * LOAD(${space}, real, column + i) : (vreal)0;
    }
    s.weight = lane_total(weights);
    s.mean = s.weight > 0 ? lane_total(sums) / s.weight : 0;
    FOR_LANES(i, first, end) {
        const vreal w = as_vreal(load_values(r, i)), gap = LOAD(${space}, real, column + i) - s.mean;
        squares += w > 0 ? w * gap * gap : (vreal)0;
    }
    s.squares = lane_total(squares);
% endif
    return s;
}

// Merges the moments of all the work-items. The result is right in work-item 0.
INLINE Moments group_moments(Moments partial, local Moments *slots)
{
% if layout == "gpu":
    slots[LOCAL_ID] = partial;
    for (uint reach = GROUP_SIZE / 2; reach; reach /= 2) {
        BARRIER();
        if (LOCAL_ID < reach) slots[LOCAL_ID] = merge_moments(slots[LOCAL_ID], slots[LOCAL_ID + reach]);
    }
    BARRIER();
    // Intel's compiler would copy the whole struct through the stack.
    const Moments all = {slots[LOCAL_ID].weight, slots[LOCAL_ID].mean, slots[LOCAL_ID].squares};
    return all;
% else:
    return partial;
% endif
}

// Writes the moments of each column over the chunk. A work-item reads only the linear weights that it wrote.
NOINLINE void chunk_moments(Row r, ${space} const real *particles, ulong pitch, uint columns, local Moments *slots,
                            global Moments *moments)
{
    for (uint c = 0; c < columns; c++) {
        Moments partial = {0, 0, 0};
        FOR_TILES(first, r) {
            const Moments tile = tile_moments(r, first, particles + c * pitch);
            partial = ${int(layout == "cpu")} && partial.weight == 0 ? tile : merge_moments(partial, tile);
        }
        const Moments both = group_moments(partial, slots);
        if (LOCAL_ID == 0) moments[c * r.chunks + r.chunk] = both;
    }
}

// Merges the chunks' moments, and writes each column's mean and variance.
INLINE void write_moments(Row r, global const Moments *moments, uint columns, local Moments *slots, global real *out)
{
    for (uint c = 0; c < columns; c++) {
        Moments partial = {0, 0, 0};
        FOR_ITEMS(k, 0, r.chunks) {
            const Moments part = moments[c * r.chunks + k];
            partial = r.chunks > 1 ? merge_moments(partial, part) : part;
        }
        if (r.chunks > 1) partial = group_moments(partial, slots);
        if (LOCAL_ID > 0) continue;
        out[2 * c] = partial.mean;
        out[2 * c + 1] = partial.weight > 0 ? partial.squares / partial.weight : 0;
    }
}
