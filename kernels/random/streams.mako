## The loop over the grid of units that streams.cl.mako describes.

## Runs the body on this work-group's units, LANES at a time, with `turn`, `column` and `stream` set.
## The kernel takes `Streams streams`.
<%def name="each()">
<% text = capture(caller.body).strip() %>\
% if generator == "philox":
    const ulong units_end = split(streams.turns, chunk + 1, chunks) * 64;
    for (ulong unit = split(streams.turns, chunk, chunks) * 64 + LOCAL_ID * LANES; unit < units_end;
         unit += GROUP_SIZE * LANES) {
        const ulong turn = unit / 64;
        const uint column = unit % 64;
        Stream stream = (unit + TO(ulong, LANE_IDS)) * streams.blocks;
        ${text}
    }
% else:
    const uint pitch = pitch_of(streams.width), runs = (streams.width + GROUP_SIZE * LANES - 1) / (GROUP_SIZE * LANES);
    const uint columns_begin = split(runs, chunk, chunks) * GROUP_SIZE * LANES;
    const uint columns_end = MIN((uint)split(runs, chunk + 1, chunks) * GROUP_SIZE * LANES, streams.width);
% if layout == "gpu":
    // A state stays in registers through all its turns.
    FOR_ITEMS(column, columns_begin, columns_end) {
        Stream stream = load_xorwow(streams.states + column, pitch);
        for (ulong turn = streams.first_turn; turn < streams.turns; turn++) {
            ${text}
        }
        store_xorwow(streams.states + column, pitch, stream);
    }
% else:
    // A tile of states stays in the cache, so that each turn writes long runs of memory.
    for (uint first = columns_begin; first < columns_end; first += TILE)
        for (ulong turn = streams.first_turn; turn < streams.turns; turn++)
            FOR_LANES(column, first, MIN(first + TILE, columns_end)) {
                Stream stream = load_xorwow(streams.states + column, pitch);
                ${text}
                store_xorwow(streams.states + column, pitch, stream);
            }
% endif
% endif
</%def>
