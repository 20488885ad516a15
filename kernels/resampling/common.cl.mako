## What every scheme needs: the exact scan, random draws, and an answer for unusable weights.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
${edge_access("uint")}

// Whether there is anything to draw. A row of unusable weights gets indices that are in range.
FN bool worth_drawing(Row r, uint size, global uint *out)
{
    if (usable(row_top(r))) return size > 0;
    FOR_ITEMS(j, share(size, r.part, r.parts), (uint)share(size, r.part + 1, r.parts))
        out[j] = MIN(j, r.n - 1);
    return false;
}
