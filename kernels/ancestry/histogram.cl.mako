## Offspring from ancestors. Sums of integers do not depend on the order of the atomics.
##
## Options: real (as wide as an ancestor), kind = "integer".
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_scan" file="/runtime/defs.mako"/>
${include("primitives/rows")}
${include("primitives/search", space="global", type="bits")}

% if layout == "cpu":
${lane_scan("lane_latest", "Latest", "uint", "MAX({0}, {1})")}

// Finds the chunk's largest ancestor, and notes in `disorder` whether the chunk is unsorted.
NOINLINE void inspect_chunk(Row r, global uint *disorder)
{
    const uint begin = chunk_begin(r.n, r.chunk, r.chunks), end = chunk_begin(r.n, r.chunk + 1, r.chunks);
    vbits maximum = r.values[0], falls = 0;
    FOR_LANES(j, MAX(begin, 1u), end) {
        const vbits here = load_bits(r.values + j, end - j, 0);
        maximum = MAX(maximum, here);
        falls |= as_vbits(here < load_bits(r.values + j - 1, end - j, 0));
    }
    r.maxima[r.chunk] = lane_max(maximum);
    disorder[r.chunk] = lane_max(falls) != 0;
}

NOINLINE void count_chunk(Row r, global const uint *disorder, global uint *counts)
{
    global const bits *a = r.values;
    uint begin = split(r.n, r.chunk, r.chunks), end = split(r.n, r.chunk + 1, r.chunks), unsorted = 0;
    for (uint k = 0; k < r.chunks; k++) unsorted |= disorder[k];
    if (r.chunks == 1 && unsorted) {
        for (uint j = 0; j < end; j++) counts[a[j]]++;
    } else if (unsorted) {
        for (uint j = begin; j < end; j++) atomic_inc(counts + a[j]);
    } else {
        // A chunk takes the runs that begin in it. Each ancestor stores its run's length so far.
        if (begin > 0) begin = upper_bound_global_bits(a, begin, end, a[begin - 1]);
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
        counts[last] += upper_bound_global_bits(a, end, r.n, last) - end;
    }
}
% else:
INLINE void inspect_chunk(Row r, global uint *disorder) { find_chunk_maximum(r); }

// A run of equal ancestors adds its end and takes off its start, so long runs do not contend.
INLINE void count_chunk(Row r, global const uint *disorder, global uint *counts)
{
    FOR_CHUNK(j, r.n, r.chunk, r.chunks) {
        const bits a = r.values[j];
        const bool starts = j == 0 || r.values[j - 1] != a, ends = j + 1 == r.n || r.values[j + 1] != a;
        if (starts || ends) atomic_add(counts + a, (ends ? j + 1 : 0) - (starts ? j : 0));
    }
}
% endif

${declare.scratch("uint disorder[chunks]")}
<%declare:kernel name="inspect" takes="Row ancestors, uint n, uint counts[n]" scratch="disorder">
    inspect_chunk(ancestors, disorder);
    FOR_CHUNK(i, n, chunk, chunks) counts[i] = 0;
</%declare:kernel>

<%declare:kernel name="count" takes="Row ancestors, uint n, uint counts[n]" scratch="disorder">
    if (indices_below(ancestors, n)) count_chunk(ancestors, disorder, counts);
</%declare:kernel>
