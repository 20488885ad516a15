## Running sums of float32 rows in double precision: two passes, for CPUs.
##
## A tile's values are rounded to a grid 2^-41 of the largest of them, on which all their sums are
## exact. Tiles are chained by one addition each, which the tile's last sum repeats. So sums of
## non-negative values never decrease.
##
## Parameters: those of team.cl.mako, with layout = "cpu" and uses_fp64; kind = "signed".
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="stages.mako"/>
<%include file="rows.cl.mako"/>
${lane_fold("lane_total", "double", "{} + {}")}
${lane_scan("lane_running", "Running", "double", "{} + {}")}

// Each tile's record is (sum, rounder). Adding the rounder and taking it off rounds to the grid.
FN global double *record(Row r, uint t) { return (global double *)(r.sums + t); }

FN vdouble on_grid(Row r, uint i, double rounder)
{
    return TO(double, as_vfloat(load_values(r, i))) + rounder - rounder;
}

APART void sum_part_tiles(Row r)
{
    bits part_top = 0;
    FOR_TILES(first, r) {
        const uint end = first + tile_length(r.n, first);
        vbits tops = 0;
        FOR_LANES(i, first, end) {
            const vbits key = order_key(load_values(r, i));
            tops = MAX(tops, key);
        }
        const bits top = lane_max(tops);
        const double rounder = as_double((ulong)((top >> MANTISSA) + 1023 - BIAS + 12) << 52) * 1.5;
        vdouble sum = 0;
        FOR_LANES(i, first, end) sum += on_grid(r, i, rounder);
        record(r, first / TILE)[0] = lane_total(sum);
        record(r, first / TILE)[1] = rounder;
        part_top = MAX(part_top, top);
    }
    r.tops[r.part] = part_top;
}

FN void carry(Row r)
{
    settle_top(r);
    double sum = 0;
    for (uint t = 0; t < tiles_in(r.n); t++) {
        const double next = record(r, t)[0];
        record(r, t)[0] = sum;
        sum += next;
    }
}

APART void emit_part(Row r, uint exclusive, global bits *out)
{
    FOR_TILES(first, r) {
        const double base = record(r, first / TILE)[0], rounder = record(r, first / TILE)[1];
        Running scan = lane_running_from(0);
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            const vdouble x = on_grid(r, i, rounder), sums = lane_running(&scan, x);
            store_bits(out + i, r.n - i, as_vbits(TO(float, base + (exclusive ? sums - x : sums))));
        }
    }
}

<%stages:row_pipeline parameters="${['global bits *result, ulong result_offset, uint exclusive']}"
    scan="0" stages="${[
    ('sum_tiles', 'sum_part_tiles(r)'),
    ('carry_row', 'carry(r)'),
    ('emit', 'if (usable(row_top(r))) emit_part(r, exclusive, result + result_offset + row * n)'),
]}"/>
