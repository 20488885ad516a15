## What every scheme needs: the exact scan, random draws, and an answer for unusable weights.
${include("primitives/weights")}
${include("random/draws")}
${include("runtime/edges", type="uint")}

// Whether there is anything to draw. A row of unusable weights gets indices that are in range.
INLINE bool worth_drawing(Row r, uint size, global uint *out)
{
    if (usable(row_maximum(r))) return size > 0;
    fill_in_range(r, size, out);
    return false;
}
