## The running sums of a tile of a butterfly stage, on the gpu layout. They are those of levels.cl.mako,
## and stay in local memory.
##
## Options: first (whether the members are the row's weights), kind (if so), and those of butterfly_tile.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/butterfly_tile")}
${include("adaptive/groups")}
<%
    # Padding or an odd length keeps the runs of neighbouring work-items on different banks.
    padded = radix >= 64 and radix.bit_count() == 1
    run = -(-capacity // group_size) | (not padded)
    aligned = radix > 0 and radix % run == 0  # so that no run meets two blocks
%>
#define RUN ${run}
#define FOR_RUN(k) ${"UNROLLED" if run < 32 else "ROLLED"} for (uint k = 0; k < RUN; k++)

// `fields` has the largest exponent field in each block of the tile, and `starts` a sum for each work-item.
${declare.struct("SumMemory", local=f"uint fields[{capacity // radix if radix else 1024}], ulong starts[GROUP_SIZE]")}

% if first:
${include("adaptive/relative")}

typedef struct {
    global const bits *values;
    uint count;  // 0 if the row is unusable
    Quantiser q;
} Members;

#define MEMBER(members, x) relative((members).q, x)
% else:
typedef struct {
    global const soft_double *values;
    uint count;
} Members;

#define MEMBER(members, x) (x)
% endif

// Fills the tile's running sums. A work-item takes a run of neighbours.
INLINE void sum_members(WorkGroup group, SumMemory memory, MemberTile t, Members members)
{
    const uint length = t.blocks * RADIX, headroom = headroom_for(RADIX), begin = LOCAL_ID * RUN;
% if radix:
#define BLOCK_OF(k) ((begin + ${"0" if aligned else "(k)"}) / RADIX)
% else:
    const uint inverse = inverse_of(RADIX);
#define BLOCK_OF(k) group_of(begin + (k), inverse)
% endif
    const int present = MIN((int)length, (int)members.count - (int)t.first) - (int)begin;
    ulong w[RUN], sum = 0, unused;
    FOR_RUN(k) w[k] = (int)k < present ? (members.values + (t.first + begin))[k] : 0;
    FOR_ITEMS(b, 0, t.blocks) memory.fields[b] = 0;
    BARRIER();
    uint field = 0;
    if (present > 0) FOR_RUN(k) {
        w[k] = (int)k < present ? MEMBER(members, w[k]) : 0;
        field = MAX(field, (uint)(w[k] >> 52));
        if (k + 1 == RUN || BLOCK_OF(k + 1) != BLOCK_OF(k)) {
            if (field) atomic_max(memory.fields + BLOCK_OF(k), field);
            field = 0;
        }
    }
    BARRIER();
    if (begin < length) FOR_RUN(k) {
        if (k && BLOCK_OF(k) != BLOCK_OF(k - 1)) sum = 0;
        w[k] = sum += member_weight(w[k], memory.fields[MIN(BLOCK_OF(k), t.blocks - 1)], headroom);
    }
    // The scan is of each run's sum within its last block. It wraps, but the differences are right.
    const ulong before = memory.starts[LOCAL_ID] = group_scan(group, sum, &unused);
    BARRIER();
    if (begin < length) {
        const ulong carry = before - memory.starts[BLOCK_OF(0) * RADIX / RUN];
        // Where there is padding, a run starts at a multiple of its length, so it pads as it would from 0.
        local uint *highs = t.memory.highs + PADDED(begin), *lows = t.memory.lows + PADDED(begin);
        FOR_RUN(k) {
            const ulong running = w[k] + (BLOCK_OF(k) == BLOCK_OF(0) ? carry : 0);
            if (${"true" if aligned else "begin + k < length"}) highs[PADDED(k)] = running >> 31, lows[PADDED(k)] = running & INT_MAX;
        }
    }
    BARRIER();
}

// The total weight of block b of the tile that was summed last.
INLINE soft_double block_total(SumMemory memory, MemberTile t, uint b)
{
    return group_total(sum_at(t, b * RADIX + RADIX - 1), memory.fields[b], headroom_for(RADIX));
}
