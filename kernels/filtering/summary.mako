## The three kernels of summary.cl.mako and resample.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>

## The body ends the last kernel, which has one work-group for a row, and may use the variables of `calls`.
## With `spacings`, the second kernel also sums those of the multinomial scheme.
<%def name="kernels(calls, spacings=False)">
<% ending = capture(caller.body).strip("\n") %>
${declare.scratch("Moments moments[columns * chunks]")}

<%declare:kernel name="find_largest" takes="Row weights, const bits log_weights[weights.n]">
    const bits maximum = largest_log_weight(weights, log_weights);
    if (LOCAL_ID == 0) weights.maxima[chunk] = maximum;
</%declare:kernel>

## The particles have `columns`, of which the first `summarised` get moments.
<%declare:kernel name="weigh" scratch="powers, moments" local="Moments moment_slots[GROUP_SIZE]"
    takes="Row weights, const bits log_weights[weights.n], ulong pitch, uint columns, uint summarised, ulong least_ess,
           uint reports_ess, const real particles[pitch * columns]" calls="${calls if spacings else ()}">
    weigh_chunk(weights, log_weights, join_maxima(weights), reports_ess || !always_resamples(weights, least_ess), powers);
    chunk_moments(weights, particles, pitch, summarised, moment_slots, moments);
% if spacings:
    sum_chunk_spacings(weights, draws, weights.n, spacings, memory.points);
% endif
</%declare:kernel>

<%declare:kernel name="write_record" per="row" scratch="powers, moments" calls="${calls}" local="Moments moment_slots[GROUP_SIZE]"
    takes="Row weights, uint summarised, ulong least_ess, ulong record_size, uchar records[record_size]">
    global Sums *record = (global Sums *)records;
    write_sums(weights, powers, join_maxima(weights), least_ess, record);
    write_moments(weights, moments, summarised, moment_slots, (global real *)(record + 1));
${ending}
</%declare:kernel>
</%def>
