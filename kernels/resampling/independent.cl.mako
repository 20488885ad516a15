## Multinomial resampling by independent draws of 64 bits each, in the order drawn.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/tabulate")}

<%declare:kernel name="emit" takes="Row weights, Draws draws, uint size, uint ancestors[size], Table table"
    local="ulong random[TILE], uint found[TILE]">
    if (worth_drawing(weights, size, ancestors)) draw_chunk(table, draws, size, chunk, chunks, random, found, ancestors);
</%declare:kernel>
