## Converts between the global numbers of particles and their indices among a rank's candidates.
##
## The candidates are the particles that the rank's slots may copy: `left` foreign ones, the `owned` local ones
## from number `first` on, and then more foreign ones. `foreign` has the sorted numbers of the foreign ones.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/search", space="global", type="long")}

${declare.struct("Candidates", "const long foreign[], uint n_foreign, uint left, uint owned, long first")}
INLINE long number_of(Candidates s, uint k)
{
    return k - s.left < s.owned ? s.first + (k - s.left) : s.foreign[k < s.left ? k : k - s.owned];
}

INLINE uint candidate_of(Candidates s, long number)
{
    if ((ulong)(number - s.first) < s.owned) return s.left + (number - s.first);
    const uint k = upper_bound_global_long(s.foreign, 0, s.n_foreign, number) - 1;
    return k < s.left ? k : k + s.owned;
}

// How many of the slots [low, high) candidate k fills. `foreign` has those counts in place of numbers.
INLINE uint copies_of(Candidates s, uint k, global const long *cumulative, long low, long high)
{
    if (k - s.left >= s.owned) return number_of(s, k);
    return CLAMP(cumulative[k - s.left + 1], low, high) - CLAMP(cumulative[k - s.left], low, high);
}

<%declare:kernel name="count_copies"
    takes="Candidates candidates, uint n, const long cumulative[], long low, uint copies[]">
    FOR_CHUNK(k, n, chunk, chunks) copies[k] = copies_of(candidates, k, cumulative, low, low + candidates.owned);
</%declare:kernel>

<%declare:kernel name="find_candidates"
    takes="Candidates candidates, uint n, const long ancestors[], uint chosen[]">
    FOR_CHUNK(j, n, chunk, chunks) chosen[j] = candidate_of(candidates, ancestors[j]);
</%declare:kernel>

<%declare:kernel name="find_numbers"
    takes="Candidates candidates, uint n, const uint chosen[], long ancestors[]">
    FOR_CHUNK(j, n, chunk, chunks) ancestors[j] = number_of(candidates, chosen[j]);
</%declare:kernel>
