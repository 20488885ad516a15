## The sorted points of resampling/sorted_points.cl.mako, one segment at a time. Their spacings are indexed,
## so a rank draws whichever segments its particles' positions fall in.
##
## Options: generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("random/draws")}
${include("resampling/spacing")}
${include("primitives/search", space="global", type="ulong")}

// `spacings` is padded to whole vectors. Dropping bits keeps the sum of very many within 62.
<%declare:kernel name="draw_segment" takes="Draws draws, uint count, uint drop, ulong spacings[]"
    local="ulong words[TILE / 2 + 2 * LANES]">
    const uint end = chunk_begin(count, chunk + 1, chunks);
    for (uint first = chunk_begin(count, chunk, chunks); first < end; first += TILE) {
        const uint length = MIN(count - first, (uint)TILE);
        BARRIER();  // the last tile has been read
        fill_pairs(draws, first / 4, (length + 1) / 2, words);
        BARRIER();
        FOR_LANES(k, 0, length)
            STORE(global, ulong, spacings + first + k, TO(ulong, ((exponential_spacing(load_words(words, k)) - 1) >> drop) + 1));
    }
</%declare:kernel>

// The segment's points are start + (sums << up), and `before` points precede it.
<%declare:kernel name="count_points"
    takes="const ulong sums[], uint count, uint up, ulong start, ulong before, uint n, const ulong positions[],
           ulong cumulative[]">
    const ulong width = sums[count - 1] << up;
    FOR_CHUNK(i, n, chunk, chunks) {
        const ulong last = positions[i] - start - 1;
        if (last < width) cumulative[i] = before + upper_bound_global_ulong(sums, 0, count, last >> up);
    }
</%declare:kernel>
