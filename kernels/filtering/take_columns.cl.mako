## Copies `count` columns of each filter's particles, as its resampling has left them.
##
## A row of the grid is one column of one filter. The columns of neighbouring filters are `from_columns` and `to_columns`
## apart. A block filter has `blocks` rows of ancestors, and `block_of_column` says which a column takes. Otherwise that is null.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}
${include("models/parents")}

<%declare:kernel name="take"
    takes="Parents parents, uint from_columns, uint first, uint count, uint n, uint blocks, const uint block_of_column[],
           bits to[], uint to_columns">
    const ulong filter = row / count, column = first + row % count, pitch = parents.particles.pitch;
    const Parents own = parents_of(parents, filter, n * blocks, from_columns);
    global const bits *from = (global const bits *)own.particles.values + column * pitch;
    global const uint *ancestors = own.ancestors;
    if (block_of_column) ancestors += block_of_column[column] * n;
    else if (own.record && !own.record->stages) ancestors = 0;
    to += (filter * to_columns + row % count) * pitch;
    FOR_CHUNK(i, n, chunk, chunks) to[i] = from[ancestors ? ancestors[i] : i];
</%declare:kernel>
