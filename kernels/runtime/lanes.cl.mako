## Tests across the lanes of a vector.
<%namespace import="lane_fold" file="defs.mako"/>
${include("runtime/types")}

// Whether a comparison of 32-bit lanes, of 64-bit lanes, or of reals holds in any lane.
% for type in "int", "long":
% if lanes == 1:
INLINE bool any_${type}(${type} x) { return x; }
% else:
${lane_fold(f"join_{type}", type, "{} | {}")}
INLINE bool any_${type}(v${type} x) { return ${f"join_{type}(x) < 0" if target.pocl else "any(x)"}; }
% endif
% endfor
#define any_real any_${"int" if real == "float" else "long"}
% if lanes > 1:

// A bit for each lane in which a comparison of reals holds.
INLINE uint lane_bits(vmask x) { return join_int(TO(int, x) & (vint)1 << as_vint(LANE_IDS)); }
% endif
