## particles[ancestors], row by row, once the ancestors are known to be in range.
##
## Parameters: those of team.cl.mako, with `real` as wide as an ancestor; kind = "integer";
## unit (the C type that is moved); single (whether a particle is one unit).
<%namespace name="stages" file="stages.mako"/>
<%include file="rows.cl.mako"/>

typedef ${unit} unit;

APART void gather_part(Row r, global const unit *from, ulong width, global unit *to)
{
% if single:
    FOR_ITEMS(j, share(r.n, r.part, r.parts), (uint)share(r.n, r.part + 1, r.parts))
        to[j] = from[r.values[j]];
% else:
    if (width == 0) return;
    // Work-items take neighbouring units, whichever particle those belong to.
    const ulong begin = share(r.n * width, r.part, r.parts), end = share(r.n * width, r.part + 1, r.parts);
    ulong j = (begin + ITEM) / width, k = begin + ITEM - j * width;
% if layout == "cpu":
    for (ulong at = begin; at < end; j++, k = 0) {
        global const unit *particle = from + r.values[j] * width;
        for (const ulong stop = MIN(width, k + end - at); k < stop; k++) to[at++] = particle[k];
    }
% else:
    const uint whole = GROUP / width, spare = GROUP - whole * width;
    for (ulong at = begin + ITEM; at < end; at += GROUP) {
        to[at] = from[r.values[j] * width + k];
        j += whole;
        k += spare;
        if (k >= width) j++, k -= width;
    }
% endif
% endif
}

<%stages:row_pipeline scan="1" parameters="${[
    'global const unit *particles, ulong particles_offset, ulong count, ulong width',
    'global unit *result, ulong result_offset',
]}" stages="${[('emit', '''if (indices_below(r, count))
        gather_part(r, particles + particles_offset + row * count * width, width,
                    result + result_offset + row * n * width)''')]}"/>
