## Defs that write code which C cannot: whole kernels, and functions for a given type.

## One kernel per stage, and on the cpu layout `whole_rows`, which runs every stage in one launch
## when a row has a single team.
## A stage is (name, statement). One whose name ends in `_row` has a team per row;
## any other has `parts` teams per row. The body is the prologue that all the kernels share.
## The host splits a long grid, so `first_team` numbers the first work-group of the launch.
<%def name="pipeline(parameters, stages)">
<%
    kernels = [(name, [step]) for name, step in stages]
    if len(stages) > 1 and layout == "cpu":
        kernels.append(("whole_rows", [step for _, step in stages]))
%>
% for name, steps in kernels:
kernel __attribute__((reqd_work_group_size(GROUP, 1, 1)))
void ${name}(ulong first_team, uint parts,
    ${",\n    ".join(parameters)})
{
    const ulong team = first_team + get_group_id(0);
% if name.endswith(("_row", "_rows")):
    const ulong row = team;
    const uint part = 0;
% else:
    const ulong row = team / parts;
    const uint part = team - row * parts;
% endif
    ${capture(caller.body).strip()}
% if any(steps):
    ${";\n    ".join(steps)};
% endif
}

% endfor
</%def>

## load_TYPE and store_TYPE, for global arrays that may end within the vector.
<%def name="edge_access(type)">
FN v${type} load_${type}(global const ${type} *p, uint left, ${type} padding)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
        ${type} staged[LANES];
        STORE(private, ${type}, staged, (v${type})padding);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) ((volatile ${type} *)staged)[k] = p[k];
        return LOAD(private, ${type}, staged);
    }
% endif
    return LOAD(global, ${type}, p);
}

FN void store_${type}(global ${type} *p, uint left, v${type} x)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
        ${type} staged[LANES];
        STORE(private, ${type}, staged, x);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) p[k] = ((volatile ${type} *)staged)[k];
        return;
    }
% endif
    STORE(global, ${type}, p, x);
}
</%def>

## NAME(x) combines the lanes of a vector. `combine` is a format of two operands.
<%def name="lane_fold(name, type, combine)">
FN ${type} ${name}(v${type} x${lanes})
{
% for n in [n for n in (8, 4, 2, 1) if n < lanes]:
    const ${type}${n if n > 1 else ""} x${n} = ${combine.format(f"x{2 * n}.lo", f"x{2 * n}.hi")};
% endfor
    return x1;
}
</%def>

## ANY(x) says whether a comparison holds in any lane, and LANE_BITS(x) has a bit for each.
## `type` is that of the comparison's lanes.
<%def name="lane_any(type)">
% if lanes == 1:
#define ANY(x) (x)
% elif clang_vectors:
${lane_fold("join_lanes", type, "{} | {}")}
FN bool ANY(v${type} x) { return join_lanes(x) < 0; }
% else:
#define ANY(x) any(x)
% endif
% if lanes > 1:
${lane_fold("join_lane_bits", "uint", "{} | {}")}
FN uint LANE_BITS(v${type} x) { return ANY(x) ? join_lane_bits(TO(uint, x) & (vuint)1 << LANE_IDS) : 0; }
% endif
</%def>

## An inclusive scan of a sequence of vectors, for an operation that commutes and whose identity is 0.
## NAME_from(base) starts one, of type STATE, and NAME(&scan, x) gives the next LANES results.
##
## Each lane combines a sliding window of the last LANES values, and then its own last result. That
## needs no broadcast across the lanes, which is slow, and chains only one operation a vector.
<%def name="lane_scan(name, state, type, combine)">
<% steps = [n for n in (1, 2, 4, 8) if n < lanes] %>\
typedef struct {
    v${type} ${"".join(f"window{n}, " for n in steps)}results;
} ${state};

FN ${state} ${name}_from(${type} base)
{
    const ${state} scan = {${f"(v{type})0, " * len(steps)}(v${type})base};
    return scan;
}

FN v${type} ${name}(${state} *scan, v${type} x)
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

## NAME(a, begin, end, x) is the first index in [begin, end) of a sorted array that holds more
## than x, or end.
<%def name="upper_bound(name, space, type)">
FN uint ${name}(${space} const ${type} *a, uint begin, uint end, ${type} x)
{
    while (begin < end) {
        const uint middle = (begin + end) / 2;
        const bool above = a[middle] > x;
        end = above ? middle : end;
        begin = above ? begin : middle + 1;
    }
    return begin;
}
</%def>

## A polynomial in x by Horner's rule, from the constant term up.
<%def name="horner(x, coefficients, type)" filter="trim">
<%
    text = literal(coefficients[-1], type)
    for c in coefficients[-2::-1]:
        text = f"mad_{type}({x}, {text},\n        {literal(c, type)})"
%>${text}
</%def>

## The vector whose lane k is `element` with {} replaced by the suffix that selects lane k.
<%def name="by_lane(type, element)" filter="trim">
(v${type})(${", ".join(element.replace("{}", ".s%x" % k if lanes > 1 else "") for k in range(lanes))})
</%def>
