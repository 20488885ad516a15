## Turns short rows of logarithms, in place, into proportions. A lane takes a row.
##
## Parameters: those of team.cl.mako.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/primitives/exp.cl.mako"/>
<%include file="/primitives/roots.cl.mako"/>
${lane_any("int" if real == "float" else "long")}

// Element k of each of `count` rows. Spare lanes repeat the last.
FN vreal load_column(global const real *rows, uint length, uint count, uint k)
{
    real staged[LANES];
    for (uint lane = 0; lane < LANES; lane++) staged[lane] = rows[MIN(lane, count - 1) * length + k];
    return LOAD(private, real, staged);
}

FN void store_column(global real *rows, uint length, uint count, uint k, vreal x)
{
    real staged[LANES];
    STORE(private, real, staged, x);
    for (uint lane = 0; lane < count; lane++) rows[lane * length + k] = staged[lane];
}

<%call expr="pipeline([f'global {real} *values, ulong values_offset, ulong n, uint length, global uint *verdict'],
                      [('proportions', '')])">
    const ulong end = share(n, part + 1, parts);
    for (ulong i = share(n, part, parts) + ITEM * LANES; i < end; i += GROUP * LANES) {
        global real *rows = values + values_offset + i * length;
        const uint count = MIN(end - i, (ulong)LANES);
        vreal top = -INFINITY, sum = 0;
        for (uint k = 0; k < length; k++) {
            const vreal x = load_column(rows, length, count, k);
            top = MAX(top, x);
        }
        if (ANY(top == (real)-INFINITY)) atomic_or(verdict, 1);
        for (uint k = 0; k < length; k++) {
            const vreal x = exponential(load_column(rows, length, count, k) - top);
            store_column(rows, length, count, k, x);
            sum += x;
        }
        const vreal factor = reciprocal(sum);
        for (uint k = 0; k < length; k++) {
            const vreal x = load_column(rows, length, count, k) * factor;
            store_column(rows, length, count, k, MIN(x, (vreal)1));
        }
    }
</%call>
