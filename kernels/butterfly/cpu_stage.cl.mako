## The picks of a butterfly stage on the cpu layout, from the running sums of levels.cl.mako.
##
## A work-group holds the ancestors of some neighbouring columns in local memory, so the stages work in place.
##
## Options: those of picks.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("butterfly/picks")}

## A row stops after `depths[row]` stages, or after `depth` if that is null. Until then its ancestors
## are in `between`, whose rows are `pitch` long.
<%declare:kernel name="pick"
    takes="Draws draws, const ulong running[], ulong pitch, uint between[pitch], const uint depths[], uint depth,
           uint stage, uint radix, uint stride, uint rotate, uint size, uint ancestors[size], MemberMemory memory">
    const uint last = depths ? depths[row] : depth, members = (size - 1) / stride + 1;
    if (stage >= last) return;
    MemberTile t = {radix, stride, 0, 0, UINT_MAX, 0, memory, stage ? between : 0, stage + 1 == last ? ancestors : between, 0};
    const uint blocks = (members + RADIX - 1) / RADIX;
    t.kept = stage + 1 == last ? size : blocks * RADIX * stride;
    const Stage s = {draws, shared_word(draws), rotate};

    // `groups` is the number in a tile: few enough that every chunk gets one, but four columns for the sake of
    // the cache, and no more than fit.
    const uint share = size / chunks / RADIX, groups = MIN(MAX(share, stride > 1 ? 4u : 1u), slots_for(stride) / RADIX);
    t.column_bits = MIN(31 - clz(groups), 32 - clz(stride - 1));
    const uint across = ((stride - 1) >> t.column_bits) + 1;
    const uint down = across > 1 ? 1 : MIN(CAPACITY / RADIX, groups >> t.column_bits);
    const uint tiles = (blocks + down - 1) / down * across, end = split(tiles, chunk + 1, chunks);
    for (uint tile = split(tiles, chunk, chunks); tile < end; tile++) {
        const uint block = tile / across * down;
        t.first_column = tile % across << t.column_bits;
        if (t.first != block * RADIX) {
            t.first = block * RADIX, t.blocks = MIN(down, blocks - block);
            t.sums = running + row * blocks * RADIX + t.first;
            load_sums(t);
        }
        load_ancestors(t, members * stride);
        pick_tile(s, t, 0, 1);
    }
</%declare:kernel>
