## Checks rows of weights, and writes the ordinal of each row's largest.
##
## Options: kind.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${scan.find_maximum("weights")}

<%declare:kernel name="settle" per="row" takes="Row weights, ulong largest[1]">
    const bits maximum = settle_maximum(weights);
    if (LOCAL_ID == 0) *largest = maximum;
</%declare:kernel>
