## Running sums along rows.
##
## Integers wrap, as in NumPy. A float becomes a fixed-point number, high + low / 2^52, scaled so
## that no sum of the row overflows. Those sums are exact, and each is then rounded by one
## non-decreasing function.
##
## Options: kind ("signed" floats or "integer").
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
<%namespace import="lane_scan" file="/runtime/defs.mako"/>
${include("primitives/rows")}

% if kind == "integer":
<%declare:kernel name="sum_tiles" takes="Row x">
    FOR_TILES(first, x) {
        vbits sum = 0;
        FOR_LANES(i, first, first + tile_length(x.n, first)) sum += load_values(x, i);
        const ulong total = group_sum(x.group, lane_sum(TO(ulong, sum)));
        if (LOCAL_ID == 0) x.sums[first / TILE] = to_uint128(total);
    }
</%declare:kernel>

${scan.carry("x")}

% if layout == "cpu":
${lane_scan("lane_running", "Running", "bits", "{} + {}")}
% endif

<%declare:kernel name="emit" takes="Row x, uint exclusive, bits out[x.n]" local="ulong running[TILE]">
    FOR_TILES(first, x) {
        const uint length = tile_length(x.n, first);
% if layout == "cpu":
        Running scan = lane_running_from((bits)x.sums[first / TILE].x);
        FOR_LANES(i, first, first + length) {
            const vbits terms = load_values(x, i), sums = lane_running(&scan, terms);
            store_bits(out + i, x.n - i, exclusive ? sums - terms : sums);
        }
% else:
        FOR_LANES(i, 0, length) STORE(local, ulong, running + i, TO(ulong, load_values(x, first + i)));
        scan_tile(x.group, running, length);
        const bits base = x.sums[first / TILE].x;
        FOR_LANES(i, 0, length) {
            const vbits sum = base + TO(bits, LOAD(local, ulong, running + i));
            store_bits(out + first + i, length - i, exclusive ? sum - load_values(x, first + i) : sum);
        }
% endif
    }
</%declare:kernel>
% else:
${require(real)}
#define LOW_BITS ((1UL << 52) - 1)

typedef struct {
    vulong high, low;  // in two's complement
} Fixed;

// The biased exponent at which a mantissa, with its leading bit moved to bit 62, is its own `high`.
INLINE uint unit_exponent(Row r, bits maximum) { return MAX((uint)(maximum >> MANTISSA), 1u) + 32 - clz(r.n); }

INLINE Fixed to_fixed(vbits x, uint unit)
{
    const vbits magnitude = x & ~SIGN, exponent = MAX(magnitude >> MANTISSA, (vbits)1);
    const vulong leading = TO(ulong, magnitude + HIDDEN - (exponent << MANTISSA)) << (62 - MANTISSA);
    const vbits down = unit - exponent, within = MIN(down, (vbits)52);
    const vulong high = leading >> TO(ulong, MIN(down, (vbits)63));
    const vulong low = leading << TO(ulong, 52 - within) >> TO(ulong, MIN(down - within, (vbits)63));
    const vulong sign = -TO(ulong, x >> (8 * sizeof(bits) - 1));
    const Fixed fixed = {(high ^ sign) - sign, ((low & LOW_BITS) ^ sign) - sign};
    return fixed;
}

INLINE uint128 shifted_up(long x, uint n) { return (uint128)((ulong)x << n, (ulong)(x >> 1 >> (63 - n))); }

${scan.find_maximum("x")}

<%declare:kernel name="sum_tiles" takes="Row x">
    const uint unit = unit_exponent(x, settle_maximum(x));
    FOR_TILES(first, x) {
        vulong highs = 0, lows = 0;
        FOR_LANES(i, first, first + tile_length(x.n, first)) {
            const Fixed term = to_fixed(load_values(x, i), unit);
            highs += term.high;
            lows += term.low;
        }
        const uint128 total = group_sum128(x.group, add128(shifted_up(lane_sum(highs), 52), shifted_up(lane_sum(lows), 0)));
        if (LOCAL_ID == 0) x.sums[first / TILE] = total;
    }
</%declare:kernel>

${scan.carry("x")}

// The sums sit one slot up in `highs` and `lows`, after a zero, where exclusive sums begin.
<%declare:kernel name="emit" takes="Row x, uint exclusive, bits out[x.n]"
    local="ulong highs[TILE + 1], ulong lows[TILE + 1]">
    const bits maximum = row_maximum(x);
    if (!usable(maximum)) return;
    const uint unit = unit_exponent(x, maximum);
    const int power = (int)unit - BIAS - 62;
    const real scale = power_of_two(power / 2), rescale = power_of_two(power - power / 2);
    const real below_one = 1 - power_of_two(-MANTISSA - 1);
    if (LOCAL_ID == 0) highs[0] = lows[0] = 0;
    FOR_TILES(first, x) {
        const uint length = tile_length(x.n, first);
        FOR_LANES(i, 0, length) {
            const Fixed term = to_fixed(load_values(x, first + i), unit);
            STORE(local, ulong, highs + i + 1, term.high);
            STORE(local, ulong, lows + i + 1, term.low);
        }
        scan_tile(x.group, highs + 1, length);
        scan_tile(x.group, lows + 1, length);
        const uint128 base = x.sums[first / TILE];
        FOR_LANES(i, 0, length) {
            const vlong low = as_vlong(LOAD(local, ulong, lows + i + 1 - exclusive) + (base.x & LOW_BITS));
            const vlong high = as_vlong(LOAD(local, ulong, highs + i + 1 - exclusive) + shift128(base, 52));
            // A fraction below 1 cannot lift a rounded `high` over the next one.
            const vreal fraction = TO(real, low & (long)LOW_BITS) * power_of_two(-52);
            const vreal sum = TO(real, high + (low >> 52)) + MIN(fraction, (vreal)below_one);
            store_bits(out + first + i, length - i, as_vbits(sum * scale * rescale));
        }
        BARRIER();  // the sums have been read
    }
</%declare:kernel>
% endif
