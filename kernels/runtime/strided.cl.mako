## Copies between a strided array and a contiguous one, converting on the way in.
##
## Parameters: those of team.cl.mako, axes, source and target (C types), and order ("aligned",
## "unaligned" or "swapped" bytes in the source). Integers become doubles without fp64.
<%namespace name="defs" file="defs.mako"/>
<%include file="team.cl.mako"/>
<%
    raw = {"half": "ushort", "float": "uint", "double": "ulong"}.get(source, source)
    stored = {"half": "ushort", "float": "uint", "double": "ulong"}.get(target, target)
    geometry = ", ".join(f"ulong length{k}, long stride{k}" for k in range(axes))
%>
FN ${raw} fetch(global const uchar *p)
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

FN ${stored} converted(${raw} x)
{
% if source == target or target not in ("float", "double"):
    return x;
% elif source == "half":
    return as_${stored}((${target})vload_half(0, (const half *)&x));
% elif target == "float" or source == "float":
    return as_${stored}((${target})as_${source}(x));
% else:
    // The bits of the nearest double, with ties to even.
    const ulong magnitude = x < 0 ? -(ulong)x : (ulong)x;
    const uint zeros = clz(magnitude);
    const ulong leading = magnitude << zeros, kept = leading >> 11;
    const ulong rounded = kept + ((leading & 2047) + (kept & 1) > 1024);
    return x == 0 ? 0 : (x < 0 ? 1UL << 63 : 0) + ((ulong)(1085 - zeros) << 52) + rounded;
% endif
}

% for direction in ["pack"] + ["unpack"] * (source == target and order == "aligned"):
<%defs:pipeline parameters="${[f'global uchar *strided, long offset, global {stored} *packed, ulong n', geometry]}"
    stages="${[(direction, '')]}">
    for (ulong i = share(n, part, parts) + ITEM, end = share(n, part + 1, parts); i < end; i += GROUP) {
        ulong rest = i;
        long place = offset;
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
</%defs:pipeline>
% endfor
