## The weights of the next stage: the total of each `radix` neighbours, and their running sums.
##
## Each group is quantised by its own largest weight, so a light group is as exact as a heavy one.
## Its sums stay below 2^63. The first level reads the row, and any other reads the level before.
##
## Options: first, kind (if first), capacity (at least the radix).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/collectives")}
${include("primitives/soft_double")}

typedef struct {
    uint radix;
    global soft_double *totals;
    global ulong *running;  // may be null
    local ulong *tile;
    local uint *fields;  // the largest exponent field of each group of the tile
} Level;

// The headroom is 1 more than the bits of the radix.
% for name, t in ("member_weight", "ulong"), ("member_weights", "vulong"):
INLINE ${t} ${name}(${t} w, uint field, uint headroom)
{
    const ${t} down = field + headroom - (w >> 52);
    return (down < 64) & (w != 0) ? (w << 11 | 1UL << 63) >> down : (${t})0;
}

% endfor
INLINE void sum_tile_groups(WorkGroup group, Level v, uint first, uint groups)
{
    const uint length = groups * v.radix, headroom = 33 - clz(v.radix - 1);
% if layout == "cpu":
    for (uint g = 0; g < groups; g++) {
        local const ulong *w = v.tile + g * v.radix;
        const uint whole = v.radix / LANES * LANES;
        // The high halves of the weights hold their fields, and SIMD units compare 32 bits at once.
        vuint highs = 0;
        FOR_LANES(t, 0, whole) highs = MAX(highs, TO(uint, LOAD(local, ulong, w + t) >> 32));
        uint field = lane_most(highs) >> 20;
        for (uint t = whole; t < v.radix; t++) field = MAX(field, (uint)(w[t] >> 52));
        global ulong *running = v.running + (ulong)(first + g) * v.radix;
        SumsScan scan = lane_scan_sums_from(0);
        FOR_LANES(t, 0, whole) {
            const vulong sums = lane_scan_sums(&scan, member_weights(LOAD(local, ulong, w + t), field, headroom));
            if (v.running) STORE(global, ulong, running + t, sums);
        }
        ulong sum = scan.results.s${"%x" % (lanes - 1)};
        _Pragma("nounroll") for (uint t = whole; t < v.radix; t++) {
            sum += member_weight(w[t], field, headroom);
            if (v.running) running[t] = sum;
        }
        v.totals[first + g] = to_soft(sum, (int)(field + headroom) - 1023 - 63);
    }
% else:
    FOR_ITEMS(g, 0, groups) v.fields[g] = 0;
    BARRIER();
    // A work-item takes a run of neighbours, and needs an atomic only for each group that it meets.
    const uint run = (length + GROUP_SIZE - 1) / GROUP_SIZE | 1, end = MIN(LOCAL_ID * run + run, length);
    for (uint i = LOCAL_ID * run, g = i / v.radix; i < end; g++) {
        uint field = 0;
        for (const uint stop = MIN((g + 1) * v.radix, end); i < stop; i++) field = MAX(field, (uint)(v.tile[i] >> 52));
        atomic_max(v.fields + g, field);
    }
    BARRIER();
    FOR_ITEMS(i, 0, length) v.tile[i] = member_weight(v.tile[i], v.fields[i / v.radix], headroom);
    scan_tile(group, v.tile, length);  // which wraps, but the differences are right
    FOR_ITEMS(i, 0, length) {
        const uint g = i / v.radix;
        const ulong sum = v.tile[i] - (g ? v.tile[g * v.radix - 1] : 0);
        if (v.running) v.running[(ulong)first * v.radix + i] = sum;
        if (i + 1 == (g + 1) * v.radix) v.totals[first + g] = to_soft(sum, (int)(v.fields[g] + headroom) - 1023 - 63);
    }
% endif
}

% if first:
${include("adaptive/relative")}
${scan.find_maximum("weights")}

% endif
## `depths` is null, or has each row's number of stages. `running` is null if it is not wanted.
<%declare:kernel name="sum_groups"
    takes="${'Row weights' if first else 'WorkGroup group, const soft_double members[pitch]'}, ulong pitch,
           soft_double totals[pitch], ulong running[], const uint depths[], uint stage, uint radix, uint count"
    local="ulong tile[${str(capacity)} + LANES], uint fields[${'1024' if layout == 'gpu' else '1'}]">
    if (depths && stage >= depths[row]) return;
% if first:
    const WorkGroup group = weights.group;
    const bits maximum = settle_maximum(weights);
    const Quantiser q = quantiser(maximum);
% endif
    const uint groups = (count + radix - 1) / radix, step = MIN(${capacity} / radix, 1024u);
    const Level level = {radix, totals, running ? running + row * groups * radix : 0, tile, fields};
    const uint end = split(groups, chunk + 1, chunks);
    for (uint first = split(groups, chunk, chunks); first < end; first += step) {
        const uint here = MIN(step, end - first), origin = first * radix;
        BARRIER();  // the last tile has been read
% if first:
        FOR_LANES(i, 0, here * radix) {
            const bool present = usable(maximum) && origin + i < count;
            STORE(local, ulong, tile + i, present ? relative(q, load_values(weights, origin + i)) : (vulong)0);
        }
% else:
        FOR_ITEMS(i, 0, here * radix) tile[i] = origin + i < count ? members[origin + i] : 0;
% endif
        sum_tile_groups(group, level, first, here);
    }
</%declare:kernel>
