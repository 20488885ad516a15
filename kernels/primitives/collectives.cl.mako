## Reductions and scans across a work-group. Every work-item of the work-group must make the call.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_fold, lane_scan" file="/runtime/defs.mako"/>
${include("primitives/uint128")}
<%
    rake = max(group_size // 8, min(group_size, 8))
%>
${lane_fold("lane_sum", "ulong", "{} + {}")}
${lane_fold("lane_max", "uint" if real == "float" else "ulong", "MAX({0}, {1})")}
${lane_fold("lane_most", "uint", "MAX({0}, {1})")}
${lane_fold("lane_or", "ulong", "{} | {}")}

% if layout == "gpu":
// RUNS work-items each combine RAKE slots, and then all combine those results: two barriers at any group
// size. A run's result is in a spare slot after it, which also keeps the runs on different banks.
#define RAKE ${rake}
#define RUNS (GROUP_SIZE / RAKE)
#define TOTAL_SLOT (RUNS * (RAKE + 1))
% else:
#define TOTAL_SLOT 0
% endif

// Local memory for the functions below.
${declare.struct("WorkGroup", local="ulong slots[TOTAL_SLOT + 1]")}

// A reduction combines x over all the work-items. A scan combines it over those before the caller, and sets
// *total to the reduction. Neither needs a barrier at its end: until the first barrier of the next, a
// work-item writes only its own slot, which no other still reads.
% for reduction, scan, t, combine in [ \
    ("group_sum", "group_scan", "ulong", "{} + {}"), \
    ("group_max", None, "ulong", "MAX({0}, {1})"), \
    ("group_most", "group_scan_most", "uint", "MAX({0}, {1})")]:
% for name in filter(None, (reduction, scan)):
INLINE ${t} ${name}(WorkGroup group, ${t} x${f", {t} *total" if name == scan else ""})
{
% if layout == "gpu":
    const uint run = LOCAL_ID / RAKE;
    group.slots[LOCAL_ID + run] = x;
    BARRIER();  // every slot is filled
    if (LOCAL_ID < RUNS) {
        local ulong *own = group.slots + LOCAL_ID * (RAKE + 1);
        ${t} sum = 0;
        UNROLLED for (uint k = 0; k < RAKE; k++) {
            const ${t} next = own[k];
% if name == scan:
            own[k] = sum;
% endif
            sum = ${combine.format("sum", "next")};
        }
        own[RAKE] = sum;
    }
    BARRIER();
    ${t} sum = 0, before = 0;
    UNROLLED for (uint k = 0; k < RUNS; k++) {
        const ${t} next = group.slots[k * (RAKE + 1) + RAKE];
        before = k == run ? sum : before;
        sum = ${combine.format("sum", "next")};
    }
% if name == scan:
    const ${t} within = group.slots[LOCAL_ID + run];
    *total = sum;
    return ${combine.format("before", "within")};
% else:
    return sum;
% endif
% elif name == scan:
    *total = x;
    return 0;
% else:
    return x;
% endif
}

% endfor
% endfor
#define group_max_bits ${"group_most" if real == "float" else "group_max"}

// For a sum below 2^118 in magnitude. The low 55 bits of 512 work-items sum within 64.
INLINE uint128 group_sum128(WorkGroup group, uint128 x)
{
% if layout == "gpu":
    const ulong low = group_sum(group, x.x << 9 >> 9);
    const long high = group_sum(group, shift128(x, 55));
    return add128(to_uint128(low), (uint128)((ulong)high << 55, high >> 9));
% else:
    return x;
% endif
}

// The scan of the low words shows which work-items carry into the high ones.
INLINE uint128 group_scan128(WorkGroup group, uint128 x, uint128 *total)
{
    ulong lows, highs;
    const ulong low = group_scan(group, x.x, &lows), high = group_scan(group, x.y + (low + x.x < low), &highs);
    *total = (uint128)(lows, highs);
    return (uint128)(low, high);
}

// Copies a value from global to local memory, with one read for the whole work-group.
#define GROUP_COPY(to, from)                \
    do {                                    \
        BARRIER();                          \
        if (LOCAL_ID == 0) *(to) = *(from); \
        BARRIER();                          \
    } while (0)

INLINE ulong group_read(WorkGroup group, global const ulong *p)
{
    GROUP_COPY(group.slots + TOTAL_SLOT, p);
    return group.slots[TOTAL_SLOT];
}

// Each replaces the values that the work-group has just stored in a[0, n) by their running sums from
// `base` on, or by their running maxima.
% for name, t, scan, combine in [ \
    ("scan_sums", "ulong", "group_scan", "{} + {}"), \
    ("scan_counts", "uint", "group_scan", "{} + {}"), \
    ("scan_marks", "uint", "group_scan_most", "MAX({0}, {1})")]:
% if layout == "cpu":
${lane_scan(f"lane_{name}", name[5:].title() + "Scan", t, combine)}
% endif
INLINE void ${name}(WorkGroup group, local ${t} *a, uint n, ${t} base)
{
% if layout == "gpu":
    // Each work-item takes a run of neighbours. An odd run length avoids bank conflicts.
    const uint run = (n + GROUP_SIZE - 1) / GROUP_SIZE | 1, begin = LOCAL_ID * run, end = MIN(begin + run, n);
    ${t} sum = 0;
    ${"uint" if name == "scan_marks" else "ulong"} total;
    BARRIER();
    _Pragma("nounroll") for (uint i = begin; i < end; i++) sum = ${combine.format("sum", "a[i]")};
    const ${t} before = ${scan}(group, sum, &total);
    sum = ${combine.format("base", "before")};
    _Pragma("nounroll") for (uint i = begin; i < end; i++) a[i] = sum = ${combine.format("sum", "a[i]")};
    BARRIER();
% else:
    ${name[5:].title()}Scan scan = lane_${name}_from(base);
    FOR_LANES(i, 0, n) STORE(local, ${t}, a + i, lane_${name}(&scan, LOAD(local, ${t}, a + i)));
% endif
}

% endfor
INLINE void scan_tile(WorkGroup group, local ulong *a, uint n) { scan_sums(group, a, n, 0); }

// Replaces each of a[0, n) by the sum of those before it. The total goes to a[n], and is returned.
NOINLINE uint128 carry_tiles(WorkGroup group, global uint128 *a, uint n)
{
% if layout == "gpu":
    uint128 total = 0;
    for (uint first = 0; first < n; first += 4 * GROUP_SIZE) {
        const uint own = first + 4 * LOCAL_ID;
        uint128 terms[4], sum = 0, part;
        UNROLLED for (uint k = 0; k < 4; k++) terms[k] = own + k < n ? a[own + k] : (uint128)0;
        UNROLLED for (uint k = 0; k < 4; k++) sum = add128(sum, terms[k]);
        sum = add128(total, group_scan128(group, sum, &part));
        UNROLLED for (uint k = 0; k < 4; k++) {
            if (own + k < n) a[own + k] = sum;
            sum = add128(sum, terms[k]);
        }
        total = add128(total, part);
    }
% else:
    uint128 total = 0;
    for (uint i = 0; i < n; i++) {
        const uint128 next = a[i];
        a[i] = total;
        total = add128(total, next);
    }
% endif
    if (LOCAL_ID == 0) a[n] = total;
    return total;
}
