## Independent draws from a table that is already filled.
##
## Options: generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/table")}

<%declare:kernel name="emit" takes="Table table, Draws draws, uint size, uint ancestors[size]"
    local="ulong random[TILE], uint found[TILE]">
    draw_chunk(table, draws, size, chunk, chunks, random, found, ancestors);
</%declare:kernel>
