## What an adaptive butterfly adds to a stage on the gpu layout: the test of the ESS before it, and the results of
## a row that stops. Every work-group makes the test for itself, which saves the launches of ess_test.cl.mako,
## stage_ess.cl.mako and reweigh.cl.mako.
##
## Options: first, kind.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}
${include("adaptive/absolute")}
${include("adaptive/ess")}

// `maximum` is the ordinal of the row's largest weight. `runs` is whether the row runs the stage.
${declare.record("RowState", "ulong maximum, soft_double total, ulong runs")}

## A stage leaves the row's state, and each chunk's sum of the squared totals of all blocks but the row's last.
${declare.scratch("RowState state[1], uint128 squares[chunks]")}
${declare.struct("Adaptive", scratch="state, squares", local="bits means[GROUP_SIZE], uint runs[1]",
    takes="ulong least_ess, uint n, bits new_weights[n], soft_double ess[1], ulong stages_pitch, uint stages[stages_pitch]")}

INLINE void report(Adaptive a, soft_double ess, uint stages) { *a.ess = ess, *a.stages = stages; }

// Shares work-item 0's decision with its work-group, and records it for the next stage.
INLINE bool decide(Adaptive a, bool leader, ulong maximum, soft_double total, soft_double ess, bool runs, uint stage)
{
    if (LOCAL_ID == 0) *a.runs = runs;
    if (leader) a.state->maximum = maximum, a.state->total = total, a.state->runs = runs;
    if (leader && !runs) report(a, ess, stage);
    BARRIER();
    return *a.runs;
}

% if first:
// Whether the row needs a first stage, by the sums of its weights and of their squares.
INLINE bool needs_first_stage(Adaptive a, bool leader, ulong maximum, bool valid, soft_double total, uint128 squares)
{
    soft_double ess = 0;
    if (LOCAL_ID == 0 && valid) ess = initial_ess(total, squares);
    return decide(a, leader, maximum, total, CLAMP(ess, to_soft(1, 0), to_soft(a.n, 0)), valid && ess < a.least_ess, 0);
}
% else:
## The scratch of the stage before.
${declare.struct("Previous", "const RowState state[1], uint chunks_before, const uint128 squares[chunks_before]")}

// Whether a row that has run the stage before needs this one. `last` is the total of its last block of `block` particles.
INLINE bool needs_next_stage(WorkGroup group, Adaptive a, bool leader, Previous previous, soft_double last, uint block, uint stage)
{
    const soft_double total = previous.state->total;
    uint128 own = 0, squares;
    FOR_ITEMS(k, 0, previous.chunks_before) own = add128(own, previous.squares[k]);
    group_scan128(group, own, &squares);
    soft_double ess = 0;
    if (LOCAL_ID == 0) ess = ess_of(total, last, squares, a.n, block);
    return decide(a, leader, previous.state->maximum, total, ess, ess < a.least_ess, stage);
}

// Gives each particle in [begin, end) the mean weight of its block of `block` particles.
INLINE void write_block_means(Adaptive a, ulong maximum, global const soft_double *totals, uint block, uint begin, uint end)
{
    const uint last = (a.n - 1) / block;
    while (begin < end) {
        const uint origin = begin / block, b = origin + LOCAL_ID, stop = MIN((ulong)(origin + GROUP_SIZE) * block, (ulong)end);
        if ((ulong)b * block < stop) {
            // A whole block multiplies by the reciprocal, to round as reweigh.cl.mako does.
            const soft_double total = totals[b], quotient = soft_over(b < last ? to_soft(1, 0) : total, to_soft(MIN(block, a.n - b * block), 0));
            a.means[LOCAL_ID] = absolute(quantiser(maximum), b < last ? soft_times(total, quotient) : quotient);
        }
        BARRIER();
        FOR_ITEMS(i, begin, stop) a.new_weights[i] = a.means[i / block - origin];
        BARRIER();  // the means have been read
        begin = stop;
    }
}
% endif

// Gives each particle in [begin, end) the mean weight of the row, from work-item 0's `total`.
INLINE void write_row_mean(Adaptive a, ulong maximum, soft_double total, uint begin, uint end)
{
    if (LOCAL_ID == 0) *a.means = absolute(quantiser(maximum), soft_over(total, to_soft(a.n, 0)));
    BARRIER();
    FOR_ITEMS(i, begin, end) a.new_weights[i] = *a.means;
}
