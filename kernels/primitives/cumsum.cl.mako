## Running sums along rows.
##
## Integers wrap, as in NumPy. A float becomes a fixed-point number, high + low / 2^52, scaled so
## that no sum of the row overflows. Those sums are exact, and each is then rounded by one
## non-decreasing function.
##
## Parameters: those of team.cl.mako, kind ("signed" floats or "integer").
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="stages.mako"/>
<%include file="rows.cl.mako"/>

% if kind == "integer":
APART void sum_part_tiles(Row r)
{
    FOR_TILES(first, r) {
        vbits sum = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) sum += load_values(r, i);
        const ulong total = team_sum(r.team, lane_sum(TO(ulong, sum)));
        if (ITEM == 0) r.sums[first / TILE] = widen(total);
    }
}

% if layout == "cpu":
${lane_scan("lane_running", "Running", "bits", "{} + {}")}
% endif

APART void emit_part(Row r, uint exclusive, local ulong *running, global bits *out)
{
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first);
% if layout == "cpu":
        Running scan = lane_running_from((bits)r.sums[first / TILE].x);
        FOR_LANES(i, first, first + length) {
            const vbits x = load_values(r, i), sums = lane_running(&scan, x);
            store_bits(out + i, r.n - i, exclusive ? sums - x : sums);
        }
% else:
        FOR_LANES(i, 0, length) STORE(local, ulong, running + i, TO(ulong, load_values(r, first + i)));
        scan_tile(r.team, running, length);
        const bits base = r.sums[first / TILE].x;
        FOR_LANES(i, 0, length) {
            const vbits sum = base + TO(bits, LOAD(local, ulong, running + i));
            store_bits(out + first + i, length - i, exclusive ? sum - load_values(r, first + i) : sum);
        }
% endif
    }
}
% else:
#define LOW_BITS ((1UL << 52) - 1)

typedef struct {
    vulong high, low;  // in two's complement
} Fixed;

// The biased exponent at which a mantissa, with its leading bit moved to bit 62, is its own `high`.
FN uint unit_exponent(Row r, bits top) { return MAX((uint)(top >> MANTISSA), 1u) + 32 - clz(r.n); }

FN Fixed to_fixed(vbits x, uint unit)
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

FN wide shifted_up(long x, uint n) { return (wide)((ulong)x << n, (ulong)(x >> 1 >> (63 - n))); }

APART void sum_part_tiles(Row r)
{
    const uint unit = unit_exponent(r, settle_top(r));
    FOR_TILES(first, r) {
        vulong highs = 0, lows = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const Fixed x = to_fixed(load_values(r, i), unit);
            highs += x.high;
            lows += x.low;
        }
        wide total;
        team_scan_wide(r.team, wide_add(shifted_up(lane_sum(highs), 52), shifted_up(lane_sum(lows), 0)), &total);
        if (ITEM == 0) r.sums[first / TILE] = total;
    }
}

// The sums sit one slot up in `highs` and `lows`, after a zero, where exclusive sums begin.
APART void emit_part(Row r, uint exclusive, local ulong *highs, local ulong *lows, global bits *out)
{
    const uint unit = unit_exponent(r, row_top(r));
    const int power = (int)unit - BIAS - 62;
    const real scale = power_of_two(power / 2), rescale = power_of_two(power - power / 2);
    const real below_one = 1 - power_of_two(-MANTISSA - 1);
    if (ITEM == 0) highs[0] = lows[0] = 0;
    FOR_TILES(first, r) {
        const uint length = tile_length(r.n, first);
        FOR_LANES(i, 0, length) {
            const Fixed x = to_fixed(load_values(r, first + i), unit);
            STORE(local, ulong, highs + i + 1, x.high);
            STORE(local, ulong, lows + i + 1, x.low);
        }
        scan_tile(r.team, highs + 1, length);
        scan_tile(r.team, lows + 1, length);
        const wide base = r.sums[first / TILE];
        FOR_LANES(i, 0, length) {
            const vlong low = as_vlong(LOAD(local, ulong, lows + i + 1 - exclusive) + (base.x & LOW_BITS));
            const vlong high = as_vlong(LOAD(local, ulong, highs + i + 1 - exclusive) + wide_shift(base, 52));
            // A fraction below 1 cannot lift a rounded `high` over the next one.
            const vreal fraction = TO(real, low & (long)LOW_BITS) * power_of_two(-52);
            const vreal sum = TO(real, high + (low >> 52)) + MIN(fraction, (vreal)below_one);
            store_bits(out + first + i, length - i, as_vbits(sum * scale * rescale));
        }
        SYNC();  // the sums have been read
    }
}
% endif

<%
    integer = kind == "integer"
    emit = "emit_part(r, exclusive, highs, out)" if integer else (
        "if (usable(row_top(r))) emit_part(r, exclusive, highs, lows, out)")
%>
<%stages:row_pipeline parameters="${['global bits *result, ulong result_offset, uint exclusive']}"
    stages="${[('emit', emit)]}" skip="${int(integer)}">
    local ulong highs[TILE + 1]${"" if integer else ", lows[TILE + 1]"};
    global bits *out = result + result_offset + row * n;
</%stages:row_pipeline>
