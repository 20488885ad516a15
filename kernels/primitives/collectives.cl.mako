## Reductions and scans across a work-group. Every work-item of the work-group must make the call.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_fold, lane_scan" file="/runtime/defs.mako"/>
${include("primitives/uint128")}
<%
    rake = 1 << (group_size.bit_length() // 2)
%>
${lane_fold("lane_sum", "ulong", "{} + {}")}
${lane_fold("lane_max", "uint" if real == "float" else "ulong", "MAX({0}, {1})")}
${lane_fold("lane_most", "uint", "MAX({0}, {1})")}
${lane_fold("lane_or", "ulong", "{} | {}")}

% if layout == "gpu":
// RUNS work-items each combine RAKE entries, and then one combines their results: linear work and few
// barriers at any group size. In a scan, a spare slot after each run keeps the runs on different banks.
#define RAKE ${rake}
#define RUNS (GROUP_SIZE / RAKE)
#define TOTAL_SLOT (RUNS * (RAKE + 1))
% else:
#define TOTAL_SLOT 0
% endif

// Local memory for the functions below.
${declare.struct("WorkGroup", local="ulong slots[TOTAL_SLOT + 1]")}

% for reduction, scan, combine in ("group_sum", "group_scan", "{} + {}"), ("group_max", "group_scan_max", "MAX({0}, {1})"):
// Combines x over all the work-items.
INLINE ulong ${reduction}(WorkGroup group, ulong x)
{
% if layout == "gpu":
    local ulong *slots = group.slots;
    slots[LOCAL_ID] = x;
    BARRIER();  // every slot is filled
    if (LOCAL_ID < RUNS) {
        _Pragma("unroll 4") for (uint k = 1; k < RAKE; k++) x = ${combine.format("x", "slots[LOCAL_ID + k * RUNS]")};
        slots[LOCAL_ID] = x;
    }
    BARRIER();
    if (LOCAL_ID == 0) {
        _Pragma("unroll 4") for (uint k = 1; k < RUNS; k++) x = ${combine.format("x", "slots[k]")};
        slots[TOTAL_SLOT] = x;
    }
    BARRIER();  // and that slot is never written again before the next barrier
    return slots[TOTAL_SLOT];
% else:
    return x;
% endif
}

// Combines x over the work-items before the caller, and sets *total to that over all.
INLINE ulong ${scan}(WorkGroup group, ulong x, ulong *total)
{
% if layout == "gpu":
    local ulong *slots = group.slots;
    const uint run = LOCAL_ID / RAKE;
    slots[LOCAL_ID + run] = x;
    BARRIER();  // every slot is filled
    if (LOCAL_ID < RUNS) {
        local ulong *own = slots + LOCAL_ID * (RAKE + 1);
        ulong sum = 0;
        _Pragma("unroll 4") for (uint k = 0; k < RAKE; k++) {
            const ulong next = own[k];
            own[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        own[RAKE] = sum;
    }
    BARRIER();
    if (LOCAL_ID == 0) {
        ulong sum = 0;
        _Pragma("unroll 4") for (uint k = RAKE; k < TOTAL_SLOT; k += RAKE + 1) {
            const ulong next = slots[k];
            slots[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        slots[TOTAL_SLOT] = sum;
    }
    BARRIER();
    const ulong runs_before = slots[run * (RAKE + 1) + RAKE], items_before = slots[LOCAL_ID + run];
    *total = slots[TOTAL_SLOT];
    BARRIER();  // all have read before the slots are used again
    return ${combine.format("runs_before", "items_before")};
% else:
    *total = x;
    return 0;
% endif
}

% endfor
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
    ("scan_marks", "uint", "group_scan_max", "MAX({0}, {1})")]:
% if layout == "cpu":
${lane_scan(f"lane_{name}", name[5:].title() + "Scan", t, combine)}
% endif
INLINE void ${name}(WorkGroup group, local ${t} *a, uint n, ${t} base)
{
% if layout == "gpu":
    // Each work-item takes a run of neighbours. An odd run length avoids bank conflicts.
    const uint run = (n + GROUP_SIZE - 1) / GROUP_SIZE | 1, begin = LOCAL_ID * run, end = MIN(begin + run, n);
    ${t} sum = 0;
    ulong total;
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
    const uint begin = split(n, LOCAL_ID, GROUP_SIZE), end = split(n, LOCAL_ID + 1, GROUP_SIZE);
    uint128 sum = 0, total;
% if layout == "gpu":
    for (uint i = begin; i < end; i++) sum = add128(sum, a[i]);
    sum = group_scan128(group, sum, &total);
% endif
    for (uint i = begin; i < end; i++) {
        const uint128 next = a[i];
        a[i] = sum;
        sum = add128(sum, next);
    }
    if (LOCAL_ID == GROUP_SIZE - 1) a[n] = sum;
    return ${"total" if layout == "gpu" else "sum"};
}
