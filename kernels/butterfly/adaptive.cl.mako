## What an adaptive butterfly adds to a stage on the gpu layout: the test of the ESS before it, and the results of
## a row that stops. Every work-group makes the test for itself, which saves the launches of ess_test.cl.mako,
## stage_ess.cl.mako and reweigh.cl.mako.
##
## Options: kind, equalises (whether the stage is the last, and leaves equal weights), and those of sums.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("butterfly/sums")}
${include("adaptive/absolute")}
${include("adaptive/ess")}

// `maximum` is the ordinal of the row's largest weight. `runs` is whether the row runs the stage.
${declare.record("RowState", "ulong maximum, soft_double total, ulong runs")}

// What a chunk does after its picks. If the stage equalises the row, it writes new weights [begin, end) to `out`. If not,
// it writes the sum of the squares of totals [begin, end). This waits in local memory, since the picks need the registers.
typedef struct {
    global ${"bits" if equalises else "uint128"} *out;
    uint begin, end;
} Ending;

## A stage leaves the row's state, and each chunk's sum of the squared totals of all blocks but the row's last.
${declare.scratch("RowState state[1], uint128 squares[chunks]")}
${declare.struct("Adaptive", scratch="state, squares", local="bits means[GROUP_SIZE], RowState known[1], Ending ending[1]",
    takes="ulong least_ess, uint n, bits new_weights[n], soft_double ess[1], ulong stages_pitch, uint stages[stages_pitch]")}

INLINE void report(Adaptive a, soft_double ess, uint stages) { *a.ess = ess, *a.stages = stages; }

// Copies elements [begin, end), with four loads under way at once.
<% type = "bits" if first else "uint" %>\
INLINE void copy_${type}(global const ${type} *from, global ${type} *to, uint begin, uint end)
{
    for (uint i = begin + LOCAL_ID; i < end; i += 4 * GROUP_SIZE) {
        ${type} x[4];
        UNROLLED for (uint k = 0; k < 4; k++) x[k] = from[MIN(i + k * GROUP_SIZE, end - 1)];
        UNROLLED for (uint k = 0; k < 4; k++) if (i + k * GROUP_SIZE < end) to[i + k * GROUP_SIZE] = x[k];
    }
}

// Shares work-item 0's decision with its work-group in `known`, and records it for the next stage.
INLINE bool decide(Adaptive a, bool leader, ulong maximum, soft_double total, soft_double ess, bool runs, uint stage)
{
    if (LOCAL_ID == 0) a.known->maximum = maximum, a.known->total = total, a.known->runs = runs;
    if (leader) a.state->maximum = maximum, a.state->total = total, a.state->runs = runs;
    if (leader && !runs) report(a, ess, stage);
    BARRIER();
    return a.known->runs;
}

% if first:
// Whether the row needs a first stage, by the sums of its weights and of their squares.
INLINE bool needs_first_stage(Adaptive a, bool leader, ulong maximum, bool valid, uint128 sum, uint128 squares)
{
    soft_double total = 0, ess = 0;
    if (LOCAL_ID == 0 && valid) total = uint128_to_soft(sum, -52), ess = initial_ess(total, squares);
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
INLINE void write_block_means(Adaptive a, global const soft_double *totals, uint block, uint begin, uint end)
{
    const uint last = (a.n - 1) / block;
    while (begin < end) {
        const uint origin = begin / block, b = origin + LOCAL_ID, stop = MIN((ulong)(origin + GROUP_SIZE) * block, (ulong)end);
        if ((ulong)b * block < stop) {
            // A whole block multiplies by the reciprocal, to round as reweigh.cl.mako does.
            const soft_double total = totals[b];
            const soft_double quotient = soft_over(b < last ? to_soft(1, 0) : total, to_soft(MIN(block, a.n - b * block), 0));
            a.means[LOCAL_ID] = absolute(quantiser(a.known->maximum), b < last ? soft_times(total, quotient) : quotient);
        }
        BARRIER();
        FOR_ITEMS(i, begin, stop) a.new_weights[i] = a.means[i / block - origin];
        BARRIER();  // the means have been read
        begin = stop;
    }
}
% endif

% if equalises:
// Ends a stage with the row's mean weight. The tile has the row's one block, if the chunk had any task.
INLINE void write_row_mean(Adaptive a, SumMemory memory, MemberTile t)
{
    const uint begin = a.ending->begin, end = a.ending->end;
    if (LOCAL_ID == 0 && begin < end)
        *a.means = absolute(quantiser(a.known->maximum), soft_over(block_total(memory, t, 0), to_soft(a.n, 0)));
    BARRIER();
    global bits *out = a.ending->out;
    FOR_ITEMS(i, begin, end) out[i] = *a.means;
}
% else:
// Ends a stage with the sum of the squares of the totals that the work-group has written.
INLINE void sum_squares(WorkGroup group, Adaptive a, global const soft_double *totals)
{
    uint128 own = 0, squares;
    FOR_ITEMS(b, a.ending->begin, a.ending->end) own = add128(own, squared_total(totals[b], soft_exponent(a.known->total)));
    group_scan128(group, own, &squares);
    if (LOCAL_ID == 0) *a.ending->out = squares;
}
% endif
