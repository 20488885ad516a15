## particles[ancestors], row by row, once the ancestors are known to be in range.
##
## Parameters: those of team.cl.mako, with `real` as wide as an ancestor; kind = "integer";
## unit (the C type that is moved); single (whether a particle is one unit); in_place.
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/rows.cl.mako"/>

typedef ${unit} unit;

// In place, survivors are only read, and the other slots are only written.
FN bool moves(Row r, ulong j) { return ${"r.values[j] != j" if in_place else "true"}; }

APART void gather_part(Row r, global const unit *from, ulong width, global unit *to)
{
% if single:
    FOR_SHARE(j, r.n, r.part, r.parts) if (moves(r, j)) to[j] = from[r.values[j]];
% else:
    if (width == 0) return;
    // Work-items take neighbouring units, whichever particle those belong to.
    const ulong begin = share(r.n * width, r.part, r.parts), end = share(r.n * width, r.part + 1, r.parts);
    ulong j = (begin + ITEM) / width, k = begin + ITEM - j * width;
% if layout == "cpu":
    for (ulong at = begin; at < end; j++, k = 0) {
        global const unit *particle = from + r.values[j] * width;
        const ulong count = MIN(width - k, end - at);
        if (moves(r, j)) for (ulong m = 0; m < count; m++) to[at + m] = particle[k + m];
        at += count;
    }
% else:
    const uint whole = GROUP / width, spare = GROUP - whole * width;
    for (ulong at = begin + ITEM; at < end; at += GROUP) {
        if (moves(r, j)) to[at] = from[r.values[j] * width + k];
        j += whole;
        k += spare;
        if (k >= width) j++, k -= width;
    }
% endif
% endif
}

% if in_place:
// One verdict for all the rows, so that a refused call moves nothing.
FN void check_part(Row r, global uint *refused)
{
    bool valid = indices_below(r, r.n);
    if (valid) FOR_SHARE(j, r.n, r.part, r.parts) valid &= r.values[r.values[j]] == r.values[j];
    if (!valid) atomic_or(refused, 1);
}
% endif

<%
    move = """gather_part(r, particles + particles_offset + row * count * width, width,
                    result + result_offset + row * n * width)"""
    steps = [("check", "check_part(r, refused)")] * in_place
    steps.append(("emit", f"if ({'!*refused' if in_place else 'indices_below(r, count)'})\n        {move}"))
%>
<%stages:row_pipeline scan="1" stages="${steps}" parameters="${[
    'global const unit *particles, ulong particles_offset, ulong count, ulong width',
    'global unit *result, ulong result_offset, global uint *refused',
]}"/>
