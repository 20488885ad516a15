## Reductions and scans across a work-group. Every work-item of the work-group must make the call.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="lane_fold, lane_scan" file="/runtime/defs.mako"/>
${include("primitives/uint128")}
<%
    rake = 1 << (group_size.bit_length() // 2)
%>
${lane_fold("lane_sum", "ulong", "{} + {}")}
${lane_fold("lane_max", "uint" if real == "float" else "ulong", "MAX({0}, {1})")}
${lane_fold("lane_or", "ulong", "{} | {}")}

% if layout == "gpu":
// A few work-items each scan RAKE entries, then one scans their totals: linear work and four
// barriers at any group size. A spare slot after each run keeps the runs on different banks.
#define RAKE ${rake}
#define RUNS (GROUP_SIZE / RAKE)
#define EXCHANGE (RUNS * (RAKE + 1) + 1)
% else:
#define EXCHANGE 1
% endif

// Local memory for the functions below.
typedef struct {
    local ulong *slots;
    local uint128 *slots128;
} WorkGroup;

<%declare:constructor type="WorkGroup" local="ulong slots[EXCHANGE], uint128 slots128[EXCHANGE]">
    const WorkGroup group = {slots, slots128};
    return group;
</%declare:constructor>

// Each combines x over the work-items before the caller, and sets *total to that over all.
% for name, t, field, combine in [ \
    ("group_scan", "ulong", "slots", "{} + {}"), \
    ("group_scan_max", "ulong", "slots", "MAX({0}, {1})"), \
    ("group_scan128", "uint128", "slots128", "add128({}, {})")]:
INLINE ${t} ${name}(WorkGroup group, ${t} x, ${t} *total)
{
% if layout == "gpu":
    local ${t} *slots = group.${field};
    const uint run = LOCAL_ID / RAKE;
    slots[LOCAL_ID + run] = x;
    BARRIER();  // every slot is filled
    if (LOCAL_ID < RUNS) {
        ${t} sum = 0;
        for (uint k = LOCAL_ID * (RAKE + 1); k < LOCAL_ID * (RAKE + 1) + RAKE; k++) {
            const ${t} next = slots[k];
            slots[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        slots[LOCAL_ID * (RAKE + 1) + RAKE] = sum;
    }
    BARRIER();
    if (LOCAL_ID == 0) {
        ${t} sum = 0;
        for (uint k = RAKE; k < EXCHANGE - 1; k += RAKE + 1) {
            const ${t} next = slots[k];
            slots[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        slots[EXCHANGE - 1] = sum;
    }
    BARRIER();
    const ${t} runs_before = slots[run * (RAKE + 1) + RAKE], items_before = slots[LOCAL_ID + run];
    *total = slots[EXCHANGE - 1];
    BARRIER();  // all have read before the slots are used again
    return ${combine.format("runs_before", "items_before")};
% else:
    *total = x;
    return 0;
% endif
}

% endfor
% for name, scan in ("group_sum", "group_scan"), ("group_max", "group_scan_max"):
INLINE ulong ${name}(WorkGroup group, ulong x)
{
    ulong total;
    ${scan}(group, x, &total);
    return total;
}

% endfor
// *p, read once for the whole work-group.
% for name, t, field in ("group_read", "ulong", "slots"), ("group_read128", "uint128", "slots128"):
INLINE ${t} ${name}(WorkGroup group, global const ${t} *p)
{
% if layout == "gpu":
    if (LOCAL_ID == 0) *group.${field} = *p;
    BARRIER();
    const ${t} x = *group.${field};
    BARRIER();
    return x;
% else:
    return *p;
% endif
}

% endfor
// Each replaces the values that the work-group has just stored in a[0, n) by base plus their running sums.
% for name, t in ("scan_sums", "ulong"), ("scan_counts", "uint"):
% if layout == "cpu":
${lane_scan(f"lane_{name}", name[5:].title() + "Scan", t, "{} + {}")}
% endif
INLINE void ${name}(WorkGroup group, local ${t} *a, uint n, ${t} base)
{
% if layout == "gpu":
    // Each work-item takes a run of neighbours. An odd run length avoids bank conflicts.
    const uint run = (n + GROUP_SIZE - 1) / GROUP_SIZE | 1, begin = LOCAL_ID * run, end = MIN(begin + run, n);
    ${t} sum = 0;
    ulong total;
    BARRIER();
    for (uint i = begin; i < end; i++) sum += a[i];
    sum = base + group_scan(group, sum, &total);
    for (uint i = begin; i < end; i++) a[i] = sum += a[i];
    BARRIER();
% else:
    ${name[5:].title()}Scan scan = lane_${name}_from(base);
    FOR_LANES(i, 0, n) STORE(local, ${t}, a + i, lane_${name}(&scan, LOAD(local, ${t}, a + i)));
% endif
}

% endfor
INLINE void scan_tile(WorkGroup group, local ulong *a, uint n) { scan_sums(group, a, n, 0); }

// Replaces each of a[0, n) by the sum of those before it, and puts the total in a[n].
NOINLINE void carry_tiles(WorkGroup group, global uint128 *a, uint n)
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
}
