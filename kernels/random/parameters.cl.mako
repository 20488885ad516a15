## Reads the parameters of a distribution, which are scalars or arrays that broadcast.
##
## Options: value (their C type), checks (whether their rules are applied here), names (for each of the
## parameters a and b: its name; its access, which is "scalar", "full" or a number of broadcast axes; and its rule).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="geometry" file="/runtime/defs.mako"/>
<%namespace name="distributions" file="distributions.mako"/>
${include("runtime/lanes")}
<%
    integers = value == "ulong"
    has_arrays = any(access != "scalar" for _, access, _ in names)
    inputs = ["ulong n"]
    inputs += [f"{value} {name}" if access == "scalar" else f"Array_{name} {name}" for name, access, _ in names]
    if has_arrays or not checks:
        inputs += ["uint status[]"]
    if integers:  # `flip` is the top bit if the bounds are signed, which then order as unsigned ones
        inputs += ["ulong flip", "ulong least", "ulong most", "uint endpoint"]
%>
% for name, access, _ in names:
% if access != "scalar":
${declare.struct(f"Array_{name}", f"const {value} values[]" if access == "full" else f"const {value} values[], {geometry(access)}")}
% endif
% endfor
${declare.struct("Inputs", ", ".join(inputs))}
typedef struct {
    v${value} a, b;
} Parameters;

% for name, access, _ in names:
% if access != "scalar":
INLINE ulong place_${name}(Inputs in, ulong i)
{
    ulong place = 0;
% for k in range(access - 1, 0, -1) if access != "full" else []:
    place += i % in.${name}.length${k} * in.${name}.stride${k};
    i /= in.${name}.length${k};
% endfor
    return place + i${"" if access == "full" else f" * in.{name}.stride0"};
}

% endif
% endfor
// An invalid parameter is reported, and replaced so that no loop depends on it.
INLINE Parameters checked(Inputs in, Parameters p)
{
% if has_arrays and checks:
% if integers:
    const vulong low = p.a ^ in.flip, last = (p.b ^ in.flip) - (1 - in.endpoint);
    const vmask valid = (low >= in.least) & (low <= last) & (last <= in.most) & (last <= (p.b ^ in.flip));
% else:
    const vmask valid = ${" & ".join(f"({distributions.rule(rule, 'p.' + name)})" for name, _, rule in names)};
% endif
    if (any_real(!valid)) {
        atomic_or(in.status, 1);
        p.a = valid ? p.a : (v${value})1;
        p.b = valid ? p.b : (v${value})2;
    }
% endif
    return p;
}

INLINE Parameters parameters_at(Inputs in, const ulong *at)
{
    Parameters p = {0, 0};
% for name, access, _ in names:
% if access == "scalar":
    p.${name} = in.${name};
% else:
    ${value} staged_${name}[LANES];
    for (uint k = 0; k < LANES; k++) staged_${name}[k] = in.${name}.values[place_${name}(in, at[k])];
    p.${name} = LOAD(private, ${value}, staged_${name});
% endif
% endfor
    return checked(in, p);
}

// The parameters of `left` outputs from i on. Spare lanes repeat the last.
INLINE Parameters parameters_from(Inputs in, ulong i, uint left)
{
<%
    straight = ["left >= LANES"] + [
        f"i % in.{name}.length{access - 1} + LANES <= in.{name}.length{access - 1}"
        for name, access, _ in names if isinstance(access, int)]
%>\
% if lanes > 1 and has_arrays:
    if (!(${" && ".join(straight)})) {
        ulong at[LANES];
        for (uint k = 0; k < LANES; k++) at[k] = i + MIN(k, left - 1);
        return parameters_at(in, at);
    }
% endif
    Parameters p = {0, 0};
% for name, access, _ in names:
% if access == "scalar":
    p.${name} = in.${name};
% else:
    global const ${value} *${name} = in.${name}.values + place_${name}(in, i);
    p.${name} = ${"" if access == "full" else f"in.{name}.stride{access - 1} == 0 ? (v{value})*{name} : "}LOAD(global, ${value}, ${name});
% endif
% endfor
    return checked(in, p);
}
