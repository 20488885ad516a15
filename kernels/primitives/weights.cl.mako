## The exact scan of a row of weights.
##
## A weight becomes an integer below 2^53. A tile has fewer than 2^11 of them, so its sum fits 64
## bits; sums of tiles take 128. Integer addition is associative, so no tiling shows in the result.
##
## Options: kind ("linear" or "log").
${include("primitives/rows")}
${include("primitives/quantiser")}

% if layout == "gpu":
// Quantises a work-item's ITEMS weights.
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
% if shortcuts and real == "float":
// Sums of floor(x * 2^26), for x below 2^27, in limbs of 27 and 26 bits. All is exact, and 32 terms fit a lane.
typedef struct {
    vuint high, low;
} Limbs;

INLINE void add_limbs(Limbs *sum, vfloat x)
{
    const vint high = TO(int, x);
    sum->high += as_vuint(high);
    sum->low += as_vuint(TO(int, (x - TO(float, high)) * 0x1p26f));
}

// Lanes with the same total as the limbs. Widening neighbours in pairs takes no shuffle.
INLINE vulong joined_limbs(Limbs sum)
{
<% half = f"ulong{lanes // 2}" %>\
    const ${half} high = as_${half}(sum.high), low = as_${half}(sum.low);
    return (vulong)((((high & 0xffffffffUL) + (high >> 32)) << 26) + (low & 0xffffffffUL) + (low >> 32), (${half})0);
}

% endif
// This work-item's share of the sum of the integer weights of a tile.
INLINE ulong sum_tile(Row r, Quantiser q, uint first)
{
    const uint end = first + tile_length(r.n, first);
    vulong sum = 0;
% if shortcuts and real == "float":
    if (q.moderate) {
        ROLLED for (uint run = first; run < end; run += 32 * LANES) {
            Limbs limbs = {0, 0};
            ROLLED FOR_LANES(i, run, MIN(run + 32 * LANES, end)) add_limbs(&limbs, moderate_weight(q, load_values(r, i)) * (q.inverse * 0x1p26f));
            sum += joined_limbs(limbs);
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

% if shortcuts and kind == "linear":
NOINLINE ulong sum_tile_apart(const Row *r, bits maximum, uint first) { return sum_tile(*r, quantiser(maximum), first); }

// `find_chunk_maximum` and `sum_chunk_tiles`, with fewer reads of memory. If a tile reaches the exponent of the largest
// weight so far, that is probably the row's exponent, as with bounded weights.
// The first pass sums such a tile while it is in
// the cache, and notes the exponent. The second sums the tiles whose note is not the row's exponent.
NOINLINE void find_maximum_and_sum(Row r)
{
    bits maximum = 0;
    if (r.wanted) FOR_TILES(first, r) {
        vbits largest = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) largest = MAX(largest, ordinal(load_values(r, i)));
        const bits own = lane_max(largest);
        const bool reaches = own >> MANTISSA == maximum >> MANTISSA && maximum >= HIDDEN && usable(maximum);
        maximum = MAX(maximum, own);
        r.sums[first / TILE] = reaches ? (uint128)(sum_tile_apart(&r, maximum, first), maximum >> MANTISSA) : (uint128)0;
    }
    r.maxima[r.chunk] = maximum;
}

NOINLINE void sum_other_tiles(Row r)
{
    const bits maximum = settle_maximum(r);
    if (usable(maximum)) FOR_TILES(first, r) {
        const uint128 noted = r.sums[first / TILE];
        r.sums[first / TILE] = to_uint128(noted.y && noted.y == maximum >> MANTISSA ? noted.x : sum_tile_apart(&r, maximum, first));
    }
}

% endif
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
