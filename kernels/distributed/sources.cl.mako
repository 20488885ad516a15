## A rank's sources are the particles that its slots may copy: `left` foreign ones, its own `owned`
## from number `first` on, and then more foreign ones. `foreign` has the sorted numbers of those.
##
## Parameters: those of team.cl.mako.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
${upper_bound("count_up_to", "global", "long")}

typedef struct {
    global const long *foreign;
    uint count, left, owned;
    long first;
} Sources;

FN long number_of(Sources s, uint k)
{
    return k - s.left < s.owned ? s.first + (k - s.left) : s.foreign[k < s.left ? k : k - s.owned];
}

FN uint source_of(Sources s, long number)
{
    if ((ulong)(number - s.first) < s.owned) return s.left + (number - s.first);
    const uint k = count_up_to(s.foreign, 0, s.count, number) - 1;
    return k < s.left ? k : k + s.owned;
}

// How many of the slots [low, high) source k fills. `foreign` has those counts in place of numbers.
FN uint copies_of(Sources s, uint k, global const long *ends, long low, long high)
{
    if (k - s.left >= s.owned) return number_of(s, k);
    return CLAMP(ends[k - s.left + 1], low, high) - CLAMP(ends[k - s.left], low, high);
}

<%call expr="pipeline([
    'global const long *foreign, uint count, uint left, uint owned, long first',
    'uint n, global uint *narrow, global long *broad, ulong offset, long low'], [
    ('count_copies', 'FOR_SHARE(k, n, part, parts) narrow[k] = copies_of(s, k, broad, low, low + owned)'),
    ('find_sources', 'FOR_SHARE(j, n, part, parts) narrow[j] = source_of(s, broad[offset + j])'),
    ('find_numbers', 'FOR_SHARE(j, n, part, parts) broad[offset + j] = number_of(s, narrow[j])')])">
    const Sources s = {foreign, count, left, owned, first};
</%call>
