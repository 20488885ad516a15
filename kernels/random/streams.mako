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
        Stream stream = unit * streams.blocks;
        ${text}
    }
% else:
    const uint pitch = pitch_of(streams.width), runs = (streams.width + GROUP_SIZE * LANES - 1) / (GROUP_SIZE * LANES);
    const uint columns_begin = split(runs, chunk, chunks) * GROUP_SIZE * LANES;
    const uint columns_end = MIN((uint)split(runs, chunk + 1, chunks) * GROUP_SIZE * LANES, streams.width);
% if layout == "gpu":
    // A state stays in registers through all its iterations.
    FOR_ITEMS(column, columns_begin, columns_end) {
        Stream stream = load_xorwow(streams.states + column, pitch);
        for (ulong turn = streams.first_turn; turn < streams.turns; turn++) {
            ${text}
        }
        store_xorwow(streams.states + column, pitch, stream);
    }
% else:
    // A tile of states stays in the cache, so that each iteration writes long runs of memory.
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

## The local memory that `each_with_words` needs. The kernel declares it by `local="${units.local(blocks)}"`.
<%def name="local(blocks)" filter="trim" buffered="True">
${f"uint drawn[{4 * blocks} * GROUP_SIZE]" if generator == "xorwow" and layout == "gpu" else ""}
</%def>

## As `each`, for units that take `blocks` random blocks each, which the body sees as `words`.
## On the gpu layout, all the work-items run `between` after each round of units.
<%def name="each_with_words(blocks, between='')">
<% text = capture(caller.body).strip() %>\
    Words words[${blocks}];
% if local(blocks):
    // A few thousand streams cannot fill a GPU. But a stream's words are cheap beside what is made of them, so
    // a work-group takes few columns. Some work-items draw each column's next words, while the others use the last ones.
    const uint wanted = MAX((streams.width - 1) / chunks, 7u), column_bits = MIN(32 - clz(wanted), 31 - clz((uint)GROUP_SIZE));
    const uint columns = 1u << column_bits, apart = columns <= 32 && GROUP_SIZE >= 128 ? 32 : 0;
    const uint turns = GROUP_SIZE - apart >> column_bits, pitch = pitch_of(streams.width);
    const uint runs = (streams.width - 1 >> column_bits) + 1, end = split(runs, chunk + 1, chunks);
    for (uint run = split(runs, chunk, chunks); run < end; run++) {
        const uint column = run * columns + LOCAL_ID % columns;
        const bool draws = LOCAL_ID < columns && column < streams.width;
        Stream stream = {{0}, 0};
        if (draws) stream = load_xorwow(streams.states + column, pitch);
        for (ulong first = streams.first_turn; first < streams.turns; first += turns) {
            const uint count = draws ? MIN(streams.turns - first, (ulong)turns) : 0;
            _Pragma("unroll 4") for (uint k = 0; k < count; k++)
                UNROLLED for (uint m = 0; m < ${4 * blocks}; m++) (drawn + apart + LOCAL_ID + k * columns)[m * GROUP_SIZE] = xorwow(&stream);
            BARRIER();
            UNROLLED for (uint m = 0; m < ${4 * blocks}; m++) words[m / 4].w[m % 4] = drawn[MAX(LOCAL_ID, apart) + m * GROUP_SIZE];
            BARRIER();
            const ulong turn = first + (LOCAL_ID - apart >> column_bits);
            if (LOCAL_ID >= apart && turn < streams.turns && column < streams.width) {
                ${text}
            }
            ${between}
        }
        if (draws) store_xorwow(streams.states + column, pitch, stream);
    }
% elif layout == "gpu":
    const ulong end = split(streams.turns, chunk + 1, chunks) * 64;
    for (ulong first = split(streams.turns, chunk, chunks) * 64; first < end; first += GROUP_SIZE) {
        const ulong unit = first + LOCAL_ID, turn = unit / 64;
        const uint column = unit % 64;
        Stream stream = unit * ${blocks};
        UNROLLED for (uint k = 0; k < ${blocks}; k++) words[k] = next_words(streams, &stream);
        if (unit < end) {
            ${text}
        }
        ${between}
    }
% else:
    <%self:each>
        UNROLLED for (uint k = 0; k < ${blocks}; k++) words[k] = next_words(streams, &stream);
        ${text}
    </%self:each>
% endif
</%def>
