## Copies between a strided array and a contiguous one, converting on the way in.
##
## Options: axes (how many), types (the C types of the two arrays), order ("aligned", "unaligned" or
## "swapped" bytes in the strided one). Integers become doubles without fp64. With `in_svm` the text differs, which gives
## shared virtual memory kernels of its own: NVIDIA's driver refuses a buffer for an argument that was once in it.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="geometry" file="/runtime/defs.mako"/>
${include("runtime/types")}
<%
    from_type, to_type = types
    integers = {"half": "ushort", "float": "uint", "double": "ulong"}
    raw, stored = integers.get(from_type, from_type), integers.get(to_type, to_type)
    takes = f"uchar strided[], {stored} packed[], ulong n, " + geometry(axes)
%>
${require("double") if from_type != to_type and from_type in integers and "double" in types else ""}
${"// For shared virtual memory." if in_svm else ""}
INLINE ${raw} fetch(global const uchar *p)
{
% if order == "aligned":
    return *(global const ${raw} *)p;
% else:
    ulong x = 0;
    for (uint k = 0; k < sizeof(${raw}); k++)
        x = x << 8 | p[${"k" if order == "swapped" else f"sizeof({raw}) - 1 - k"}];
    return x;
% endif
}

INLINE ${stored} converted(${raw} x)
{
% if from_type == to_type or to_type not in ("float", "double"):
    return x;
% elif from_type == "half":
    return as_${stored}((${to_type})vload_half(0, (const half *)&x));
% elif to_type == "float" or from_type == "float":
    return as_${stored}((${to_type})as_${from_type}(x));
% else:
    // The bits of the nearest double, with ties to even.
    const ulong magnitude = x < 0 ? -(ulong)x : (ulong)x;
    const uint zeros = clz(magnitude);
    const ulong leading = magnitude << zeros, kept = leading >> 11;
    const ulong rounded = kept + ((leading & 2047) + (kept & 1) > 1024);
    return x == 0 ? 0 : (x < 0 ? 1UL << 63 : 0) + ((ulong)(1085 - zeros) << 52) + rounded;
% endif
}

% for direction in ["pack"] + ["unpack"] * (from_type == to_type and order == "aligned"):
<%declare:kernel name="${direction}" takes="${takes}">
    const ulong end = split(n, chunk + 1, chunks);
    for (ulong i = split(n, chunk, chunks) + LOCAL_ID; i < end; i += GROUP_SIZE) {
        ulong rest = i;
        long offset = 0;
% for k in range(axes - 1, 0, -1):
        offset += (long)(rest % length${k}) * stride${k};
        rest /= length${k};
% endfor
        offset += (long)rest * stride0;
% if direction == "pack":
        packed[i] = converted(fetch(strided + offset));
% else:
        *(global ${stored} *)(strided + offset) = packed[i];
% endif
    }
</%declare:kernel>
% endfor
