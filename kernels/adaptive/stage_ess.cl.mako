## The effective sample size after a stage, and whether the row goes on to another.
##
## The level holds the totals of blocks of `block` particles, of which the last may be short.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}
${include("adaptive/ess")}
${include("adaptive/progress")}

${declare.scratch("uint128 partial[chunks]")}
// Sums the squared totals of all blocks but the last.
<%declare:kernel name="sum_squares"
    takes="Progress progress[1], ulong pitch, const soft_double level[pitch], uint depths[1], uint stage, uint n, ulong block,
           WorkGroup group"
    scratch="partial">
    if (stage >= *depths) return;
    const int exponent = soft_exponent(progress->total);
    uint128 squares = 0, total;
    FOR_CHUNK(i, (n - 1) / block, chunk, chunks) squares = add128(squares, squared_total(level[i], exponent));
    group_scan128(group, squares, &total);
    if (LOCAL_ID == 0) partial[chunk] = total;
</%declare:kernel>

## The level is at `offset` in the row's levels. `least_ess` is 0 at the last stage.
<%declare:kernel name="decide" per="row"
    takes="Progress progress[1], ulong pitch, const soft_double level[pitch], uint depths[1], uint stage, uint n, ulong block,
           ulong offset, ulong least_ess, soft_double ess[1], WorkGroup group"
    scratch="partial">
    if (stage >= *depths) return;
    uint128 squares = 0, total;
    FOR_ITEMS(k, 0, chunks) squares = add128(squares, partial[k]);
    group_scan128(group, squares, &total);
    GLOBAL_BARRIER();  // all have read the depth
    if (LOCAL_ID > 0) return;
    *ess = ess_of(progress->total, level[(n - 1) / block], total, n, block);
    *depths += *ess < least_ess;
    progress->block = block;
    progress->offset = offset;
</%declare:kernel>
