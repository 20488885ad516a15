## Running sums of float32 rows in double precision: two passes, for CPUs.
##
## A tile's values are rounded to a grid 2^-41 of the largest of them, on which all their sums are
## exact. Tiles are chained by one addition each, which the tile's last sum repeats. So sums of
## non-negative values never decrease.
##
## Options: kind = "signed". It needs the cpu layout and fp64.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_fold, lane_scan" file="/runtime/defs.mako"/>
${include("primitives/rows")}

${lane_fold("lane_total", "double", "{} + {}")}
${lane_scan("lane_running", "Running", "double", "{} + {}")}

// Each tile's record is (sum, rounder). Adding the rounder and taking it off rounds to the grid.
INLINE global double *record(Row r, uint t) { return (global double *)(r.sums + t); }

INLINE vdouble on_grid(Row r, uint i, double rounder)
{
    return TO(double, as_vfloat(load_values(r, i))) + rounder - rounder;
}

<%declare:kernel name="sum_tiles" takes="Row x">
    bits chunk_maximum = 0;
    FOR_TILES(first, x) {
        const uint end = first + tile_length(x.n, first);
        vbits largest = 0;
        FOR_LANES(i, first, end) {
            const vbits ordinals = ordinal(load_values(x, i));
            largest = MAX(largest, ordinals);
        }
        const bits maximum = lane_max(largest);
        const double rounder = as_double((ulong)((maximum >> MANTISSA) + 1023 - BIAS + 12) << 52) * 1.5;
        vdouble sum = 0;
        FOR_LANES(i, first, end) sum += on_grid(x, i, rounder);
        record(x, first / TILE)[0] = lane_total(sum);
        record(x, first / TILE)[1] = rounder;
        chunk_maximum = MAX(chunk_maximum, maximum);
    }
    x.maxima[x.chunk] = chunk_maximum;
</%declare:kernel>

<%declare:kernel name="carry" per="row" takes="Row x">
    settle_maximum(x);
    double sum = 0;
    for (uint t = 0; t < tiles_in(x.n); t++) {
        const double next = record(x, t)[0];
        record(x, t)[0] = sum;
        sum += next;
    }
</%declare:kernel>

<%declare:kernel name="emit" takes="Row x, uint exclusive, bits out[x.n]">
    if (!usable(row_maximum(x))) return;
    FOR_TILES(first, x) {
        const double base = record(x, first / TILE)[0], rounder = record(x, first / TILE)[1];
        Running scan = lane_running_from(0);
        FOR_LANES(i, first, first + tile_length(x.n, first)) {
            const vdouble terms = on_grid(x, i, rounder), sums = lane_running(&scan, terms);
            store_bits(out + i, x.n - i, as_vbits(TO(float, base + (exclusive ? sums - terms : sums))));
        }
    }
</%declare:kernel>
