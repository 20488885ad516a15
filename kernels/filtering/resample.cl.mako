## A filter's record of one step, and its resampling by a scheme with sorted points. The scheme needs no
## passes of its own for the largest weight and the sums of the tiles.
##
## It has the options of weigh.cl.mako, with space = "global", and of random/draws.cl.mako. With `every_row`, a row
## that is not resampled gets the identity for ancestors.
<%page args="scheme: str, every_row: bool = False"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="summary" file="summary.mako"/>
<%namespace name="points" file="scheme.mako"/>
${include("filtering/weigh")}

<%points:included scheme="${scheme}" args="carry, emit">
<%summary:kernels calls="${carry}" spacings="${scheme == 'multinomial'}">
    if (LOCAL_ID == 0) weights.maxima[chunks] = LINEAR_ONE;
% for kernel in carry:
    const uint size = weights.n;
    GLOBAL_BARRIER();
    if (record->stages) ${points.call(kernel)}
% endfor
</%summary:kernels>

<%declare:kernel name="resample" calls="${[emit]}"
    takes="Row weights, Draws draws, ulong record_size, uchar records[record_size], uint ancestors[weights.n]">
    const uint size = weights.n;
    if (((global const Sums *)records)->stages) ${points.call(emit)}
% if every_row:
    else fill_in_range(weights, size, ancestors);
% endif
</%declare:kernel>
</%points:included>
