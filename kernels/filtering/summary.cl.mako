## The kernels that make a filter's record of one step, for rows of any length. Any scheme can follow.
##
## `uneven` gets a copy of each record's `stages`, as a mask of the rows to resample.
##
## Options: those of weigh.cl.mako, with space = "global".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="summary" file="summary.mako"/>
${include("filtering/weigh")}

<%summary:kernels calls="${[declarations.function('mask', takes='uint uneven[1]')]}">
    if (LOCAL_ID == 0) *uneven = record->stages;
</%summary:kernels>
