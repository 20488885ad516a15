## Reductions and scans across a team. Every work-item of the team must make the call.
##
## Parameters: layout, group_size, lanes, tile.
<%namespace import="*" file="/runtime/defs.mako"/>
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
#define RUNS (GROUP / RAKE)
#define EXCHANGE (RUNS * (RAKE + 1) + 1)
% else:
#define EXCHANGE 1
% endif

// Local memory for the functions below.
typedef struct {
    local ulong *narrow;
    local wide *broad;
} Team;

#define DECLARE_TEAM(name) \
    local ulong name##_narrow[EXCHANGE]; \
    local wide name##_broad[EXCHANGE]; \
    const Team name = {name##_narrow, name##_broad}

// Each combines x over the work-items before the caller, and sets *total to that over all.
% for name, t, field, combine in [ \
    ("team_scan", "ulong", "narrow", "{} + {}"), \
    ("team_scan_max", "ulong", "narrow", "MAX({0}, {1})"), \
    ("team_scan_wide", "wide", "broad", "wide_add({}, {})")]:
FN ${t} ${name}(Team team, ${t} x, ${t} *total)
{
% if layout == "gpu":
    local ${t} *slots = team.${field};
    const uint run = ITEM / RAKE;
    slots[ITEM + run] = x;
    SYNC();  // every slot is filled
    if (ITEM < RUNS) {
        ${t} sum = 0;
        for (uint k = ITEM * (RAKE + 1); k < ITEM * (RAKE + 1) + RAKE; k++) {
            const ${t} next = slots[k];
            slots[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        slots[ITEM * (RAKE + 1) + RAKE] = sum;
    }
    SYNC();
    if (ITEM == 0) {
        ${t} sum = 0;
        for (uint k = RAKE; k < EXCHANGE - 1; k += RAKE + 1) {
            const ${t} next = slots[k];
            slots[k] = sum;
            sum = ${combine.format("sum", "next")};
        }
        slots[EXCHANGE - 1] = sum;
    }
    SYNC();
    const ${t} runs_before = slots[run * (RAKE + 1) + RAKE], items_before = slots[ITEM + run];
    *total = slots[EXCHANGE - 1];
    SYNC();  // all have read before the slots are used again
    return ${combine.format("runs_before", "items_before")};
% else:
    *total = x;
    return 0;
% endif
}

% endfor
% for name, scan in ("team_sum", "team_scan"), ("team_max", "team_scan_max"):
FN ulong ${name}(Team team, ulong x)
{
    ulong total;
    ${scan}(team, x, &total);
    return total;
}

% endfor
// *p, read once for the whole team.
% for name, t, field in ("team_read", "ulong", "narrow"), ("team_read_wide", "wide", "broad"):
FN ${t} ${name}(Team team, global const ${t} *p)
{
% if layout == "gpu":
    if (ITEM == 0) *team.${field} = *p;
    SYNC();
    const ${t} x = *team.${field};
    SYNC();
    return x;
% else:
    return *p;
% endif
}

% endfor
// Each replaces the values that the team has just stored in a[0, n) by base plus their running sums.
% for name, t in ("scan_sums", "ulong"), ("scan_counts", "uint"):
% if layout == "cpu":
${lane_scan(f"lane_{name}", name[5:].title() + "Scan", t, "{} + {}")}
% endif
FN void ${name}(Team team, local ${t} *a, uint n, ${t} base)
{
% if layout == "gpu":
    // Each work-item takes a run of neighbours. An odd run length avoids bank conflicts.
    const uint run = (n + GROUP - 1) / GROUP | 1, begin = ITEM * run, end = MIN(begin + run, n);
    ${t} sum = 0;
    ulong total;
    SYNC();
    for (uint i = begin; i < end; i++) sum += a[i];
    sum = base + team_scan(team, sum, &total);
    for (uint i = begin; i < end; i++) a[i] = sum += a[i];
    SYNC();
% else:
    ${name[5:].title()}Scan scan = lane_${name}_from(base);
    FOR_LANES(i, 0, n) STORE(local, ${t}, a + i, lane_${name}(&scan, LOAD(local, ${t}, a + i)));
% endif
}

% endfor
FN void scan_tile(Team team, local ulong *a, uint n) { scan_sums(team, a, n, 0); }

// Replaces each of a[0, n) by the sum of those before it, and puts the total in a[n].
APART void carry_tiles(Team team, global wide *a, uint n)
{
    const uint begin = share(n, ITEM, GROUP), end = share(n, ITEM + 1, GROUP);
    wide sum = 0, total;
% if layout == "gpu":
    for (uint i = begin; i < end; i++) sum = wide_add(sum, a[i]);
    sum = team_scan_wide(team, sum, &total);
% endif
    for (uint i = begin; i < end; i++) {
        const wide next = a[i];
        a[i] = sum;
        sum = wide_add(sum, next);
    }
    if (ITEM == GROUP - 1) a[n] = sum;
}
