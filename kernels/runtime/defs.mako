## Defs that write code which C cannot: functions and expressions for any type and number of lanes.

## Maps the name of each type that has a vector form to the scalar type of its lanes.
<%def name="lane_types()"><%
    names = ["int", "uint", "long", "ulong", "float"] + ["double"] * target.fp64
    aliases = {"bits": "uint" if real == "float" else "ulong", **({"real": real} if has_real else {})}
    return {**dict(zip(names, names)), **aliases}
%></%def>

## Declares the kernel arguments for the length and the stride of each of `axes` axes.
<%def name="geometry(axes)"><%
    return ", ".join(f"ulong length{k}, long stride{k}" for k in range(axes))
%></%def>

## Defines NAME(x), which reduces the lanes of a vector. `combine` is a format string with two operands.
<%def name="lane_fold(name, type, combine)">
INLINE ${type} ${name}(v${type} x${lanes})
{
% for n in [n for n in (8, 4, 2, 1) if n < lanes]:
    const ${type}${n if n > 1 else ""} x${n} = ${combine.format(f"x{2 * n}.lo", f"x{2 * n}.hi")};
% endfor
    return x1;
}
</%def>

## An inclusive scan of a sequence of vectors, for an operation that commutes and whose identity is 0.
## NAME_from(base) starts one, of type STATE, and NAME(&scan, x) gives the next LANES results.
##
## Each lane combines a sliding window of the last LANES values, and then its own last result. That
## needs no broadcast across the lanes, which is slow, and chains only one operation a vector. The
## caller may have combined the last few values already, as many as `given`.
<%def name="lane_scan(name, state, type, combine, given=1)">
<% steps = [n for n in (1, 2, 4, 8) if given <= n < lanes] %>\
typedef struct {
    v${type} ${"".join(f"window{n}, " for n in steps)}results;
} ${state};

INLINE ${state} ${name}_from(${type} base)
{
    const ${state} scan = {${f"(v{type})0, " * len(steps)}(v${type})base};
    return scan;
}

INLINE v${type} ${name}(${state} *scan, v${type} x)
{
    v${type} moved;
% for n in steps:
    moved = (v${type})(${", ".join([f"scan->window{n}.s{k:x}" for k in range(lanes - n, lanes)] + [f"x.s{k:x}" for k in range(lanes - n)])});
    scan->window${n} = x;
    x = ${combine.format("x", "moved")};
% endfor
    return scan->results = ${combine.format("scan->results", "x")};
}
</%def>

## A polynomial in x by Horner's rule, from the constant term up.
<%def name="horner(x, coefficients, type, step='fma')" filter="trim">
<%
    text = literal(coefficients[-1], type)
    for c in coefficients[-2::-1]:
        text = f"{step}_{type}({x}, {text},\n        {literal(c, type)})"
%>${text}
</%def>

## The vector whose lane k is `element` with {} replaced by the suffix that selects lane k.
<%def name="by_lane(type, element)" filter="trim">
(v${type})(${", ".join(element.replace("{}", ".s%x" % k if lanes > 1 else "") for k in range(lanes))})
</%def>

## Interleaves the lanes of a and b, and gives the first (0) or second (1) half of them as a vector.
<%def name="interleaved(type, a, b, half)"><%
    both = [f"{x}.s{k:x}" if lanes > 1 else x for k in range(lanes) for x in (a, b)]
    return f"(v{type})({', '.join(both[half * lanes : (half + 1) * lanes])})"
%></%def>
