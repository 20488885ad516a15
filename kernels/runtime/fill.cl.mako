## Fills an array of 4-byte or 8-byte elements, in place of clEnqueueFillBuffer.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}

<%declare:kernel name="fill" takes="uint words[], ulong n, uint even, uint odd">
    const ulong end = split(n, chunk + 1, chunks);
    for (ulong i = split(n, chunk, chunks) + LOCAL_ID; i < end; i += GROUP_SIZE)
        words[i] = i & 1 ? odd : even;
</%declare:kernel>
