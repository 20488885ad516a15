## Draws a run of variates of one law of counts.cl.mako, with parameters of their own.
##
## In a vector, lanes would wait for each other's methods and retries. So the run is sorted into a list
## for each method, and what a try rejects goes back on its list.
##
## Options: law, longest (run).
<%namespace import="by_lane" file="/runtime/defs.mako"/>
${include("random/counts")}
<% methods = ["try"] if law == "gamma" else ["try", "invert"] %>

% if lanes > 1:
## Tries each entry of `source` once. Those that it rejects go on `list`, which may be the same array.
## Each list has room for a vector past its end.
<%def name="try_each(method, source, count, exact=None)">
        if (${count}) STORE(private, uint, ${source} + ${count}, (vuint)${source}[${count} - 1]);
        for (uint first = 0; first < ${count}; first += LANES) {
            const vuint i = LOAD(private, uint, ${source} + first);
            const Counter counter = {key, low, high + TO(ulong, i)};
            const vreal k = ${method}_${law}(${by_lane("real", "a[i{}]")}, ${by_lane("real", "b[i{}]")},
                                             words_at(counter, attempt)${f", {exact}" if exact else ""});
% for lane in range(lanes):
            found[i.s${"%x" % lane}] = k.s${"%x" % lane};
% endfor
            STORE(private, int, outcome + first, TO(int, MIN(k, (vreal)0)));
        }
        for (uint j = 0; j < ${count}; j++) {
            const uint entry = ${source}[j];
            list[rejected] = entry, rejected += outcome[j] == -1;
% if exact == "false":
            unsure_list[undecided] = entry, undecided += outcome[j] == UNDECIDED;
% endif
        }
</%def>
% for method in methods:
INLINE void ${method}_listed_${law}(const real *a, const real *b, real *found, uint *list, uint count,
                                    ulong key, ulong low, ulong high)
{
    for (uint attempt = 0; count; attempt++) {
        uint rejected = 0;
        int outcome[${longest} + LANES];
% if (method, law) == ("try", "binomial"):
        uint unsure_list[${longest} + LANES], undecided = 0;
${try_each(method, "list", "count", "false")}
${try_each(method, "unsure_list", "undecided", "true")}
% else:
${try_each(method, "list", "count", "true" if method == "try" else None)}
% endif
        count = rejected;
    }
}

% endfor
% endif
// Replaces each found[i] that is NaN by a variate from the counter (low, high + i), if a[i] and b[i] are
// valid. The arrays hold whole vectors. Returns whether it drew any.
NOINLINE bool draw_many_${law}(const real *a, const real *b, real *found, uint n, ulong key, ulong low, ulong high)
{
% if lanes == 1:
    bool drew = false;
    for (uint i = 0; i < n; i++) {
        if (found[i] == found[i] || !valid_${law}(a[i], b[i])) continue;
        const Counter counter = {key, low, high + i};
        found[i] = draw_${law}(a[i], b[i], counter);
        drew = true;
    }
    return drew;
% else:
    uint method[${longest}], lists[2][${longest} + LANES], counts[2] = {0, 0};
    vmask any_wanted = 0;
    for (uint i = 0; i < n; i += LANES) {
        const vreal first = LOAD(private, real, a + i), second = LOAD(private, real, b + i), k = LOAD(private, real, found + i);
        const vmask wanted = (k != k) & valid_${law}(first, second), inverts = ${"0" if law == "gamma" else f"inverts_{law}(first, second)"};
        // Every law gives 0 if its first parameter is 0.
        STORE(private, real, found + i, wanted & (first == 0) ? (vreal)0 : k);
        STORE(private, uint, method + i, as_vuint(TO(int, wanted & (first != 0) & (inverts ? (vmask)2 : (vmask)1))));
        any_wanted |= wanted;
    }
    if (!any_real(any_wanted)) return false;
    for (uint i = 0; i < n; i++) {
        lists[0][counts[0]] = lists[1][counts[1]] = i;
        counts[0] += method[i] & 1;
        counts[1] += method[i] >> 1;
    }
% for k, method in enumerate(methods):
    ${method}_listed_${law}(a, b, found, lists[${k}], counts[${k}], key, low, high);
% endfor
    return true;
% endif
}
