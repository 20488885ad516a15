## Tests across the lanes of a vector.
<%namespace import="lane_fold" file="defs.mako"/>
${include("runtime/types")}

## The body of a function that tests the sign bits of x: for a bit from each lane if `each_bit`, and else for any.
## With AVX it uses movmsk, which a compiler does not find by itself. Otherwise it returns the expression `plain`.
<%def name="of_signs(type, plain, each_bit)">\
<%
    width, suffix, real = (8, "ps", "float") if type == "int" else (4, "pd", "double")
    parts = {k: "x.s" + "".join("%x" % j for j in range(k, k + width)) for k in range(0, lanes, width)}
    signs = f"__builtin_ia32_movmsk{suffix}256(as_{real}{width}({{}}))".format
%>\
% if target.pocl and target.fp64 and lanes >= width:
#ifdef __AVX__
    return ${" | ".join(f"{signs(x)} << {k}" for k, x in parts.items()) if each_bit else signs(" | ".join(parts.values()))};
#endif
% endif
    return ${plain};\
</%def>\
// Whether a comparison of 32-bit lanes, of 64-bit lanes, or of reals holds in any lane.
% for type in "int", "long":
% if lanes == 1:
INLINE bool any_${type}(${type} x) { return x; }
% else:
${lane_fold(f"join_{type}", type, "{} | {}")}
INLINE bool any_${type}(v${type} x)
{
${of_signs(type, f"join_{type}(x) < 0" if target.pocl else "any(x)", False)}
}
% endif
% endfor
#define any_real any_${"int" if real == "float" else "long"}
% if lanes > 1:

// A bit for each lane in which a comparison of reals holds.
INLINE uint lane_bits(vmask x)
{
${of_signs("int" if real == "float" else "long", "join_int(TO(int, x) & (vint)1 << as_vint(LANE_IDS))", True)}
}
% endif
