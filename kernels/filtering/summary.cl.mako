## The kernels that make a filter's record of one step, for rows of any length.
##
## Options: those of weigh.cl.mako, with space = "global".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("filtering/weigh")}

${declare.scratch("Moments moments[size * chunks]")}

<%declare:kernel name="find_maximum" takes="Row weights, const real log_weights[]">
    const bits maximum = largest_log_weight(weights, log_weights);
    if (LOCAL_ID == 0) weights.maxima[chunk] = maximum;
</%declare:kernel>

<%declare:kernel name="weigh" takes="Row weights, const real log_weights[], const real particles[], ulong pitch, uint columns"
    scratch="powers, moments" local="Moments moment_slots[GROUP_SIZE]">
    weigh_chunk(weights, log_weights, join_maxima(weights), powers);
    chunk_moments(weights, particles, pitch, columns, moment_slots, moments);
</%declare:kernel>

<%declare:kernel name="write_record" per="row" takes="Row weights, uint columns, ulong least_ess, Sums record[]"
    scratch="powers, moments" local="Moments moment_slots[GROUP_SIZE]">
    write_sums(weights, powers, join_maxima(weights), least_ess, record);
    write_moments(weights, moments, columns, moment_slots, record);
</%declare:kernel>
