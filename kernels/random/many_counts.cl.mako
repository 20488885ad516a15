## Draws a run of variates of one law of counts.cl.mako, with parameters of their own.
##
## In a vector, lanes would wait for each other's methods and retries. So the run is sorted into a list
## for each method, and what a try rejects goes back on its list.
##
## Options: law, longest (run).
${include("random/counts")}
<% methods = ["try"] if law == "gamma" else ["try", "invert"] %>

% if lanes > 1:
${include("runtime/compress")}
## Tries each entry of `source` once. Those that it rejects go on `list`, which may be the same array.
## Each list has room for a vector past its end. A CPU overlaps the turns of these short loops better
## than those of one long one.
<%def name="try_each(method, source, count, exact=None)">
        if (${count}) STORE(private, uint, ${source} + ${count}, (vuint)${source}[${count} - 1]);
        for (size_t first = 0; first < ${count}; first += LANES) {
            const vuint i = LOAD(private, uint, ${source} + first);
            const Counter counter = {key, low, high + TO(ulong, i)};
            words[first / LANES] = words_at(counter, attempt);
        }
        for (size_t j = 0; j < ${count} + (-${count} % LANES); j++) listed_a[j] = a[${source}[j]], listed_b[j] = b[${source}[j]];
<% each, given = f"for (size_t j = 0; j < {count}; j += LANES)", "LOAD(private, real, listed_a + j), LOAD(private, real, listed_b + j)" %>\
% if method == "invert":
        FirstStep chances[${longest} / LANES];
        ${each} STORE(private, real, outcome + j, log_zero_${law}(${given}));
        ${each} chances[j / LANES] = first_step(LOAD(private, real, outcome + j));
        ${each} STORE(private, real, outcome + j, invert_${law}(${given}, chances[j / LANES], words[j / LANES]));
% else:
        ${each} STORE(private, real, outcome + j, try_${law}(${given}, words[j / LANES], ${exact}));
% endif
        _Pragma("unroll 4") for (size_t j = 0; j < ${count}; j++) found[${source}[j]] = outcome[j];
% if exact == "false":
        undecided = list_outcomes_${law}(${source}, outcome, ${count}, UNDECIDED, unsure_list);
% endif
        rejected += list_outcomes_${law}(${source}, outcome, ${count}, -1, list + rejected);
</%def>
// Copies the entries that had some outcome, and returns how many there are.
INLINE uint list_outcomes_${law}(const uint *source, const real *outcome, uint count, real wanted, uint *list)
{
    uint places[${longest} + LANES], n = 0;
    for (uint first = 0; first < count; first += LANES)
        n += compress_indices(places + n, first, LOAD(private, real, outcome + first) == wanted);
    while (n && places[n - 1] >= count) n--;
    for (uint j = 0; j < n; j++) list[j] = source[places[j]];
    return n;
}

% for method in methods:
INLINE void ${method}_listed_${law}(const real *a, const real *b, real *found, uint *list, uint count,
                                    ulong key, ulong low, ulong high)
{
    for (uint attempt = 0; count; attempt++) {
        uint rejected = 0;
        Words words[${longest} / LANES];
        real listed_a[${longest}], listed_b[${longest}], outcome[${longest}];
% if (method, law) == ("try", "binomial"):
        uint unsure_list[${longest} + LANES], undecided;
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
    uint lists[2][${longest} + LANES], counts[2] = {0, 0};
    bool drew = false;
    for (uint i = 0; i < n; i += LANES) {
        const vreal first = LOAD(private, real, a + i), second = LOAD(private, real, b + i), k = LOAD(private, real, found + i);
        if (!any_real(k != k)) continue;
        const vmask wanted = (k != k) & valid_${law}(first, second), inverts = ${"0" if law == "gamma" else f"inverts_{law}(first, second)"};
        // Every law gives 0 if its first parameter is 0.
        STORE(private, real, found + i, wanted & (first == 0) ? (vreal)0 : k);
        counts[0] += compress_indices(lists[0] + counts[0], i, wanted & (first != 0) & ~inverts);
        counts[1] += compress_indices(lists[1] + counts[1], i, wanted & (first != 0) & inverts);
        drew |= any_real(wanted);
    }
% for k, method in enumerate(methods):
    ${method}_listed_${law}(a, b, found, lists[${k}], counts[${k}], key, low, high);
% endfor
    return drew;
% endif
}
