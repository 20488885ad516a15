## The offspring of Srinivasan's process (Gerber, Chopin and Whiteley 2019).
##
## A pivotal step takes the fractional parts of two particles' expected offspring. One becomes 0 or 1,
## and the other keeps the rest. The steps pair neighbours, up a binary tree. Work-groups reduce
## blocks of BLOCK_SIZE particles, and then one work-group reduces the fractions that the blocks leave.
## A step's uniform has a high word of its own and a low word that its level shares, so its marginal
## distribution has 64 bits.
##
## Options: kind, generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/common")}
${include("resampling/expected")}

<%! from clresample._resampling.classical import SSP_BLOCK %>
// A particle is held as fraction << 11 | number, so that two fractions reach 1 when their sum reaches 2^63.
#define BLOCK_SIZE ${SSP_BLOCK}
#define NUMBER 0x7ffUL
#define ONE (1UL << 63)
#define SHARED_BLOCKS 3  // random blocks, with a word for each level of the tree

// The pivotal step. It returns the particle that keeps a fraction.
// *settled is the other's number, times 2, plus its offspring.
INLINE vulong pivot(vulong left, vulong right, vulong uniform, vuint *settled)
{
    const vulong sum = (left & ~NUMBER) + (right & ~NUMBER);
    const vlong full = as_vlong(sum) < 0;
    const vulong left_chance = full ? ONE - (left & ~NUMBER) : left & ~NUMBER;
    const vlong left_keeps = as_vlong(high_products(uniform, full ? -sum : sum) - left_chance) < 0;
    *settled = TO(uint, ((left_keeps ? right : left) & NUMBER) << 1 | sum >> 63);
    return (sum & ~ONE) | ((left_keeps ? left : right) & NUMBER);
}

${declare.struct("BlockMemory", local=f"""
    ulong fractions[2 * BLOCK_SIZE + 4 * LANES], ulong words[BLOCK_SIZE / 2 + LANES], ulong shared[2 * LANES + 8],
    uint offspring[BLOCK_SIZE], uint settled[{"BLOCK_SIZE + LANES" if layout == "cpu" else 1}]""")}
// Settles all of a block's particles but one, and returns that one.
INLINE ulong pivot_block(BlockMemory a, uint length)
{
    local ulong *round = a.fractions;
    uint pivots = 0;
    for (uint level = 0, left = length; left > 1; level++) {
        const uint pairs = (left + 1) / 2;
        if (LOCAL_ID == 0 && left % 2) round[left] = 0;
        BARRIER();
        const ulong shared = ((local uint *)a.shared)[level];
        FOR_LANES(k, 0, pairs) {
            const vulong first = LOAD(local, ulong, round + 2 * k), second = LOAD(local, ulong, round + 2 * k + LANES);
            const vulong uniform = TO(ulong, load_words(a.words, pivots + k)) << 32 | shared;
            vuint settled;
% if lanes > 1:
            const vulong next = pivot((vulong)(first.even, second.even), (vulong)(first.odd, second.odd), uniform, &settled);
% else:
            const vulong next = pivot(first, second, uniform, &settled);
% endif
            STORE(local, ulong, round + 2 * pairs + k, next);
% if layout == "cpu":
            STORE(local, uint, a.settled + pivots + k, settled);
% else:
            if (settled % 2) a.offspring[settled / 2]++;  // no particle is settled twice
% endif
        }
        round += 2 * pairs;
        pivots += pairs;
        left = pairs;
    }
% if layout == "cpu":
    _Pragma("unroll 8") for (uint k = 0; k < pivots; k++) a.offspring[a.settled[k] / 2] += a.settled[k] % 2;
% endif
    BARRIER();
    return *round;
}

${declare.scratch(f"uint counts[n], uint128 undecided[-(-n // {SSP_BLOCK})]")}
<%declare:kernel name="pivot_blocks" takes="Row weights, Draws draws, uint size, BlockMemory memory"
    scratch="factor, counts, undecided">
    if (size == 0 || !usable(row_maximum(weights))) {
        FOR_CHUNK(i, weights.n, weights.chunk, weights.chunks) counts[i] = 0;
        return;
    }
    const Divider d = divider(weights, size, factor);
    const uint blocks = (weights.n + BLOCK_SIZE - 1) / BLOCK_SIZE, end = split(blocks, weights.chunk + 1, weights.chunks);
    fill_pairs(draws, 0, 2 * SHARED_BLOCKS, memory.shared);
    for (uint b = split(blocks, weights.chunk, weights.chunks); b < end; b++) {
        const uint first = b * BLOCK_SIZE, length = MIN(weights.n - first, (uint)BLOCK_SIZE);
        // Each level can have one step without a partner.
        fill_pairs(draws, SHARED_BLOCKS + blocks + first / 4, MIN(length + 9, (uint)BLOCK_SIZE) / 2, memory.words);
        FOR_LANES(k, 0, length) {
            vuint whole;
            const vulong fraction = split_expected(d, load_values(weights, first + k), &whole);
            STORE(local, ulong, memory.fractions + k, fraction << 11 | TO(ulong, k + LANE_IDS));
            STORE(local, uint, memory.offspring + k, whole);
        }
        const ulong last = pivot_block(memory, length);
        FOR_LANES(k, 0, length) store_uint(counts + first + k, length - k, LOAD(local, uint, memory.offspring + k));
        if (LOCAL_ID == 0) undecided[b] = (ulong2)(last & ~NUMBER, first + (last & NUMBER));
        BARRIER();  // the last fraction has been read
    }
</%declare:kernel>

// The particle that a block leaves is (fraction << 11, particle).
<%declare:kernel name="pivot_rest" per="row" takes="Row weights, Draws draws, uint size"
    scratch="counts, undecided">
    if (size == 0 || !usable(row_maximum(weights))) return;
    const uint blocks = (weights.n + BLOCK_SIZE - 1) / BLOCK_SIZE;
    for (uint apart = 1; apart < blocks; apart *= 2) {
        FOR_ITEMS(k, 0, (blocks + apart - 1) / (2 * apart)) {
            const uint i = 2 * apart * k;
            const ulong2 left = undecided[i], right = undecided[i + apart];
            vuint settled;
            const ulong next = FIRST(pivot(left.x, right.x | 1, one_draw(draws, SHARED_BLOCKS + i + apart), &settled));
            if (FIRST(settled) % 2) counts[next & 1 ? left.y : right.y]++;
            undecided[i] = (ulong2)(next & ~NUMBER, next & 1 ? right.y : left.y);
        }
        GLOBAL_BARRIER();
    }
    // The true fractions have a whole sum, so anything left is 1 less their rounding.
    if (LOCAL_ID == 0 && undecided[0].x) counts[undecided[0].y]++;
</%declare:kernel>
