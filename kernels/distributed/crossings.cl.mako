## Lists, in order, the entries of a shard that concern other ranks: those that reach outside [low, high).
##
## With `intervals`, entry i is the offspring [values[i], values[i + 1]), listed as (i, begin, end).
## Otherwise it is an ancestor, and a run of equal ones is listed once.
##
## Parameters: those of team.cl.mako, intervals.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/primitives/wide.cl.mako"/>
<%include file="/primitives/collectives.cl.mako"/>

FN bool crosses(global const long *v, uint i, long low, long high)
{
% if intervals:
    return v[i] < v[i + 1] && (v[i] < low || v[i + 1] > high);
% else:
    return (v[i] < low || v[i] >= high) && (i == 0 || v[i] != v[i - 1]);
% endif
}

// Returns `found` plus the part's number of entries. With a list, writes them there from `found` on.
APART ulong list_part(Team team, global const long *v, uint n, long low, long high, uint part, uint parts,
                      ulong found, global long *list)
{
    const uint end = part_begin(n, part + 1, parts);
    for (uint first = part_begin(n, part, parts); first < end; first += TILE) {
        const uint stop = MIN(first + TILE, n);
% if intervals:
        if (v[first] >= low && v[stop] <= high) continue;  // the same for the whole team
% endif
        for (uint base = first; base < stop; base += GROUP) {
            const uint i = base + ITEM;
            const bool listed = i < stop && crosses(v, i, low, high);
            ulong total;
            const ulong k = found + team_scan(team, listed, &total);
            if (listed && list) ${"list[3 * k] = i, list[3 * k + 1] = v[i], list[3 * k + 2] = v[i + 1]" if intervals else "list[k] = v[i]"};
            found += total;
        }
    }
    return found;
}

## Without a list, `counts` gets the number of entries of each part. With one, it says where they begin.
<%call expr="pipeline([
    'global const long *values, ulong offset, uint n, long low, long high, global ulong *counts, global long *list'], [
    ('list_crossings', '''const ulong found = list_part(members, values + offset, n, low, high, part, parts, list ? counts[part] : 0, list);
    if (!list && ITEM == 0) counts[part] = found''')])">
    DECLARE_TEAM(members);
</%call>
