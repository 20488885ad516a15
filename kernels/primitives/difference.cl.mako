## Each element of a row less the one before it.
##
## Parameters: those of team.cl.mako, kind ("signed" floats or "integer").
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
${edge_access("bits")}

<%call expr="pipeline(['global const bits *values, ulong values_offset, uint n',
                       'global bits *result, ulong result_offset'], [('difference', '')])">
    global const bits *x = values + values_offset + row * n;
    global bits *out = result + result_offset + row * n;
    const uint begin = part_begin(n, part, parts), end = part_begin(n, part + 1, parts);
    if (part == 0 && ITEM == 0) out[0] = x[0];
    FOR_LANES(i, MAX(begin, 1u), end) {
        const vbits here = load_bits(x + i, end - i, 0), before = load_bits(x + i - 1, end - i, 0);
% if kind == "integer":
        store_bits(out + i, end - i, here - before);
% else:
        store_bits(out + i, end - i, as_vbits(as_vreal(here) - as_vreal(before)));
% endif
    }
</%call>
