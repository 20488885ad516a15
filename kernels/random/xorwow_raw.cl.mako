## XORWOW's words in cuRAND's order: a step of every stream, then the next step.
##
## Parameters: those of team.cl.mako, source = "xorwow".
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="streams" file="streams.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="streams.cl.mako"/>
${edge_access("uint")}

<%streams:pipeline name="raw" parameters="${['global uint *out, ulong out_offset, ulong n']}">
    <%streams:each_unit>
        const ulong i = turn * streams.width + column;
        if (i < n) {
            const uint left = MIN(n - i, (ulong)(streams.width - column));
            const Xorwow before = stream;
            store_uint(out + out_offset + i, left, xorwow(&stream));
            // A last, partial turn leaves the other streams where they were.
            if (left < LANES) take_back(&stream, before, LANE_IDS >= left);
        }
    </%streams:each_unit>
</%streams:pipeline>

## Brings the stream that is next, which is in column `lead`, to column 0.
<%call expr="pipeline(['global const uint *from, global uint *to, uint width, uint lead'], [('turn_columns', '')])">
    const size_t pitch = pitch_of(width);
    FOR_ITEMS(c, share(pitch, part, parts), (uint)share(pitch, part + 1, parts))
        for (uint k = 0; k < 6; k++) to[k * pitch + c] = from[k * pitch + (c + lead) % width];
</%call>
