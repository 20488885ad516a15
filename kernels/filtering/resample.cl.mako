## A filter's record of one step, and its resampling by a scheme with sorted points. The scheme needs no
## passes of its own for the largest weight and the sums of the tiles.
##
## Options: those of weigh.cl.mako, with space = "global"; generator; scheme (its template).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="summary" file="summary.mako"/>
<%namespace name="points" file="scheme.mako"/>
${include("filtering/weigh")}

<%points:included args="kernels, takes, scratch, locals">
<%
    *carry, emit = kernels
    spacings = "sum_chunk_spacings(weights, draws, weights.n, spacings, memory.points);" if scheme == "multinomial" else ""
%>
<%summary:kernels takes=", Draws draws${takes if carry else ''}" scratch="${scratch}" weighing="${spacings}">
    if (LOCAL_ID == 0) weights.maxima[chunks] = LINEAR_ONE;
% for kernel in carry:
    const uint size = weights.n;
    GLOBAL_BARRIER();
    if (record->stages) ${points.call(kernel)}
% endfor
</%summary:kernels>

<%declare:kernel name="resample" scratch="${scratch}" local="${locals}"
    takes="Row weights, Draws draws, ulong record_size, uchar records[record_size], uint ancestors[weights.n]${takes}">
    const uint size = weights.n;
    if (((global const Sums *)records)->stages) ${points.call(emit)}
</%declare:kernel>
</%points:included>
