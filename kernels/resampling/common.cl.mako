## What every scheme needs: the exact scan, random draws, and an answer for unusable weights.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
${edge_access("uint")}

// Whether there is anything to draw. A row of unusable weights gets indices that are in range.
FN bool worth_drawing(Row r, uint size, global uint *out)
{
    if (usable(row_top(r))) return size > 0;
    fill_in_range(r, size, out);
    return false;
}
