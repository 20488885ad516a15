## Copies between a strided array and a contiguous one, converting on the way in.
##
## Options: axes (how many), types (the C types of the two arrays), order ("aligned", "unaligned" or
## "swapped" bytes in the strided one). Integers become doubles without fp64.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="geometry" file="/runtime/defs.mako"/>
${include("runtime/types")}
<%
    given, wanted = types
    integers = {"half": "ushort", "float": "uint", "double": "ulong"}
    raw, stored = integers.get(given, given), integers.get(wanted, wanted)
    takes = f"uchar strided[], {stored} packed[], ulong n, " + geometry(axes)
%>
${require("double") if given != wanted and given in integers and "double" in types else ""}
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
% if given == wanted or wanted not in ("float", "double"):
    return x;
% elif given == "half":
    return as_${stored}((${wanted})vload_half(0, (const half *)&x));
% elif wanted == "float" or given == "float":
    return as_${stored}((${wanted})as_${given}(x));
% else:
    // The bits of the nearest double, with ties to even.
    const ulong magnitude = x < 0 ? -(ulong)x : (ulong)x;
    const uint zeros = clz(magnitude);
    const ulong leading = magnitude << zeros, kept = leading >> 11;
    const ulong rounded = kept + ((leading & 2047) + (kept & 1) > 1024);
    return x == 0 ? 0 : (x < 0 ? 1UL << 63 : 0) + ((ulong)(1085 - zeros) << 52) + rounded;
% endif
}

% for direction in ["pack"] + ["unpack"] * (given == wanted and order == "aligned"):
<%declare:kernel name="${direction}" takes="${takes}">
    const ulong end = split(n, chunk + 1, chunks);
    for (ulong i = split(n, chunk, chunks) + LOCAL_ID; i < end; i += GROUP_SIZE) {
        ulong rest = i;
        long place = 0;
% for k in range(axes - 1, 0, -1):
        place += (long)(rest % length${k}) * stride${k};
        rest /= length${k};
% endfor
        place += (long)rest * stride0;
% if direction == "pack":
        packed[i] = converted(fetch(strided + place));
% else:
        *(global ${stored} *)(strided + place) = packed[i];
% endif
    }
</%declare:kernel>
% endfor
