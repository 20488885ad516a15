## Random blocks by index, whatever the bit generator.
##
## Options: generator. "philox" computes a block from its index. "stored" reads it from words that
## a sequential generator has written.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="interleaved" file="/runtime/defs.mako"/>
${include("random/philox")}

typedef struct {
% if generator == "philox":
    ulong key, low, high;  // the key, and the counter of block 0
% else:
    global const ulong *words;  // the stored blocks,
    ulong stored;               // and how many there are
% endif
    ulong first;  // the block that this row calls 0
} Draws;

% if generator == "philox":
<%declare:constructor type="Draws" takes="ulong key, ulong low, ulong high, ulong per_row">
    const Draws d = {key, low, high, row * per_row};
    return d;
</%declare:constructor>
% else:
<%declare:constructor type="Draws" takes="const ulong words[], ulong stored, ulong per_row">
    const Draws d = {words, stored, row * per_row};
    return d;
</%declare:constructor>
% endif

INLINE Block blocks_at(Draws d, vulong index)
{
% if generator == "philox":
    const vulong low = index + (d.low + d.first), high = d.high;
    return philox(d.key, low, low < d.low ? high + 1 : high);
% else:
    ulong at[LANES], first[LANES], second[LANES];
    STORE(private, ulong, at, index + d.first);
    for (uint k = 0; k < LANES; k++) {
        const ulong block = MIN(at[k], d.stored - 1);  // spare lanes run past the end
        first[k] = d.words[2 * block];
        second[k] = d.words[2 * block + 1];
    }
    const Block block = {LOAD(private, ulong, first), LOAD(private, ulong, second)};
    return block;
% endif
}

// The blocks from `index` on, one for each lane.
INLINE Block blocks_from(Draws d, ulong index)
{
% if generator == "philox" and lanes > 1:
    const ulong low = index + (d.low + d.first);
    return block_of(philox_past(d.key, low, d.high + (low < d.low), LANE_IDS, true));
% else:
    return blocks_at(d, index + TO(ulong, LANE_IDS));
% endif
}

NOINLINE ulong one_draw(Draws d, ulong block)
{
% if generator == "philox":
    const ulong low = block + (d.low + d.first);
    return one_philox(d.key, low, d.high + (low < d.low)).x;
% else:
    return d.words[2 * MIN(block + d.first, d.stored - 1)];
% endif
}

// Fills pairs[0, n) with 64 bits each, from the given block on. It rounds n up to 2 * LANES.
INLINE void fill_pairs(Draws d, ulong block, uint n, local ulong *pairs)
{
    FOR_LANES(k, 0, (n + 1) / 2) {
        const Block b = blocks_from(d, block + k);
        STORE(local, ulong, pairs + 2 * k, ${interleaved("ulong", "b.first", "b.second", 0)});
        STORE(local, ulong, pairs + 2 * k + LANES, ${interleaved("ulong", "b.first", "b.second", 1)});
    }
}

// Words i to i + LANES of what fill_pairs wrote.
INLINE vuint load_words(local const ulong *pairs, uint i)
{
% if lanes == 1:
    return pairs[i / 2] >> (i % 2 * 32);
% else:
    return LOAD(local, uint, (local const uint *)pairs + i);
% endif
}
