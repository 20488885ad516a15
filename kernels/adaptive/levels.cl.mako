## The weights of the next stage: the total of each `radix` neighbours, and their running sums.
##
## Each group is quantised by its own largest weight, so a light group is as exact as a heavy one.
## Its sums stay below 2^63. The first level reads the row, and any other reads the level before.
##
## Parameters: those of team.cl.mako, kind, first, capacity (at least the radix).
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="relative.cl.mako"/>

typedef struct {
    uint radix, count;  // count is that of the members
    global const soft *members;
    global soft *totals;
    global ulong *running;  // may be null
    local ulong *tile;
    local uint *fields;  // the largest exponent field of each group of the tile
} Level;

// The headroom is 1 more than the bits of the radix.
FN ulong member_weight(soft w, uint field, uint headroom)
{
    const uint down = field - (uint)(w >> 52) + headroom;
    return down < 64 ? soft_leading(w) >> down : 0;
}

FN void sum_tile_groups(Team team, Level v, uint first, uint groups)
{
    const uint length = groups * v.radix, headroom = 33 - clz(v.radix - 1);
% if layout == "cpu":
    for (uint g = 0; g < groups; g++) {
        local ulong *w = v.tile + g * v.radix;
        long top = 0;
        for (uint t = 0; t < v.radix; t++) top = MAX(top, (long)w[t]);
        const uint field = top >> 52;
        ulong sum = 0;
        for (uint t = 0; t < v.radix; t++) w[t] = member_weight(w[t], field, headroom);
        for (uint t = 0; t < v.radix; t++) w[t] = sum += w[t];
        v.totals[first + g] = to_soft(sum, (int)(field + headroom) - 1023 - 63);
    }
    if (v.running) FOR_ITEMS(i, 0, length) v.running[(ulong)first * v.radix + i] = v.tile[i];
% else:
    FOR_ITEMS(g, 0, groups) v.fields[g] = 0;
    SYNC();
    // A work-item takes a run of neighbours, and needs an atomic only for each group that it meets.
    const uint run = (length + GROUP - 1) / GROUP | 1, end = MIN(ITEM * run + run, length);
    for (uint i = ITEM * run, g = i / v.radix; i < end; g++) {
        uint field = 0;
        for (const uint stop = MIN((g + 1) * v.radix, end); i < stop; i++) field = MAX(field, (uint)(v.tile[i] >> 52));
        atomic_max(v.fields + g, field);
    }
    SYNC();
    FOR_ITEMS(i, 0, length) v.tile[i] = member_weight(v.tile[i], v.fields[i / v.radix], headroom);
    scan_tile(team, v.tile, length);  // which wraps, but the differences are right
    FOR_ITEMS(i, 0, length) {
        const uint g = i / v.radix;
        const ulong sum = v.tile[i] - (g ? v.tile[g * v.radix - 1] : 0);
        if (v.running) v.running[(ulong)first * v.radix + i] = sum;
        if (i + 1 == (g + 1) * v.radix) v.totals[first + g] = to_soft(sum, (int)(v.fields[g] + headroom) - 1023 - 63);
    }
% endif
}

APART void sum_part_groups(Row r, Level v)
{
% if first:
    const bits top = settle_top(r);
    const Quantiser q = quantiser(top);
% endif
    const uint groups = (v.count + v.radix - 1) / v.radix, step = MIN(${capacity} / v.radix, 1024u);
    const uint end = share(groups, r.part + 1, r.parts);
    for (uint first = share(groups, r.part, r.parts); first < end; first += step) {
        const uint here = MIN(step, end - first), origin = first * v.radix;
        SYNC();  // the last tile has been read
% if first:
        FOR_LANES(i, 0, here * v.radix) {
            const bool present = usable(top) && origin + i < r.n;
            STORE(local, ulong, v.tile + i, present ? relative(q, load_values(r, origin + i)) : (vulong)0);
        }
% else:
        FOR_ITEMS(i, 0, here * v.radix) v.tile[i] = origin + i < v.count ? v.members[origin + i] : 0;
% endif
        sum_tile_groups(r.team, v, first, here);
    }
}

## The gate holds each row's number of stages.
<%stages:row_pipeline scan="${int(first)}" parameters="${[
    'global soft *levels, ulong pitch, ulong from, ulong to, global ulong *running',
    'uint stage, uint radix, uint count']}"
    stages="${[('sum_groups', 'if (!gate || stage < gate[row]) sum_part_groups(r, level)')]}">
    local ulong tile[${capacity} + LANES];
    local uint fields[${1024 if layout == "gpu" else 1}];
    const Level level = {
        radix, count, levels + row * pitch + from, levels + row * pitch + to,
        running ? running + row * ((count + radix - 1) / radix * radix) : 0, tile, fields,
    };
</%stages:row_pipeline>
