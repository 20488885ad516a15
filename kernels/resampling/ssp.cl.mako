## The offspring of Srinivasan's process (Gerber, Chopin and Whiteley 2019).
##
## Neighbouring fractions duel up a binary tree. One becomes 0 or 1, and the other carries on with
## the rest. Teams play out blocks of BOUT particles, and then one team plays the blocks' survivors.
## A duel's uniform is a word of its own and one that its level shares, so each alone has 64 bits.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="expected.cl.mako"/>

// A player is fraction << 11 | number, so that two fractions reach 1 when their sum reaches 2^63.
#define BOUT 512
#define NUMBER 0x7ffUL
#define ONE (1UL << 63)
#define SHARED_BLOCKS 3

// Returns who carries on. *settled is the other's number, times 2, plus its offspring.
FN vulong duel(vulong left, vulong right, vulong uniform, vuint *settled)
{
    const vulong sum = (left & ~NUMBER) + (right & ~NUMBER);
    const vlong full = as_vlong(sum) < 0;
    const vulong stake = full ? ONE - (left & ~NUMBER) : left & ~NUMBER;
    const vlong left_carries = as_vlong(high_products(uniform, full ? -sum : sum) - stake) < 0;
    *settled = TO(uint, ((left_carries ? right : left) & NUMBER) << 1 | sum >> 63);
    return (sum & ~ONE) | ((left_carries ? left : right) & NUMBER);
}

typedef struct {
    local ulong *players, *words, *shared;
    local uint *tally, *settled;
} Arena;

// Adds the duels' offspring to the tally, and returns the survivor.
FN ulong play_bout(Arena a, uint length)
{
    local ulong *round = a.players;
    uint duels = 0;
    for (uint level = 0, left = length; left > 1; level++) {
        const uint pairs = (left + 1) / 2;
        if (ITEM == 0 && left % 2) round[left] = 0;
        SYNC();
        const ulong shared = ((local uint *)a.shared)[level];
        FOR_LANES(k, 0, pairs) {
            const vulong first = LOAD(local, ulong, round + 2 * k), second = LOAD(local, ulong, round + 2 * k + LANES);
            const vulong uniform = TO(ulong, load_words(a.words, duels + k)) << 32 | shared;
            vuint settled;
% if lanes > 1:
            const vulong next = duel((vulong)(first.even, second.even), (vulong)(first.odd, second.odd), uniform, &settled);
% else:
            const vulong next = duel(first, second, uniform, &settled);
% endif
            STORE(local, ulong, round + 2 * pairs + k, next);
% if layout == "cpu":
            STORE(local, uint, a.settled + duels + k, settled);
% else:
            if (settled % 2) a.tally[settled / 2]++;  // nobody is settled twice
% endif
        }
        round += 2 * pairs;
        duels += pairs;
        left = pairs;
    }
% if layout == "cpu":
    _Pragma("unroll 8") for (uint k = 0; k < duels; k++) a.tally[a.settled[k] / 2] += a.settled[k] % 2;
% endif
    SYNC();
    return *round;
}

APART void play_part(Row r, Draws draws, uint size, Arena a, global uint *counts, global ulong2 *survivors)
{
    if (size == 0 || !usable(row_top(r))) {
        FOR_SHARE(i, r.n, r.part, r.parts) counts[i] = 0;
        return;
    }
    const Divider d = divider(r, size);
    const uint bouts = (r.n + BOUT - 1) / BOUT, end = share(bouts, r.part + 1, r.parts);
    fill_pairs(draws, 0, 2 * SHARED_BLOCKS, a.shared);
    for (uint b = share(bouts, r.part, r.parts); b < end; b++) {
        const uint first = b * BOUT, length = MIN(r.n - first, (uint)BOUT);
        // Each level can have one duel with nobody.
        fill_pairs(draws, SHARED_BLOCKS + bouts + first / 4, MIN(length + 9, (uint)BOUT) / 2, a.words);
        FOR_LANES(k, 0, length) {
            vuint whole;
            const vulong fraction = split_expected(d, load_values(r, first + k), &whole);
            STORE(local, ulong, a.players + k, fraction << 11 | TO(ulong, k + LANE_IDS));
            STORE(local, uint, a.tally + k, whole);
        }
        const ulong survivor = play_bout(a, length);
        FOR_LANES(k, 0, length) store_uint(counts + first + k, length - k, LOAD(local, uint, a.tally + k));
        if (ITEM == 0) survivors[b] = (ulong2)(survivor & ~NUMBER, first + (survivor & NUMBER));
        SYNC();  // the survivor has been read
    }
}

// A survivor is (fraction << 11, particle).
APART void play_finals(Row r, Draws draws, global uint *counts, global ulong2 *survivors)
{
    const uint bouts = (r.n + BOUT - 1) / BOUT;
    for (uint apart = 1; apart < bouts; apart *= 2) {
        FOR_ITEMS(k, 0, (bouts + apart - 1) / (2 * apart)) {
            const uint i = 2 * apart * k;
            const ulong2 left = survivors[i], right = survivors[i + apart];
            vuint settled;
            const ulong next = FIRST(duel(left.x, right.x | 1, one_draw(draws, SHARED_BLOCKS + i + apart), &settled));
            if (FIRST(settled) % 2) counts[next & 1 ? left.y : right.y]++;
            survivors[i] = (ulong2)(next & ~NUMBER, next & 1 ? right.y : left.y);
        }
        SYNC_GLOBAL();
    }
    // The true fractions have a whole sum, so anything left is 1 less their rounding.
    if (ITEM == 0 && survivors[0].x) counts[survivors[0].y]++;
}

<%stages:scheme_pipeline parameters="${['global uint *offspring, global ulong2 *all_survivors']}" stages="${[
    ('play', 'play_part(r, draws, size, arena, counts, survivors)'),
    ('finals_row', 'if (size > 0 && usable(row_top(r))) play_finals(r, draws, counts, survivors)'),
]}">
    local ulong players[2 * BOUT + 4 * LANES], words[BOUT / 2 + LANES], shared[2 * LANES + 8];
    local uint tally[BOUT], settled[${"BOUT + LANES" if layout == "cpu" else 1}];
    const Arena arena = {players, words, shared, tally, settled};
    global uint *counts = offspring + row * n;
    global ulong2 *survivors = all_survivors + row * ((n + BOUT - 1) / BOUT);
</%stages:scheme_pipeline>
