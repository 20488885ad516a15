## A work-group's view of a row, and the first pass over it. That finds the largest value, which also
## shows whether all the values are valid.
##
## Options: kind.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}
${include("primitives/ordinals")}
${include("runtime/edges", type="bits")}

## `status` is not 0 if the row is unusable. `maxima` has the largest ordinal of each chunk and then
## that of the row. `sums` has a sum for each tile and then the total.
${declare.scratch("uint status[1], ulong maxima[chunks + 1], uint128 sums[tiles(n) + 1]")}
typedef struct {
    WorkGroup group;
    uint chunk, chunks;
    uint n;
    global const bits *values;
    global ulong *maxima;
    global uint128 *sums;
    global uint *status;
    bool wanted;  // if not, the row passes for an unusable one, but its status is 0
} Row;

## `mask` is null, or has a number for each row that is 0 if the row is to be left alone.
<%declare:constructor type="Row" takes="WorkGroup group, uint n, const bits values[n], const uint mask[]"
    scratch="maxima, sums, status">
    const Row r = {group, chunk, chunks, n, values, maxima, sums, status, !mask || mask[row]};
    return r;
</%declare:constructor>

// A tile, and the row's running sum on either side of it.
typedef struct {
    uint number;
    uint128 before, after;
} Tile;

// The tiles that this work-group owns, of `size` outputs or of the row, by their first index.
#define FOR_OUTPUT_TILES(first, r, size) \
    for (uint first = chunk_begin(size, (r).chunk, (r).chunks), \
              first##_end = chunk_begin(size, (r).chunk + 1, (r).chunks); \
         first < first##_end; first += TILE)
#define FOR_TILES(first, r) FOR_OUTPUT_TILES(first, r, (r).n)

INLINE vbits load_values(Row r, uint i) { return load_bits(r.values + i, r.n - i, NOTHING); }

NOINLINE void find_chunk_maximum(Row r)
{
    const uint begin = chunk_begin(r.n, r.chunk, r.chunks), end = chunk_begin(r.n, r.chunk + 1, r.chunks);
    vbits maximum = 0;
    FOR_LANES(i, begin, r.wanted ? end : 0) {
        const vbits x = ordinal(load_values(r, i));
        maximum = MAX(maximum, x);
    }
    const ulong chunk_maximum = group_max(r.group, lane_max(maximum));
    if (LOCAL_ID == 0) r.maxima[r.chunk] = chunk_maximum;
}

// Every work-group finishes the reduction for itself, which saves a launch.
INLINE bits join_maxima(Row r)
{
    ulong maximum = 0;
    FOR_ITEMS(k, 0, r.chunks) maximum = MAX(maximum, r.maxima[k]);
    return group_max(r.group, maximum);
}

// Whether this is the one work-item that writes for the whole row.
INLINE bool leads(Row r) { return r.chunk == 0 && LOCAL_ID == 0; }

// Also sets the row's status, and stores the maximum for later kernels.
INLINE bits settle_maximum(Row r)
{
    const bits maximum = join_maxima(r);
    if (leads(r)) {
        r.maxima[r.chunks] = maximum;
        *r.status = r.wanted && !usable(maximum);
    }
    return maximum;
}

// The whole work-group calls this.
INLINE bits row_maximum(Row r) { return group_read(r.group, r.maxima + r.chunks); }

// The ancestors for a row that gives none: the identity, as far as it is in range.
INLINE void fill_in_range(Row r, uint size, global uint *out)
{
    FOR_CHUNK(j, size, r.chunk, r.chunks) out[j] = MIN(j, r.n - 1);
}
% if kind == "integer":

// Whether every value of the row is in [0, limit), which is also the status.
INLINE bool indices_below(Row r, ulong limit)
{
    const bits maximum = join_maxima(r);
    const bool valid = usable(maximum) && maximum < limit;
    if (leads(r)) *r.status = !valid;
    return valid;
}
% endif
