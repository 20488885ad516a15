## A tile of a butterfly stage in local memory, and the search for the member that owns a uniform.
##
## A tile is some blocks of RADIX members, by 2^column_bits columns. It holds each member's running sum
## within its block, and on the cpu layout its ancestor in each column. A block without weight leaves its members as they are.
##
## Options: radix (0 for any up to the capacity), capacity (the most members of a tile).
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}
${include("runtime/lanes")}
${include("runtime/edges", type="ulong")}
<%
    def power_below(x):
        return 1 << max(x, 1).bit_length() - 1

    if layout == "cpu":
        spare = min(target.local_memory, 2**18) - 512 - 4 * capacity
        buckets = max(min(8 * capacity, power_below((spare - 4 * capacity) // 8)), capacity // 2)
        slots = max(min(max(16 * (radix or capacity), 8192), power_below(spare // 4 - buckets)), capacity)
%>
#define RADIX ${f"{radix}u" if radix else "t.radix"}
#define CAPACITY ${capacity}

% if layout == "cpu":
#define BUCKETS ${buckets}
${declare.struct("MemberMemory", local=f"uint bounds[CAPACITY + LANES], uint guide[BUCKETS + LANES], uint before[{slots} + LANES]")}
% else:
<% padded = radix >= 64 and radix.bit_count() == 1 %>\
// The steps of a binary search over a power of two would all be on one bank, but for these spare slots.
#define PADDED(k) ((k)${" + (k) / 32" if padded else ""})
#define UNPADDED(k) ((k)${" - (k) / 33" if padded else ""})
// A running sum is below 2^63, and is split at bit 31. The high part decides all but one search in a thousand or more.
${declare.struct("MemberMemory", local="uint highs[PADDED(CAPACITY)], uint lows[PADDED(CAPACITY)]")}
% endif

typedef struct {
    uint radix, stride, column_bits, first_column;
    uint first, blocks;  // the row's number for the first member, and how many blocks there are
    MemberMemory memory;
    global const uint *from;  // the ancestors so far, or null in the first stage
    global uint *to;          // the new ones,
    uint kept;                // and how many of them are written
% if layout == "cpu":
    global const ulong *sums;  // from the first member on
% endif
} MemberTile;

% if layout == "cpu":
// The ancestors that fit in a tile.
INLINE uint slots_for(uint stride) { return ${slots}; }

// A pick goes by the top 31 bits of its uniform. It is past a member if those reach the member's bound,
// and short of it if they are more than DOUBT below. Between the two, the exact sums decide.
#define DOUBT 8

// The guide cuts the uniforms of each block into 2^bits buckets, and has the first member that a pick
// from each may end at. It is finer if more columns share it.
INLINE uint guide_bits(MemberTile t) { return MIN(31 - clz(BUCKETS / t.blocks), 33 - clz(RADIX - 1) + t.column_bits); }

INLINE void load_sums(MemberTile t)
{
    const uint bits = guide_bits(t);
    local uint *guide = t.memory.guide;
    FOR_LANES(k, 0, t.blocks << bits) STORE(local, uint, guide + k, (vuint)0);
    for (uint b = 0, first = 0; b < t.blocks; b++, first += RADIX) {
        local uint *bounds = t.memory.bounds + first, *marks = guide + (b << bits) + 1;
        const ulong total = t.sums[first + RADIX - 1];
        const uint shift = 32 - clz(total), inverse = total ? (1UL << 62) / (total >> shift) : 0;
        // The estimate of 2^31 * sum / total is less than 1 over, and less than 5 short.
        FOR_LANES(k, 0, RADIX) {
            const vulong sums = load_ulong(t.sums + first + k, RADIX - k, 0) >> shift & 0xffffffffUL;
            STORE(local, uint, bounds + k, total ? TO(uint, sums * inverse >> 31) + 6 : (vuint)UINT_MAX);
        }
        _Pragma("unroll 4") for (uint k = 0; k < RADIX; k++) {
            const uint last = ((volatile local uint *)bounds)[k] - 1;
            marks[MIN(last, (uint)INT_MAX) >> (31 - bits)] = first + k + 1;
        }
    }
    const WorkGroup alone = {0};
    scan_marks(alone, guide, t.blocks << bits, 0);
}

// Loads the tile's ancestors so far. In the first stage each member is its own ancestor. Later, `from` has `held` entries.
INLINE void load_ancestors(MemberTile t, uint held)
{
    global const uint *from = t.from;
    const uint first_column = t.first_column;
    const uint members = t.blocks * RADIX, width = MIN(1u << t.column_bits, t.stride - first_column);
    if (!from) FOR_LANES(k, 0, members) STORE(local, uint, t.memory.before + k, t.first + k + LANE_IDS);
    else for (uint k = 0, i = t.first * t.stride + first_column; k < members && i < held; k++, i += t.stride) {
        local uint *own = t.memory.before + (k << t.column_bits);
        if (width % LANES) for (uint c = 0; c < width; c++) own[c] = from[i + c];
        else FOR_LANES(c, 0, width) STORE(local, uint, own + c, LOAD(global, uint, from + i + c));
    }
}

// Picks are buffered, and then looked up in short loops, where their loads overlap.
#define WAITING 256
typedef struct {
    ulong uniforms[WAITING];
    uint highs[WAITING], buckets[WAITING], columns[WAITING], targets[WAITING], n;
} Picks;

// Searches on from member k for the member that owns the uniform, whose top 31 bits are `high`.
INLINE size_t search_on(MemberTile t, size_t k, uint high, ulong uniform)
{
    if (!t.memory.bounds[k]) return k;  // no bound is 0, but rusticl's idle lanes read 0 and would loop for ever
    while (high >= t.memory.bounds[k]) k++;
    if (__builtin_expect(high + DOUBT < t.memory.bounds[k], 1)) return k;
    const ulong x = high_product(uniform, t.sums[k / RADIX * RADIX + RADIX - 1]);
    while (t.sums[k] <= x) k++;
    return k;
}

NOINLINE void look_up_picks(MemberTile t, Picks *p)
{
    uint *found = p->buckets;
    const size_t n = p->n;
    local const uint *bounds = t.memory.bounds;
    _Pragma("unroll 8") for (size_t i = 0; i < n; i++) found[i] = t.memory.guide[p->buckets[i]];
    // With a coarse guide, too many picks are past its member to leave that to a branch.
    if (t.column_bits < 3) _Pragma("unroll 8") for (size_t i = 0; i < n; i++) found[i] += p->highs[i] >= bounds[found[i]];
    for (size_t i = 0; i < n; i += LANES)
        _Pragma("unroll") for (size_t k = i; k < i + LANES; k++)
            if (__builtin_expect(p->highs[k] + DOUBT >= bounds[found[k]], 0)) found[k] = search_on(t, found[k], p->highs[k], p->uniforms[k]);
    for (size_t i = 0; i < n; i += LANES)
        STORE(private, uint, found + i, (LOAD(private, uint, found + i) << t.column_bits) + LOAD(private, uint, p->columns + i));
    for (size_t i = 0; i < n; i += LANES) {
        const uint *targets = p->targets + i;
        if (targets[LANES - 1] < t.kept && !any_int(LOAD(private, uint, targets) != targets[0] + LANE_IDS))
            STORE(global, uint, t.to + targets[0], (vuint)(${", ".join(f"t.memory.before[found[i + {k}]]" for k in range(lanes))}));
        else for (uint k = 0; k < LANES; k++) if (targets[k] < t.kept) t.to[targets[k]] = t.memory.before[found[i + k]];
    }
    p->n = 0;
}

// Picks the new ancestor of a member of block b, in a column of the tile, and writes it to the target.
INLINE void pick_ancestor(MemberTile t, Picks *p, vuint b, vuint member, vuint column, vulong uniform, vuint target)
{
    const uint i = p->n, bits = guide_bits(t);
    const vuint high = TO(uint, uniform >> 32) >> 1;
    STORE(private, ulong, p->uniforms + i, uniform);
    STORE(private, uint, p->highs + i, high);
    STORE(private, uint, p->buckets + i, (b << bits) + (high >> (31 - bits)));
    STORE(private, uint, p->columns + i, column);
    STORE(private, uint, p->targets + i, target);
    if ((p->n = i + LANES) == WAITING) look_up_picks(t, p);
}

// Looks up the buffered picks, and then restores the ancestors in the blocks that have no weight.
INLINE void finish_picks(MemberTile t, Picks *p)
{
    look_up_picks(t, p);
    const uint first_column = t.first_column, width = MIN(1u << t.column_bits, t.stride - first_column);
    for (uint first = 0; first < t.blocks * RADIX; first += RADIX)
        for (uint k = first; t.memory.bounds[first] == UINT_MAX && k < first + RADIX; k++)
            for (uint c = 0, i = (t.first + k) * t.stride + first_column; c < width && i < t.kept; c++, i++)
                t.to[i] = t.memory.before[(k << t.column_bits) + c];
}
% else:
INLINE ulong sum_at(MemberTile t, uint k) { return (ulong)t.memory.highs[PADDED(k)] << 31 | t.memory.lows[PADDED(k)]; }

// The first member in [begin, end) whose running sum is above x, or end.
INLINE uint search_exactly(MemberTile t, uint begin, uint end, ulong x)
{
    while (begin < end) {
        const uint middle = (begin + end) / 2;
        if (sum_at(t, middle) > x) end = middle;
        else begin = middle + 1;
    }
    return begin;
}

// A GPU buffers no picks.
typedef struct {
    uint n;
} Picks;

INLINE void finish_picks(MemberTile t, Picks *p) {}

// Picks the new ancestor of a member of block b, in a column of the tile, and writes it to the target.
INLINE void pick_ancestor(MemberTile t, Picks *p, uint b, uint member, uint column, ulong uniform, uint target)
{
    const uint first = b * RADIX;
    const ulong total = sum_at(t, first + RADIX - 1);
    if (target >= t.kept) return;
    const ulong x = high_product(uniform, total);
    const uint high = x >> 31;
    // Where there is padding, each step starts from a multiple of twice its length, so it pads as it would from 0.
    local const uint *found = t.memory.highs + PADDED(first);
    ${"UNROLLED " if radix else ""}for (uint left = RADIX; left > 1; left -= left / 2)
        found += found[PADDED(left / 2 - 1)] <= high ? PADDED(left / 2) : 0;
    uint k = UNPADDED((uint)(found - t.memory.highs));
    if (total == 0) k = first + member;
    else if (k > first && t.memory.highs[PADDED(k - 1)] == high) k = search_exactly(t, first, k, x);
    const uint picked = (t.first + k) * t.stride + t.first_column + column;
    t.to[target] = t.from ? t.from[picked] : picked;
}
% endif
