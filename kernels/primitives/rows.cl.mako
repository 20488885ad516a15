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

INLINE vbits load_values(Row r, uint i)
{
    FETCH_AHEAD(r.values + i);
    return load_bits(r.values + i, r.n - i, NOTHING);
}

% if layout == "gpu":
// The outputs that a work-item, and its work-group, make at a time. A tile seldom has more. Being odd, the
// first keeps neighbouring work-items on different banks, as ITEMS does.
#define OUTPUTS (ITEMS + 2)
#define WINDOW (GROUP_SIZE * OUTPUTS)

// A work-item's share of the tile at `first` of n values: every GROUP_SIZE-th. All the loads are under way at once.
INLINE void load_strided(global const bits *values, uint n, uint first, bits padding, bits *x)
{
    global const bits *own = values + first + LOCAL_ID;
    const int left = n - first - LOCAL_ID;
    if (n - first >= TILE) FOR_OWN(k) x[k] = own[k * GROUP_SIZE];
    else FOR_OWN(k) x[k] = (int)(k * GROUP_SIZE) < left ? own[k * GROUP_SIZE] : padding;
}

// Loads a work-item's ITEMS neighbouring values of the tile at `first`.
// `staged` has room for a tile, and is free after the next barrier.
INLINE void load_neighbours(Row r, uint first, local bits *staged, bits *x)
{
    load_strided(r.values, r.n, first, NOTHING, x);
    FOR_OWN(k) staged[LOCAL_ID + k * GROUP_SIZE] = x[k];
    BARRIER();
    FOR_OWN(k) x[k] = staged[LOCAL_ID * ITEMS + k];
}

// Takes a work-item's ITEMS terms in sums[1..], and leaves the tile's running sums before and after each.
// Returns the tile's sum.
INLINE ulong scan_neighbours(WorkGroup group, ulong *sums)
{
    ulong own = 0, total;
    FOR_OWN(k) own += sums[k + 1];
    sums[0] = group_scan(group, own, &total);
    FOR_OWN(k) sums[k + 1] += sums[k];
    return total;
}

% endif
// The largest ordinal in the work-group's chunk of the row, or of other values that are as many.
% for name, ordinal, nothing in ("largest_value", "ordinal", "NOTHING"), ("largest_log_weight", "log_ordinal", "MINUS_INFINITE"):
INLINE bits ${name}(Row r, global const bits *values)
{
    vbits largest = 0;
% if layout == "gpu":
    FOR_TILES(first, r) {
        bits x[ITEMS];
        load_strided(values, r.n, first, ${nothing}, x);
        FOR_OWN(k) largest = MAX(largest, ${ordinal}(x[k]));
    }
% else:
    const uint end = chunk_begin(r.n, r.chunk + 1, r.chunks);
    FOR_LANES(i, chunk_begin(r.n, r.chunk, r.chunks), end) {
        FETCH_AHEAD(values + i);
        const vbits x = ${ordinal}(load_bits(values + i, r.n - i, ${nothing}));
        largest = MAX(largest, x);
    }
% endif
    return group_max_bits(r.group, lane_max(largest));
}

% endfor
NOINLINE void find_chunk_maximum(Row r)
{
    const bits maximum = r.wanted ? largest_value(r, r.values) : 0;
    if (LOCAL_ID == 0) r.maxima[r.chunk] = maximum;
}

// Returns the largest of the chunks' maxima. Every work-group does this for itself, which saves a launch.
INLINE bits join_maxima(Row r)
{
    if (r.chunks == 1) return r.maxima[0];
    bits maximum = 0;
% if layout == "gpu":
    for (uint first = LOCAL_ID; first < r.chunks; first += 4 * GROUP_SIZE)
        UNROLLED for (uint k = 0; k < 4; k++) {
            const bits x = r.maxima[MIN(first + k * GROUP_SIZE, r.chunks - 1)];
            maximum = MAX(maximum, x);
        }
% else:
    FOR_ITEMS(k, 0, r.chunks) maximum = MAX(maximum, (bits)r.maxima[k]);
% endif
    return group_max_bits(r.group, maximum);
}

// Whether this is the one work-item that writes for the whole row.
INLINE bool leads(Row r) { return r.chunk == 0 && LOCAL_ID == 0; }

// Returns the row's largest ordinal, stores it for `row_maximum` in later kernels, and sets the row's status.
INLINE bits settle_maximum(Row r)
{
    const bits maximum = join_maxima(r);
    if (leads(r)) {
        r.maxima[r.chunks] = maximum;
        *r.status = r.wanted && !usable(maximum);
    }
    return maximum;
}

INLINE bits row_maximum(Row r) { return r.maxima[r.chunks]; }

// Writes placeholder ancestors for a row that cannot be resampled: the identity, as far as it is in range.
INLINE void fill_in_range(Row r, uint size, global uint *out)
{
    FOR_CHUNK(j, size, r.chunk, r.chunks) out[j] = MIN(j, r.n - 1);
}
% if kind == "integer":

// Whether every value of the row is in [0, limit). If not, this also sets the row's status.
INLINE bool indices_below(Row r, ulong limit)
{
    const bits maximum = join_maxima(r);
    const bool valid = usable(maximum) && maximum < limit;
    if (leads(r)) *r.status = !valid;
    return valid;
}
% endif
