## Follows lines of descent backward through some steps of a filter's history.
##
## `lines` has each path's particle at the last of those steps, and gets its parent before the first.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}

<%declare:kernel name="trace"
    takes="const bits history[], const uint genealogy[], uint steps, ulong n, uint columns, uint size, uint lines[], bits paths[]">
    FOR_CHUNK(j, size, chunk, chunks) {
        uint i = lines[j];
        for (uint k = steps; k--;) {
            for (uint c = 0; c < columns; c++) paths[((ulong)j * steps + k) * columns + c] = history[(k * n + i) * columns + c];
            i = MIN(genealogy[k * n + i], (uint)n - 1);
        }
        lines[j] = i;
    }
</%declare:kernel>
