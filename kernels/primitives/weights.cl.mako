## The exact scan of a row of weights.
##
## A weight becomes an integer below 2^53. A tile has fewer than 2^11 of them, so its sum fits 64
## bits; sums of tiles take 128. Integer addition is associative, so no tiling shows in the result.
##
## Options: kind ("linear" or "log").
${include("primitives/rows")}
${include("primitives/quantiser")}

% if layout == "gpu":
INLINE void quantise_own(Quantiser q, const bits *x, ulong *w)
{
% if kind == "linear" and real == "float":
    // A product with a power of two is exact, and on this scale a subnormal weight is 0 in any case.
    if (q.exponent > 52) {
        const float scale = power_of_two(52 + BIAS - (int)q.exponent);
        FOR_OWN(k) w[k] = as_float(x[k]) * scale;
        return;
    }
% endif
    FOR_OWN(k) w[k] = quantise(q, x[k]);
}

% endif
// This work-item's share of the sum of the integer weights of a tile.
INLINE ulong sum_tile(Row r, Quantiser q, uint first)
{
    const uint end = first + tile_length(r.n, first);
    vulong sum = 0;
% if shortcuts and real == "float":
    // The same integers, as limbs of 27 and 26 bits from float operations that are all exact.
    // 32 of them fit a 32-bit lane.
    if (q.moderate) {
        for (uint run = first; run < end; run += 32 * LANES) {
            vuint highs = 0, lows = 0;
            FOR_LANES(i, run, MIN(run + 32 * LANES, end)) {
                const vfloat w = moderate_weight(q, load_values(r, i)) * (q.inverse * 0x1p26f);
                const vint high = TO(int, w);
                highs += as_vuint(high);
                lows += as_vuint(TO(int, (w - TO(float, high)) * 0x1p26f));
            }
            sum += (TO(ulong, highs) << 26) + TO(ulong, lows);
        }
        return lane_sum(sum);
    }
% endif
% if layout == "gpu":
    bits x[ITEMS];
    ulong w[ITEMS];
    load_strided(r.values, r.n, first, NOTHING, x);
    quantise_own(q, x, w);
    FOR_OWN(k) sum += w[k];
% else:
    FOR_LANES(i, first, end) sum += quantise(q, load_values(r, i));
% endif
    return lane_sum(sum);
}

NOINLINE void sum_chunk_tiles(Row r)
{
    const bits maximum = settle_maximum(r);
    if (!usable(maximum)) return;
    const Quantiser q = quantiser(maximum);
    FOR_TILES(first, r) {
        const ulong total = group_sum(r.group, sum_tile(r, q, first));
        if (LOCAL_ID == 0) r.sums[first / TILE] = to_uint128(total);
    }
}

INLINE uint128 row_total(Row r) { return r.sums[tiles_in(r.n)]; }

INLINE uint128 carry_row(Row r) { return carry_tiles(r.group, r.sums, tiles_in(r.n)); }

// Fills `running` with the running sums within tile t, and returns the tile's length.
INLINE uint scan_weights(Row r, Quantiser q, uint t, local ulong *running)
{
    const uint first = t * TILE, length = tile_length(r.n, first);
    BARRIER();  // the last tile has been read
    FOR_LANES(i, 0, length) STORE(local, ulong, running + i, quantise(q, load_values(r, first + i)));
    scan_tile(r.group, running, length);
    return length;
}

// Whether this is the one work-item that works out a row's constants, and there are outputs to need them.
INLINE bool plans_row(Row r, uint size) { return usable(row_maximum(r)) && size > 0 && LOCAL_ID == 0; }
