## The exact scan of a row of weights.
##
## A weight becomes the integer floor(w * 2^(52 - E)), where 2^E <= max w < 2^(E + 1). A tile has
## fewer than 2^11 of them, so its sum fits 64 bits; sums of tiles take 128. Integer addition is
## associative, so no tiling shows in the result. Linear weights need no floating-point operation.
##
## Parameters: kind ("linear" or "log").
<%include file="rows.cl.mako"/>

typedef struct {
    bits top;       // the largest value
    bits exponent;  // of the largest linear weight, biased; subnormals count as 1
    uint lift;      // takes its leading bit to bit 52
% if shortcuts:
    bool moderate;  // whether floats can scale the weights with no overflow or underflow
    real inverse;   // 2^-E, if so
% endif
} Quantiser;

% if kind == "log":
<%include file="exp.cl.mako"/>

FN Quantiser quantiser(bits top)
{
    const Quantiser q = {from_key(top), BIAS, 52 - MANTISSA${", true, 1" * shortcuts}};
    return q;
}

// exp(x - top), but at least exp(-45). That is below 2^-64, so its integer is 0. A NaN fails the
// comparison and goes there too.
FN vreal moderate_weight(Quantiser q, vbits x)
{
    const vreal gap = as_vreal(x) - as_${real}(q.top);
    vbits power;
    const vreal mantissa = exp_parts(gap > (real)-45 ? gap : (vreal)-45, &power);
    return as_vreal(as_vbits(mantissa) + (power << MANTISSA));
}

FN vulong quantise(Quantiser q, vbits x)
{
    const vbits w = as_vbits(moderate_weight(q, x)), gap = BIAS - (w >> MANTISSA);
    const vulong whole = TO(ulong, (w & (HIDDEN - 1)) | HIDDEN) << (52 - MANTISSA);
    return whole >> TO(ulong, MIN(gap, (vbits)63));
}

// The weight on the scale where its integer form is 2^52 times as large.
FN vreal relative_weight(Quantiser q, vbits x) { return exponential(as_vreal(x) - as_${real}(q.top)); }
% else:
FN Quantiser quantiser(bits top)
{
    Quantiser q = {top, MAX(top >> MANTISSA, (bits)1), (uint)clz((ulong)MIN(top, HIDDEN)) - 11};
% if shortcuts:
    q.moderate = q.exponent > 66 && q.exponent < 2 * BIAS - 66;
    q.inverse = power_of_two(BIAS - (int)q.exponent);
% endif
    return q;
}

FN vulong quantise(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, field = magnitude >> MANTISSA;
    const vbits exponent = MAX(field, (vbits)1), gap = q.exponent - exponent;
    const vbits mantissa = magnitude + HIDDEN - (exponent << MANTISSA);
    return TO(ulong, mantissa) << q.lift >> TO(ulong, MIN(gap, (vbits)63));
}
% if real == "float" or uses_fp64:

// The weight, but at least 2^-64 of the largest, since subnormals are slow on some CPUs.
FN vreal moderate_weight(Quantiser q, vbits x)
{
    const vreal least = as_${real}((q.exponent - 64) << MANTISSA);
    return as_vreal(x) > least ? as_vreal(x) : least;
}

FN vreal relative_weight(Quantiser q, vbits x)
{
    const vbits magnitude = x & ~SIGN, exponent = MAX(magnitude >> MANTISSA, (vbits)1);
    const vbits gap = MIN(q.exponent - exponent, (vbits)(2 * BIAS - 2)), first = gap >> 1;
    const vreal mantissa = TO(real, magnitude + HIDDEN - (exponent << MANTISSA));
    return mantissa * power_of_two(q.lift - 52)
        * as_vreal((BIAS - first) << MANTISSA) * as_vreal((BIAS - gap + first) << MANTISSA);
}
% endif
% endif

// w^2 / 2^53 for an integer weight, which is again below 2^53.
FN vulong squared(vulong w) { return high_products(w << 11, w << 11) >> 11; }

// This work-item's share of the sum of the integer weights of a tile.
FN ulong sum_tile(Row r, Quantiser q, uint first)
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
    FOR_LANES(i, first, end) sum += quantise(q, load_values(r, i));
    return lane_sum(sum);
}

APART void sum_part_tiles(Row r)
{
    const bits top = settle_top(r);
    if (!usable(top)) return;
    const Quantiser q = quantiser(top);
    FOR_TILES(first, r) {
        const ulong total = team_sum(r.team, sum_tile(r, q, first));
        if (ITEM == 0) r.sums[first / TILE] = widen(total);
    }
}

FN wide row_total(Row r) { return r.sums[tiles_in(r.n)]; }

// Fills `running` with the running sums within tile t, and returns the tile's length.
FN uint scan_weights(Row r, Quantiser q, uint t, local ulong *running)
{
    const uint first = t * TILE, length = tile_length(r.n, first);
    SYNC();  // the last tile has been read
    FOR_LANES(i, 0, length) STORE(local, ulong, running + i, quantise(q, load_values(r, first + i)));
    scan_tile(r.team, running, length);
    return length;
}
