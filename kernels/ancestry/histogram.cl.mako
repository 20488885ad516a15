## Offspring from ancestors. Sums of integers do not depend on the order of the atomics.
##
## Parameters: those of team.cl.mako, with `real` as wide as an ancestor; kind = "integer".
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/rows.cl.mako"/>

FN void clear_part(Row r, global uint *counts, uint particles)
{
    FOR_SHARE(i, particles, r.part, r.parts) counts[i] = 0;
}

% if layout == "cpu":
${upper_bound("run_end", "global", "bits")}
${lane_scan("lane_latest", "Latest", "uint", "MAX({0}, {1})")}

// As find_part_top, and notes whether any ancestor of the part is below the one before it.
APART void inspect_part(Row r, global uint *disorder)
{
    const uint begin = part_begin(r.n, r.part, r.parts), end = part_begin(r.n, r.part + 1, r.parts);
    vbits top = r.values[0], falls = 0;
    FOR_LANES(j, MAX(begin, 1u), end) {
        const vbits here = load_bits(r.values + j, end - j, 0);
        top = MAX(top, here);
        falls |= as_vbits(here < load_bits(r.values + j - 1, end - j, 0));
    }
    r.tops[r.part] = lane_max(top);
    disorder[r.part] = lane_max(falls) != 0;
}

APART void count_part(Row r, global const uint *disorder, global uint *counts)
{
    global const bits *a = r.values;
    uint begin = share(r.n, r.part, r.parts), end = share(r.n, r.part + 1, r.parts), unsorted = 0;
    for (uint k = 0; k < r.parts; k++) unsorted |= disorder[k];
    if (r.parts == 1 && unsorted) {
        for (uint j = 0; j < end; j++) counts[a[j]]++;
    } else if (unsorted) {
        for (uint j = begin; j < end; j++) atomic_inc(counts + a[j]);
    } else {
        // A part takes the runs that begin in it. Each ancestor stores its run's length so far.
        if (begin > 0) begin = run_end(a, begin, end, a[begin - 1]);
        if (begin == end) return;
        const bits last = a[end - 1];
        Latest start = lane_latest_from(begin);
        counts[a[begin]] = 1;
        uint j = begin + 1;
        for (; j + LANES <= end; j += LANES) {
            const vuint place = j + LANE_IDS;
            const vint fresh = TO(int, LOAD(global, bits, a + j) != LOAD(global, bits, a + j - 1));
            const vuint lengths = place + 1 - lane_latest(&start, fresh ? place : (vuint)0);
% for k in range(lanes):
            counts[a[j + ${k}]] = lengths${".s%x" % k if lanes > 1 else ""};
% endfor
        }
        for (; j < end; j++) counts[a[j]]++;
        counts[last] += run_end(a, end, r.n, last) - end;
    }
}
% else:
FN void inspect_part(Row r, global uint *disorder) { find_part_top(r); }

// A run of equal ancestors adds its end and takes off its start, so long runs do not contend.
FN void count_part(Row r, global const uint *disorder, global uint *counts)
{
    FOR_SHARE(j, r.n, r.part, r.parts) {
        const bits a = r.values[j];
        const bool starts = j == 0 || r.values[j - 1] != a, ends = j + 1 == r.n || r.values[j + 1] != a;
        if (starts || ends) atomic_add(counts + a, (ends ? j + 1 : 0) - (starts ? j : 0));
    }
}
% endif

<%stages:row_pipeline scan="0"
    parameters="${['global uint *all_disorder, global uint *result, ulong result_offset, uint particles']}"
    stages="${[('find_tops', 'inspect_part(r, disorder); clear_part(r, counts, particles)'),
               ('emit', 'if (indices_below(r, particles)) count_part(r, disorder, counts)')]}">
    global uint *disorder = all_disorder + row * parts, *counts = result + result_offset + row * particles;
</%stages:row_pipeline>
