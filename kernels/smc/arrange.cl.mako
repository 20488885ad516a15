## What a filter may do to its ancestors before the particles follow them.
##
## Parameters: those of team.cl.mako.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="record.cl.mako"/>

// Reads the groups of `radix` neighbours by columns, so that the next stage's groups of neighbours
// take one member from each. That turns the digits of a butterfly's index. The last group may be short.
FN uint interleaved(uint i, uint n, uint radix)
{
    const uint groups = (n - 1) / radix + 1, last = n - (groups - 1) * radix;
    if (i < last * groups) return i % groups * radix + i / groups;
    const uint j = i - last * groups;
    return j % (groups - 1) * radix + last + j / (groups - 1);
}

FN void interleave_part(uint n, uint radix, uint part, uint parts, global const uint *ancestors,
                        global const bits *weights, global uint *new_ancestors, global bits *new_weights)
{
    FOR_SHARE(i, n, part, parts) {
        const uint j = interleaved(i, n, radix);
        new_ancestors[i] = ancestors[j];
        new_weights[i] = weights[j];
    }
}

// For permuted ancestors: survivors are only read, and the other slots are only written.
FN void replace_part(uint n, uint part, uint parts, global const uint *ancestors, global bits *planes,
                     ulong pitch, uint columns)
{
    for (uint c = 0; c < columns; c++, planes += pitch)
        FOR_SHARE(i, n, part, parts) if (ancestors[i] != i) planes[i] = planes[ancestors[i]];
}

<%call expr="pipeline([
    'global const Record *record, uint n, global uint *ancestors, global bits *values',
    'ulong pitch, uint columns, uint radix, global uint *new_ancestors, global bits *new_values'], [
    ('keep', 'if (!record->stages) FOR_SHARE(i, n, part, parts) ancestors[i] = i'),
    ('interleave', 'interleave_part(n, record->stages ? radix : 1, part, parts, ancestors, values, new_ancestors, new_values)'),
    ('replace', 'if (record->stages) replace_part(n, part, parts, ancestors, values, pitch, columns)')])"/>
