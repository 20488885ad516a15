## XORWOW's words in cuRAND's order: a step of every stream, then the next step.
##
## Options: generator = "xorwow".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="units" file="streams.mako"/>
${include("random/streams")}
${include("runtime/edges", type="uint")}

<%declare:kernel name="raw" takes="Streams streams, ulong n, uint out[]">
    <%units:each>
        const ulong i = turn * streams.width + column;
        if (i < n) {
            const uint left = MIN(n - i, (ulong)(streams.width - column));
            const Xorwow before = stream;
            store_uint(out + i, left, xorwow(&stream));
            // A last, partial iteration leaves the other streams where they were.
            if (left < LANES) take_back(&stream, before, LANE_IDS >= left);
        }
    </%units:each>
</%declare:kernel>

## Rotates the states, to bring the stream that is next, which is in column `lead`, to column 0.
<%declare:kernel name="turn_columns" takes="const uint states[], uint turned[], uint width, uint lead">
    const size_t pitch = pitch_of(width);
    FOR_CHUNK(c, pitch, chunk, chunks)
        for (uint k = 0; k < 6; k++) turned[k * pitch + c] = states[k * pitch + (c + lead) % width];
</%declare:kernel>
