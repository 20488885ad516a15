## Random blocks in sequence, whatever the bit generator.
##
## Work is a grid of units, with `width` columns. `turns` is the trip count of a column, and `turn` an iteration.
## A unit is one task, such as a chain or a few variates, and each takes the same number of blocks.
## XORWOW has a column for each of its streams. Philox counts through the units.
##
## Options: generator ("philox" or "xorwow").
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("random/philox")}

% if generator == "philox":
// `low` and `high` are the counter of the first block.
${declare.struct("Streams", "ulong key, ulong low, ulong high, uint width, ulong turns, ulong blocks")}
typedef ulong Stream;  // the next block of the first lane

INLINE Words next_words(Streams all, Stream *stream)
{
    const ulong low = all.low + *stream, high = low < all.low ? all.high + 1 : all.high;
    *stream += 1;
    return ${"philox_past(all.key, low, high, LANE_IDS * (uint)all.blocks, true)" if lanes > 1 else "philox_words(all.key, low, high)"};
}

// Goes on with a unit, of which an earlier launch has taken some blocks.
INLINE void resume_stream(Stream *stream, uint taken) { *stream += taken; }

// Takes back what the idle lanes have drawn. Here each unit starts afresh, so there is no need.
INLINE void take_back(Stream *stream, Stream before, vint idle) {}
% else:
// A launch runs iterations `first_turn` to `turns` of each column.
${declare.struct("Streams", "uint states[], uint width, ulong first_turn, ulong turns")}
${include("random/xorwow")}

typedef Xorwow Stream;

INLINE Words next_words(Streams all, Stream *stream)
{
    Words words;
    _Pragma("unroll") for (uint k = 0; k < 4; k++) words.w[k] = xorwow(stream);
    return words;
}

// The stored state is where the earlier launch left it.
INLINE void resume_stream(Stream *stream, uint taken) {}

// Takes back what the idle lanes have drawn, so that no stream depends on how many draws another needs.
INLINE void take_back(Stream *stream, Stream before, vint idle)
{
    for (uint k = 0; k < 5; k++) stream->v[k] = idle ? before.v[k] : stream->v[k];
    stream->d = idle ? before.d : stream->d;
}
% endif
