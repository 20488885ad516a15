## Signs and whole numbers. All these are exact.
<%namespace import="by_lane" file="/runtime/defs.mako"/>
${include("runtime/types")}
${require(real)}

INLINE vreal magnitude_of(vreal x) { return as_vreal(as_vbits(x) & ~SIGN); }

// For x >= 0: x with the sign of `other`.
INLINE vreal signed_like(vreal x, vreal other) { return as_vreal(as_vbits(x) | (as_vbits(other) & SIGN)); }

## floor and rint. In `nearest_whole`, ties go to the even neighbour.
% for name, builtin, for_vectors in ("whole_below", "floor", "floor"), ("nearest_whole", "rint", "roundeven"):
INLINE vreal ${name}(vreal x)
{
% if target.pocl:
#if __has_builtin(__builtin_elementwise_${for_vectors}) && defined(__SSE4_1__)
    return __builtin_elementwise_${for_vectors}(x);
#else
    return ${by_lane("real", "__builtin_%s%s(x{})" % (builtin, "f" if real == "float" else ""))};
#endif
% else:
    return ${builtin}(x);
% endif
}

% endfor
