## Lists, in order, the entries of a shard that concern other ranks: those that reach outside [low, high).
##
## With `intervals`, entry i is the offspring [values[i], values[i + 1]), listed as (i, begin, end).
## Otherwise it is an ancestor, and a run of equal ones is listed once.
##
## Options: intervals.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/collectives")}

INLINE bool crosses(global const long *v, uint i, long low, long high)
{
% if intervals:
    return v[i] < v[i + 1] && (v[i] < low || v[i + 1] > high);
% else:
    return (v[i] < low || v[i] >= high) && (i == 0 || v[i] != v[i - 1]);
% endif
}

// Returns `count` plus the number of the chunk's entries that cross. Unless `list` is null, it also writes them
// there, from index `count` on.
NOINLINE ulong list_chunk(WorkGroup group, global const long *v, uint n, long low, long high, uint chunk, uint chunks,
                      ulong count, global long *list)
{
    const uint end = chunk_begin(n, chunk + 1, chunks);
    for (uint first = chunk_begin(n, chunk, chunks); first < end; first += TILE) {
        const uint stop = MIN(first + TILE, n);
% if intervals:
        if (v[first] >= low && v[stop] <= high) continue;  // the same for the whole work-group
% endif
        for (uint base = first; base < stop; base += GROUP_SIZE) {
            const uint i = base + LOCAL_ID;
            const bool listed = i < stop && crosses(v, i, low, high);
            ulong total;
            const ulong k = count + group_scan(group, listed, &total);
            if (listed && list) ${"list[3 * k] = i, list[3 * k + 1] = v[i], list[3 * k + 2] = v[i + 1]" if intervals else "list[k] = v[i]"};
            count += total;
        }
    }
    return count;
}

${declare.scratch("ulong counts[chunks]")}
<%declare:kernel name="count_crossings"
    takes="WorkGroup group, const long values[], uint n, long low, long high"
    scratch="counts">
    const ulong count = list_chunk(group, values, n, low, high, chunk, chunks, 0, 0);
    if (LOCAL_ID == 0) counts[chunk] = count;
</%declare:kernel>

## `starts` says where each chunk's entries begin in the list.
<%declare:kernel name="list_crossings"
    takes="WorkGroup group, const long values[], uint n, long low, long high, const ulong starts[], long listed[]">
    list_chunk(group, values, n, low, high, chunk, chunks, starts[chunk], listed);
</%declare:kernel>
