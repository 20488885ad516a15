## The load-balancing search of load_balance.mako, on the gpu layout. A work-item keeps ITEMS neighbouring
## particles in registers. It calls:
##
##   void terms_of(type, const bits *values, ulong *terms)
##       what each of those adds to the running sum
##   void count_offspring(type, Tile, ulong *sums, uint *cumulative, local uint *spare)
##       with `counts`: `offspring_at` for ITEMS + 1 running sums of the tile. It may overwrite those sums, and WINDOW spare words
##
## Without `carried`, the row has each tile's own sum, and the kernel calls `cut_row` first. Every
## work-group then adds those sums up for itself, which saves a launch.
<%namespace name="declare" file="/runtime/declare.mako"/>

<%def name="search(type, carried=True, counts=False)">
// The boundary between two chunks: `skipped` outputs into a tile, whose running sum starts at `before`.
typedef struct {
    uint128 before;
    uint tile, skipped;
    ulong padding;
} Cut;

${declare.struct("TileMemory", local="bits marks[WINDOW], Cut cuts[2], uint ends[2]")}

// Where tile t begins in the sequence of particles and outputs. Without `carried` that is rough, but it never decreases.
% if carried:
#define WAY_TO(t, sum) ((long)(t) * TILE + offspring_at(c, sum))
#define SUM_AFTER(t, before) r.sums[(t) + 1]
% else:
#define WAY_TO(t, sum) ((long)(t) * TILE + (long)((float)shift128(sum, down) * ratio))
#define SUM_AFTER(t, before) add128(before, to_uint128(r.sums[t].x))
% endif

// Finds where the chunk begins and ends, and returns the row's total. A barrier has to follow.
INLINE uint128 cut_row(${f"{type} c" if carried else "Row r"}, uint size, TileMemory memory)
{
% if carried:
    const Row r = c.row;
% endif
    const uint tiles = tiles_in(r.n);
    if (LOCAL_ID < 2 && r.chunk + LOCAL_ID == LOCAL_ID * r.chunks) {
        local Cut *cut = memory.cuts + LOCAL_ID;
        cut->before = 0, cut->tile = LOCAL_ID * tiles, cut->skipped = 0;
    }
    const uint each = (tiles + GROUP_SIZE - 1) / GROUP_SIZE, begin = MIN(LOCAL_ID * each, tiles), end = MIN(begin + each, tiles);
% if carried:
    const uint128 total = r.sums[tiles], first = r.sums[begin], last = r.sums[end];
% else:
    uint128 own = 0, total = 0;
    if (r.chunks == 1 && tiles <= 4) {
        ROLLED for (uint t = 0; t < tiles; t++) total = SUM_AFTER(t, total);
        return total;
    }
    for (uint t = begin; t < end; t += 5)
        UNROLLED for (uint k = 0; k < 5; k++) {
            const ulong sum = r.sums[MIN(t + k, tiles - 1)].x;
            own = add128(own, to_uint128(t + k < end ? sum : 0));
        }
    const uint128 first = group_scan128(r.group, own, &total), last = add128(first, own);
    const uint down = 64 - (uint)clz(total.y);
    const float ratio = size / (float)shift128(total, down);
% endif
    const long least = WAY_TO(begin, first), most = end == tiles ? LONG_MAX : WAY_TO(end, last);
    ROLLED for (uint k = r.chunk == 0; k < 2 && r.chunk + k < r.chunks; k++) {
        const long way = split((ulong)tiles * TILE + size, r.chunk + k, r.chunks);
        if (begin < end && least <= way && way < most) {
            uint t = begin;
            uint128 before = first, after = SUM_AFTER(t, before);
            long low = least, high = WAY_TO(t + 1, after);
            while (t + 1 < end && high <= way) {
                t++, before = after, after = SUM_AFTER(t, before);
                low = high, high = WAY_TO(t + 1, after);
            }
            // Only a tile with many outputs is worth scanning in two work-groups.
            const bool whole = high - low <= 3 * TILE, next = whole && 2 * way >= low + high;
            memory.cuts[k].before = next ? after : before;
            memory.cuts[k].tile = t + next;
            memory.cuts[k].skipped = whole ? 0 : MAX(way - low - TILE, 0L);
        }
    }
    return total;
}

// Each particle that has outputs in the window marks the first of them, and a running maximum spreads the
// marks. So stores coalesce, and no particle's count holds up the rest. Marks only grow, so those that
// earlier windows left do no harm.
INLINE void spread(WorkGroup group, const uint *cumulative, uint particle, uint j, uint width, local uint *marks,
                   global uint *out)
{
    uint from = MAX(cumulative[0], j) - j;
    FOR_OWN(k) {
        const uint to = MAX(cumulative[k + 1], j) - j;
        if (from < MIN(to, width)) marks[from] = particle + k;
        from = to;
    }
    BARRIER();
    local uint *own = marks + LOCAL_ID * OUTPUTS;
    uint latest = 0, unused;
    UNROLLED for (uint k = 0; k < OUTPUTS; k++) latest = MAX(latest, own[k]);
    latest = group_scan_most(group, latest, &unused);
    UNROLLED for (uint k = 0; k < OUTPUTS; k++) own[k] = latest = MAX(latest, own[k]);
    BARRIER();
    const int left = width - LOCAL_ID;
    out += j + LOCAL_ID;
    UNROLLED for (int k = 0; k < WINDOW; k += GROUP_SIZE) {
        const uint ancestor = (marks + LOCAL_ID)[k];
        if (k < left) out[k] = ancestor;
    }
    BARRIER();  // the marks have been read
}

INLINE void load_balance_chunk(${type} c, uint size, TileMemory memory, global uint *out)
{
    const Row r = c.row;
    local uint *marks = (local uint *)memory.marks;
    local const Cut *start = memory.cuts, *stop = memory.cuts + 1;
% if carried:
    cut_row(c, size, memory);
    BARRIER();
% endif
    Tile tile = {start->tile, 0, start->before};
    for (; tile.number < stop->tile + (stop->skipped > 0); tile.number++) {
        bits values[ITEMS];
        ulong sums[ITEMS + 1];
        uint cumulative[ITEMS + 1];
        load_neighbours(r, tile.number * TILE, memory.marks, values);
        terms_of(c, values, sums + 1);
        tile.before = tile.after;
        tile.after = add128(tile.before, to_uint128(scan_neighbours(r.group, sums)));
% if counts:
        count_offspring(c, tile, sums, cumulative, marks);
% else:
        UNROLLED for (uint k = 0; k <= ITEMS; k++) cumulative[k] = offspring_at(c, add128(tile.before, to_uint128(sums[k])));
% endif
        UNROLLED for (uint k = 0; k < WINDOW; k += GROUP_SIZE) (marks + LOCAL_ID)[k] = 0;
        if (LOCAL_ID == 0) memory.ends[0] = cumulative[0];
        if (LOCAL_ID == GROUP_SIZE - 1) memory.ends[1] = cumulative[ITEMS];
        BARRIER();
        const uint first = memory.ends[0], last = memory.ends[1];
        const uint end = tile.number == stop->tile ? MIN(first + stop->skipped, last) : last;
        for (uint j = first + (tile.number == start->tile ? start->skipped : 0); j < end; j += WINDOW)
            spread(r.group, cumulative, tile.number * TILE + LOCAL_ID * ITEMS, j, MIN(end - j, (uint)WINDOW), marks, out);
    }
    BARRIER();
}
</%def>
