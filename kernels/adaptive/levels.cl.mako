## The weights of the next stage: the total of each `radix` neighbours, and their running sums.
##
## The first level reads the row, and any other reads the level before.
##
## Options: first, kind (if first), capacity (at least the radix).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/collectives")}
${include("adaptive/groups")}

typedef struct {
    uint radix;
    global soft_double *totals;
    global ulong *running;  // may be null
    local ulong *tile;
    local uint *fields;  // the largest exponent field of each group of the tile
} Level;

% if layout == "gpu":
<% run = -(-capacity // group_size) | 1 %>\
#define RUN ${run}
#define IN_A_RUN ${"UNROLLED" if run < 32 else "ROLLED"}

% endif
INLINE void sum_tile_groups(WorkGroup group, Level v, uint first, uint groups)
{
    const uint length = groups * v.radix, headroom = headroom_for(v.radix);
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
        v.totals[first + g] = group_total(sum, field, headroom);
    }
% else:
    FOR_ITEMS(g, 0, groups) v.fields[g] = 0;
    BARRIER();
    // A work-item takes a run of neighbours, and needs an atomic only for each group that it meets.
    const uint inverse = inverse_of(v.radix), begin = LOCAL_ID * RUN;
    ulong w[RUN], sum = 0, unused;
    uint field = 0;
    IN_A_RUN for (uint k = 0; k < RUN; k++) {
        const uint i = begin + k, g = group_of(i, inverse);
        w[k] = i < length ? v.tile[i] : 0;
        field = MAX(field, (uint)(w[k] >> 52));
        if (k + 1 == RUN || group_of(i + 1, inverse) != g) {
            if (field) atomic_max(v.fields + g, field);
            field = 0;
        }
    }
    BARRIER();
    IN_A_RUN for (uint k = 0; k < RUN; k++)
        w[k] = sum += member_weight(w[k], v.fields[MIN(group_of(begin + k, inverse), groups - 1)], headroom);
    sum = group_scan(group, sum, &unused);  // which wraps, but the differences are right
    IN_A_RUN for (uint k = 0; k < RUN; k++) if (begin + k < length) v.tile[begin + k] = sum + w[k];
    BARRIER();
    global ulong *running = v.running + (ulong)first * v.radix;
    if (v.running) FOR_ITEMS(i, 0, length) {
        const uint start = group_of(i, inverse) * v.radix;
        running[i] = v.tile[i] - (start ? v.tile[start - 1] : 0);
    }
    FOR_ITEMS(g, 0, groups) {
        const ulong total = v.tile[(g + 1) * v.radix - 1] - (g ? v.tile[g * v.radix - 1] : 0);
        v.totals[first + g] = group_total(total, v.fields[g], headroom);
    }
% endif
}

${declare.most_registers(72 if capacity == 1024 and group_size > 64 else 0)}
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
% if layout == "gpu":
        const uint present = MIN(here * radix, count - origin);
        FOR_LOADED(i, here * radix, ${"bits" if first else "ulong"}, x, ${"weights.values" if first else "members"}[origin + MIN(i, present - 1)],
                   tile[i] = i < present${" && usable(maximum) ? relative(q, x)" if first else " ? x"} : 0)
% elif first:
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
