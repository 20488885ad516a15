## A table for independent draws from a row of weights, at a constant expected cost each.
##
## It holds each particle's position, and a guide: the owners of 2^guide_bits evenly spaced points. Two
## neighbouring entries of the guide bracket a draw, and on average under three particles lie between.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("random/draws")}
${include("runtime/edges", type="uint")}
${include("primitives/search", space="global", type="long")}

// Positions are in [0, 2^62], and the last entry of the guide is n - 1.
${declare.struct("Table", "uint n, uint guide_bits, long positions[n], uint guide[(1UL << guide_bits) + 1]")}
// The particle that 64 random bits choose.
INLINE uint look_up(Table table, ulong random)
{
    const long x = random >> 2;
    global const uint *bracket = table.guide + (x >> (62 - table.guide_bits));
    return upper_bound_global_long(table.positions, bracket[0], bracket[1], x);
}

% if layout == "cpu":
#define PREFETCHED 128u  // draws at a time
#define WINDOW 8u        // positions, which are compared with a draw at once

% endif
// Makes draws first to first + n of the row, at 64 bits each, into found[0, n).
INLINE void draw_tile(Table table, Draws draws, uint first, uint n, local ulong *random, local uint *found)
{
    BARRIER();  // the last random bits have been read
    fill_pairs(draws, first / 2, n, random);
    BARRIER();
% if layout == "cpu":
    // Each pass prefetches for the next, and has no branch that is hard to predict. So the cache
    // misses of many draws overlap.
    if (table.n >= WINDOW) for (uint begin = 0; begin < n; begin += PREFETCHED) {
        const uint end = MIN(begin + PREFETCHED, n), shift = 62 - table.guide_bits;
        ROLLED for (size_t k = begin; k < end; k++) FETCH(table.guide + (random[k] >> 2 >> shift));
        ROLLED for (size_t k = begin; k < end; k++) {
            const uint start = table.guide[random[k] >> 2 >> shift];
            found[k] = MIN(start, table.n - WINDOW);  // the positions before the guide's are below the draw too
            FETCH(table.positions + found[k]);
            FETCH(table.positions + found[k] + WINDOW - 1);
        }
        ROLLED for (size_t k = begin; k < end; k++) {
            global const long *window = table.positions + found[k];
            const long x = random[k] >> 2;
            uint passed = 0;
            UNROLLED for (uint j = 0; j < WINDOW; j++) passed += window[j] <= x;
            found[k] = __builtin_expect(passed < WINDOW, 1) ? found[k] + passed : look_up(table, random[k]);
        }
    }
    else ROLLED FOR_ITEMS(k, 0, n) found[k] = look_up(table, random[k]);
% else:
    FOR_ITEMS(k, 0, n) found[k] = look_up(table, random[k]);
% endif
}

NOINLINE void draw_chunk(Table table, Draws draws, uint size, uint chunk, uint chunks,
                     local ulong *random, local uint *found, global uint *out)
{
    const uint end = chunk_begin(size, chunk + 1, chunks);
    for (uint first = chunk_begin(size, chunk, chunks); first < end; first += TILE) {
        const uint length = MIN(end - first, (uint)TILE);
        draw_tile(table, draws, first, length, random, found);
        FOR_LANES(k, 0, length) store_uint(out + first + k, length - k, LOAD(local, uint, found + k));
    }
}
