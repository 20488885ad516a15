## Turns short rows of logarithms, in place, into proportions. A lane takes a row.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/exp")}
${include("primitives/roots")}
${include("runtime/lanes")}

// Element k of each of `count` rows. Spare lanes repeat the last.
INLINE vreal load_column(global const real *rows, uint length, uint count, uint k)
{
    real staged[LANES];
    for (uint lane = 0; lane < LANES; lane++) staged[lane] = rows[MIN(lane, count - 1) * length + k];
    return LOAD(private, real, staged);
}

INLINE void store_column(global real *rows, uint length, uint count, uint k, vreal x)
{
    real staged[LANES];
    STORE(private, real, staged, x);
    for (uint lane = 0; lane < count; lane++) rows[lane * length + k] = staged[lane];
}

<%declare:kernel name="proportions" takes="real values[], ulong n, uint length, uint status[]">
    const ulong end = split(n, chunk + 1, chunks);
    for (ulong i = split(n, chunk, chunks) + LOCAL_ID * LANES; i < end; i += GROUP_SIZE * LANES) {
        global real *rows = values + i * length;
        const uint count = MIN(end - i, (ulong)LANES);
        vreal maximum = -INFINITY, sum = 0;
        for (uint k = 0; k < length; k++) {
            const vreal x = load_column(rows, length, count, k);
            maximum = MAX(maximum, x);
        }
        if (any_real(maximum == (real)-INFINITY)) atomic_or(status, 1);
        for (uint k = 0; k < length; k++) {
            const vreal x = exponential(load_column(rows, length, count, k) - maximum);
            store_column(rows, length, count, k, x);
            sum += x;
        }
        const vreal factor = reciprocal(sum);
        for (uint k = 0; k < length; k++) {
            const vreal x = load_column(rows, length, count, k) * factor;
            store_column(rows, length, count, k, MIN(x, (vreal)1));
        }
    }
</%declare:kernel>
