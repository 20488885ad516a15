## Between a filter's planes and the rows of a message.
##
## Parameters: those of team.cl.mako.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>

FN void pack_part(global const bits *planes, ulong pitch, uint columns, global const uint *chosen, uint count,
                  uint part, uint parts, global bits *rows)
{
    for (uint c = 0; c < columns; c++)
        FOR_SHARE(k, count, part, parts) rows[(ulong)k * columns + c] = planes[c * pitch + chosen[k]];
}

// Planes of the sources (sources.cl.mako). Column c of foreign particle k is at k * down + c * across.
FN void splice_part(global const bits *planes, ulong pitch, uint columns, uint owned, global const bits *foreign,
                    uint count, uint left, ulong down, ulong across, uint part, uint parts,
                    global bits *to, ulong to_pitch)
{
    for (uint c = 0; c < columns; c++, planes += pitch, foreign += across, to += to_pitch) {
        FOR_SHARE(i, owned, part, parts) to[left + (size_t)i] = planes[i];
        FOR_SHARE(k, count, part, parts) to[k < left ? k : k + owned] = foreign[k * down];
    }
}

<%call expr="pipeline([
    'global const bits *planes, ulong pitch, uint columns, global const uint *chosen, uint count, global bits *rows',
    'uint owned, uint left, ulong down, ulong across, global bits *to, ulong to_pitch'], [
    ('pack', 'pack_part(planes, pitch, columns, chosen, count, part, parts, rows)'),
    ('splice', 'splice_part(planes, pitch, columns, owned, rows, count, left, down, across, part, parts, to, to_pitch)')])"/>
