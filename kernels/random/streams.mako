## Kernels and loops over the grid of units that streams.cl.mako describes.
<%namespace name="defs" file="/runtime/defs.mako"/>
<%!
    PARAMETERS = [
        "ulong stream_key, ulong stream_low, ulong stream_high, global uint *stream_states",
        "uint stream_width, ulong stream_turns, ulong stream_blocks",
    ]
%>

<%def name="pipeline(name, parameters)">
<% text = capture(caller.body).strip() %>
<%defs:pipeline parameters="${PARAMETERS + parameters}" stages="${[(name, '')]}">
    const Streams streams = {
        stream_key, stream_low, stream_high, stream_states, stream_width, stream_turns, stream_blocks,
    };
    ${text}
</%defs:pipeline>
</%def>

## Runs the body on this team's units, LANES at a time, with `turn`, `column` and `stream` set.
<%def name="each_unit()">
<% text = capture(caller.body).strip() %>\
% if source == "philox":
    const ulong units_end = share(streams.turns, part + 1, parts) * 64;
    for (ulong unit = share(streams.turns, part, parts) * 64 + ITEM * LANES; unit < units_end;
         unit += GROUP * LANES) {
        const ulong turn = unit / 64;
        const uint column = unit % 64;
        Stream stream = (unit + TO(ulong, LANE_IDS)) * streams.blocks;
        ${text}
    }
% else:
    const uint pitch = pitch_of(streams.width), runs = (streams.width + GROUP * LANES - 1) / (GROUP * LANES);
    const uint columns_begin = share(runs, part, parts) * GROUP * LANES;
    const uint columns_end = MIN((uint)share(runs, part + 1, parts) * GROUP * LANES, streams.width);
% if layout == "gpu":
    // A state stays in registers through all its turns.
    FOR_ITEMS(column, columns_begin, columns_end) {
        Stream stream = load_xorwow(streams.states + column, pitch);
        for (ulong turn = 0; turn < streams.turns; turn++) {
            ${text}
        }
        store_xorwow(streams.states + column, pitch, stream);
    }
% else:
    // A tile of states stays in the cache, so that each turn writes long runs of memory.
    for (uint first = columns_begin; first < columns_end; first += TILE)
        for (ulong turn = 0; turn < streams.turns; turn++)
            FOR_LANES(column, first, MIN(first + TILE, columns_end)) {
                Stream stream = load_xorwow(streams.states + column, pitch);
                ${text}
                store_xorwow(streams.states + column, pitch, stream);
            }
% endif
% endif
</%def>
