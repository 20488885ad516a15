## particles[ancestors], row by row, once the ancestors are known to be in range.
##
## Options: real (as wide as an ancestor), kind = "integer",
## unit (the C type that is moved), single (whether a particle is one unit), in_place.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/rows")}

typedef ${unit} unit;

// In place, survivors are only read, and the other slots are only written.
INLINE bool moves(Row r, ulong j) { return ${"r.values[j] != j" if in_place else "true"}; }

NOINLINE void gather_chunk(Row r, global const unit *from, ulong width, global unit *to)
{
% if single:
    FOR_CHUNK(j, r.n, r.chunk, r.chunks) if (moves(r, j)) to[j] = from[r.values[j]];
% else:
    if (width == 0) return;
    // Work-items take neighbouring units, whichever particle those belong to.
    const ulong begin = split(r.n * width, r.chunk, r.chunks), end = split(r.n * width, r.chunk + 1, r.chunks);
    ulong j = (begin + LOCAL_ID) / width, k = begin + LOCAL_ID - j * width;
% if layout == "cpu":
    for (ulong at = begin; at < end; j++, k = 0) {
        global const unit *particle = from + r.values[j] * width;
        const ulong count = MIN(width - k, end - at);
        if (moves(r, j)) for (ulong m = 0; m < count; m++) to[at + m] = particle[k + m];
        at += count;
    }
% else:
    const uint whole = GROUP_SIZE / width, spare = GROUP_SIZE - whole * width;
    for (ulong at = begin + LOCAL_ID; at < end; at += GROUP_SIZE) {
        if (moves(r, j)) to[at] = from[r.values[j] * width + k];
        j += whole;
        k += spare;
        if (k >= width) j++, k -= width;
    }
% endif
% endif
}

${scan.find_maximum("ancestors")}

% if in_place:
// There is one status for all the rows, so that a refused call moves nothing.
<%declare:kernel name="check" takes="Row ancestors, uint refused[]">
    global const bits *a = ancestors.values;
    bool valid = indices_below(ancestors, ancestors.n);
    if (valid) FOR_CHUNK(j, ancestors.n, chunk, chunks) valid &= a[a[j]] == a[j];
    if (!valid) atomic_or(refused, 1);
</%declare:kernel>

<%declare:kernel name="move"
    takes="Row ancestors, ulong width, unit particles[ancestors.n * width], const uint refused[]">
    if (!*refused) gather_chunk(ancestors, particles, width, particles);
</%declare:kernel>
% else:
<%declare:kernel name="move"
    takes="Row ancestors, ulong count, ulong width, const unit particles[count * width],
           unit out[ancestors.n * width]">
    if (indices_below(ancestors, count)) gather_chunk(ancestors, particles, width, out);
</%declare:kernel>
% endif
