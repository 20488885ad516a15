## Pulls the units' copies of each shared parameter toward their mean, in the iterated block filter.
##
## `listed` has `count` columns: for each entry of a shared parameter, that of each unit in turn. A row of the grid is one
## of those in one filter. The means are those after resampling. Their sums are integers, so no layout changes them.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}

${declare.struct("Copies", "real values[], ulong pitch, uint columns, uint n, const uint listed[], uint count, real means[]")}

INLINE global real *column_of(Copies c, ulong row) { return c.values + (row / c.count * c.columns + c.listed[row % c.count]) * c.pitch; }

<%declare:kernel name="average" per="row"
    takes="WorkGroup group, Copies copies, const uint ancestors[], uint blocks, const uint block_of_column[]">
    global const real *x = column_of(copies, row);
    ancestors += (row / copies.count * blocks + block_of_column[copies.listed[row % copies.count]]) * copies.n;
    bits largest = 0;
    FOR_ITEMS(i, 0, copies.n) largest = MAX(largest, ((global const bits *)x)[i] & ~SIGN);
    const int exponent = MAX((int)(group_max_bits(group, largest) >> MANTISSA) - BIAS, -60);
    const real scale = power_of_two(30 - exponent);
    long sum = 0;
    FOR_ITEMS(i, 0, copies.n) sum += (long)(x[ancestors[i]] * scale);
    sum = group_sum(group, sum);
    if (LOCAL_ID == 0) copies.means[row] = (real)(sum / copies.n) * power_of_two(exponent - 30);
</%declare:kernel>

<%declare:kernel name="pull" takes="Copies copies, uint units, real strength_each">
    global const real *means = copies.means + row / units * units;
    global real *x = column_of(copies, row);
    real gaps = 0;
    for (uint unit = 0; unit < units; unit++) gaps += means[unit] - copies.means[row];
    FOR_CHUNK(i, copies.n, chunk, chunks) x[i] += gaps * strength_each;
</%declare:kernel>
