## The sorted points of resampling/spacings.cl.mako, one segment at a time. Their gaps are indexed,
## so a rank draws whichever segments its particles' positions fall in.
##
## Parameters: those of team.cl.mako, source.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
<%include file="/resampling/gap.cl.mako"/>
${upper_bound("count_up_to", "global", "ulong")}

// `gaps` is padded to whole vectors. Dropping bits keeps the sum of very many within 62.
APART void draw_part(Draws draws, uint count, uint drop, uint part, uint parts, local ulong *words,
                     global ulong *gaps)
{
    const uint end = part_begin(count, part + 1, parts);
    for (uint first = part_begin(count, part, parts); first < end; first += TILE) {
        const uint length = MIN(count - first, (uint)TILE);
        SYNC();  // the last tile has been read
        fill_pairs(draws, first / 4, (length + 1) / 2, words);
        SYNC();
        FOR_LANES(k, 0, length)
            STORE(global, ulong, gaps + first + k, TO(ulong, ((exponential_gap(load_words(words, k)) - 1) >> drop) + 1));
    }
}

// The segment's points are start + (sums << up), and `before` points precede it.
FN void count_part(global const ulong *sums, uint count, uint up, ulong start, ulong before, uint n,
                   uint part, uint parts, global const ulong *positions, global ulong *ends)
{
    const ulong width = sums[count - 1] << up;
    FOR_SHARE(i, n, part, parts) {
        const ulong last = positions[i] - start - 1;
        if (last < width) ends[i] = before + count_up_to(sums, 0, count, last >> up);
    }
}

<%call expr="pipeline([
    'ulong draws_key, ulong draws_low, ulong draws_high, global const ulong *draws_words, ulong draws_count',
    'global ulong *segment, uint count, uint shift, ulong start, ulong before',
    'global const ulong *positions, uint n, global ulong *ends'], [
    ('draw_gaps', 'draw_part(draws, count, shift, part, parts, words, segment)'),
    ('count_points', 'count_part(segment, count, shift, start, before, n, part, parts, positions, ends)')])">
    local ulong words[TILE / 2 + 2 * LANES];
    DECLARE_DRAWS(draws, 0);
</%call>
