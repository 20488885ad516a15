## The first pass over a row: its largest value, and with it the verdict on all the values.
##
## Parameters: kind.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="keys.cl.mako"/>
${edge_access("bits")}

typedef struct {
    Team team;
    uint part, parts;
    uint n;
    global const bits *values;
    global ulong *tops;    // the largest key of each part, then that of the row
    global wide *sums;     // one per tile, then the total
    global uint *verdict;  // not 0 if the row is unusable
    bool wanted;           // if not, the row passes for an unusable one, but gets no verdict
} Row;

#define DECLARE_ROW(name) \
    DECLARE_TEAM(name##_team); \
    global wide *name##_work = work + verdicts_end + row * (parts + tiles_in(n) + 2); \
    const Row name = {name##_team, part, parts, n, values + values_offset + row * n, \
        (global ulong *)name##_work, name##_work + parts + 1, (global uint *)work + row, \
        !gate || gate[row]}

// A tile, and the row's running sum on either side of it.
typedef struct {
    uint number;
    wide before, after;
} Tile;

// The tiles that this team owns, of `size` outputs or of the row, by their first index.
#define FOR_OUTPUT_TILES(first, r, size) \
    for (uint first = part_begin(size, (r).part, (r).parts), \
              first##_end = part_begin(size, (r).part + 1, (r).parts); \
         first < first##_end; first += TILE)
#define FOR_TILES(first, r) FOR_OUTPUT_TILES(first, r, (r).n)

FN uint tile_length(uint n, uint first) { return MIN(n - first, (uint)TILE); }

FN vbits load_values(Row r, uint i) { return load_bits(r.values + i, r.n - i, NOTHING); }

APART void find_part_top(Row r)
{
    const uint begin = part_begin(r.n, r.part, r.parts), end = part_begin(r.n, r.part + 1, r.parts);
    vbits top = 0;
    FOR_LANES(i, begin, r.wanted ? end : 0) {
        const vbits key = order_key(load_values(r, i));
        top = MAX(top, key);
    }
    const ulong team_top = team_max(r.team, lane_max(top));
    if (ITEM == 0) r.tops[r.part] = team_top;
}

// Every team finishes the reduction for itself, which saves a launch.
FN bits join_tops(Row r)
{
    ulong top = 0;
    FOR_ITEMS(k, 0, r.parts) top = MAX(top, r.tops[k]);
    return team_max(r.team, top);
}

FN bool leads(Row r) { return r.part == 0 && ITEM == 0; }

FN bits settle_top(Row r)
{
    const bits top = join_tops(r);
    if (leads(r)) {
        r.tops[r.parts] = top;
        *r.verdict = r.wanted && !usable(top);
    }
    return top;
}

FN bits row_top(Row r) { return r.tops[r.parts]; }

// The ancestors for a row that gives none: the identity, as far as it is in range.
FN void fill_in_range(Row r, uint size, global uint *out)
{
    FOR_SHARE(j, size, r.part, r.parts) out[j] = MIN(j, r.n - 1);
}
% if kind == "integer":

// Whether every value of the row is in [0, limit), which is also the verdict.
FN bool indices_below(Row r, ulong limit)
{
    const bits top = join_tops(r);
    const bool valid = usable(top) && top < limit;
    if (leads(r)) *r.verdict = !valid;
    return valid;
}
% endif
