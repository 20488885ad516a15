## The running sums of a tile of a butterfly stage, on the gpu layout. They are those of levels.cl.mako,
## and stay in local memory.
##
## Options: first (whether the members are the row's weights), kind (if so), and those of tile.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("butterfly/tile")}
${include("adaptive/groups")}
<%
    # Padding or an odd length keeps the runs of neighbouring work-items on different banks.
    padded = radix >= 64 and radix.bit_count() == 1
    run = -(-capacity // group_size) | (not padded)
    aligned = radix > 0 and radix % run == 0  # so that no run meets two blocks
    in_registers = run <= 9
%>
#define RUN ${run}
% if in_registers:
#define FOR_RUN(k) UNROLLED for (uint k = 0; k < RUN; k++)
#define HELD(k) w[k]
#define HOLD(k, x) (w[k] = (x))
% else:
// A long run would spill, so its weights wait where their running sums will go.
#define FOR_RUN(k) ROLLED for (uint k = 0; k < MIN((uint)RUN, length - begin); k++)
#define HELD(k) ((ulong)highs[PADDED(k)] << 32 | lows[PADDED(k)])
#define HOLD(k, x) hold(highs + PADDED(k), lows + PADDED(k), x)

INLINE void hold(local uint *high, local uint *low, ulong x) { *high = x >> 32, *low = x; }
% endif

// `fields` has the largest exponent field in each block of the tile, and `starts` a sum for each work-item.
${declare.struct("SumMemory", local=f"uint fields[{capacity // radix if radix else 1024}], ulong starts[GROUP_SIZE]")}

% if first:
${include("adaptive/relative")}

typedef struct {
    global const bits *values;
    uint count;  // 0 if the row is unusable
    Quantiser q;
} Members;

INLINE soft_double member_of(Members members, bits x) { return relative(members.q, x); }
% else:
typedef struct {
    global const soft_double *values;
    uint count;
} Members;

INLINE soft_double member_of(Members members, soft_double x) { return x; }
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
    const int present = MIN((int)length, (int)members.count - (int)t.first);
    // Where there is padding, a run starts at a multiple of its length, so it pads as it would from 0.
    local uint *highs = t.memory.highs + PADDED(begin), *lows = t.memory.lows + PADDED(begin);
    ulong sum = 0, unused;
    FOR_ITEMS(b, 0, t.blocks) memory.fields[b] = 0;
% if in_registers:
    const int left = present - (int)begin;
    ulong w[RUN];
    FOR_RUN(k) w[k] = (int)k < left ? (members.values + (t.first + begin))[k] : 0;
    if (left > 0) FOR_RUN(k) w[k] = (int)k < left ? member_of(members, w[k]) : 0;
% else:
    BARRIER();  // the last tile has been read
    FOR_LOADED(i, length, ulong, x, (int)i < present ? members.values[t.first + i] : 0,
               hold(t.memory.highs + PADDED(i), t.memory.lows + PADDED(i), (int)i < present ? member_of(members, x) : 0))
% endif
    BARRIER();
    uint field = 0;
    if (begin < length) FOR_RUN(k) {
        field = MAX(field, (uint)(HELD(k) >> 52));
        if (k + 1 == RUN || BLOCK_OF(k + 1) != BLOCK_OF(k)) {
            if (field) atomic_max(memory.fields + BLOCK_OF(k), field);
            field = 0;
        }
    }
    BARRIER();
    if (begin < length) FOR_RUN(k) {
        if (k && BLOCK_OF(k) != BLOCK_OF(k - 1)) sum = 0;
        sum += member_weight(HELD(k), memory.fields[MIN(BLOCK_OF(k), t.blocks - 1)], headroom);
        HOLD(k, sum);
    }
    // The scan is of each run's sum within its last block. It wraps, but the differences are right.
    const ulong before = memory.starts[LOCAL_ID] = group_scan(group, sum, &unused);
    BARRIER();
    if (begin < length) {
        const ulong carry = before - memory.starts[BLOCK_OF(0) * RADIX / RUN];
        FOR_RUN(k) {
            const ulong running = HELD(k) + (BLOCK_OF(k) == BLOCK_OF(0) ? carry : 0);
            if (${"true" if aligned else "begin + k < length"})
                highs[PADDED(k)] = running >> 31, lows[PADDED(k)] = running & INT_MAX;
        }
    }
    BARRIER();
}

// The total weight of block b of the tile that was summed last.
INLINE soft_double block_total(SumMemory memory, MemberTile t, uint b)
{
    return group_total(sum_at(t, b * RADIX + RADIX - 1), memory.fields[b], headroom_for(RADIX));
}
