## Fills an array with variates of one distribution.
##
## A unit of the streams makes a first proposal for each of `results` outputs, which lie a turn's
## width apart. A rejected output tries again with Philox blocks indexed by its own position, so no
## output depends on the luck of another, or on how the work is split.
##
## Parameters: those of team.cl.mako, source, distribution (a def of distributions.mako), result (a
## C type), blocks and results (per unit), forms (for each of the parameters a and b: "scalar",
## "full", or a number of broadcast axes), rules (what each must satisfy).
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="streams" file="streams.mako"/>
<%namespace name="distributions" file="distributions.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="streams.cl.mako"/>
<%
    whole = distribution == "integers"
    value = "ulong" if whole else real
    names = list(zip("ab", forms, rules))
    retries = whole or distribution in ("gamma", "loggamma", "beta")
    declared = []
    for name, form, _ in names:
        declared.append(f"{value} {name}" if form == "scalar" else f"global const {value} *{name}, ulong {name}_offset")
        if isinstance(form, int):
            declared += [f"ulong {name}_length{k}, ulong {name}_stride{k}" for k in range(form)]
    passed = [each.split()[-1].lstrip("*") for line in declared for each in line.split(",")]
%>
${edge_access(value)}
${lane_any("int" if value == "float" else "long")}
% if whole:
<%include file="bounded.cl.mako"/>
typedef vlong vmask;
% else:
<%include file="variates.cl.mako"/>
% endif

typedef struct {
% for line in declared:
    ${line.replace(",", ";")};
% endfor
    global uint *verdict;
% if whole:
    ulong flip, least, most;  // flipping the top bit orders signed bounds as unsigned
    uint endpoint;
% endif
} Inputs;

typedef struct {
    v${value} a, b;
} Parameters;

% for name, form, _ in names:
% if form != "scalar":
FN ulong place_${name}(Inputs in, ulong i)
{
    ulong place = in.${name}_offset;
% for k in range(form - 1, 0, -1) if form != "full" else []:
    place += i % in.${name}_length${k} * in.${name}_stride${k};
    i /= in.${name}_length${k};
% endfor
    return place + i${"" if form == "full" else f" * in.{name}_stride0"};
}

% endif
% endfor
// An invalid parameter is reported, and replaced so that no loop depends on it.
FN Parameters checked(Inputs in, Parameters p)
{
% if any(form != "scalar" for form in forms):
% if whole:
    const vulong low = p.a ^ in.flip, last = (p.b ^ in.flip) - (1 - in.endpoint);
    const vmask valid = (low >= in.least) & (low <= last) & (last <= in.most) & (last <= (p.b ^ in.flip));
% else:
    const vmask valid = ${" & ".join(f"({distributions.rule(rule, 'p.' + name)})" for name, _, rule in names)};
% endif
    if (ANY(!valid)) {
        atomic_or(in.verdict, 1);
        p.a = valid ? p.a : (v${value})1;
        p.b = valid ? p.b : (v${value})2;
    }
% endif
    return p;
}

FN Parameters parameters_at(Inputs in, const ulong *at)
{
    Parameters p = {0, 0};
% for name, form, _ in names:
% if form == "scalar":
    p.${name} = in.${name};
% else:
    ${value} staged_${name}[LANES];
    for (uint k = 0; k < LANES; k++) staged_${name}[k] = in.${name}[place_${name}(in, at[k])];
    p.${name} = LOAD(private, ${value}, staged_${name});
% endif
% endfor
    return checked(in, p);
}

// The parameters of `left` outputs from i on. Spare lanes repeat the last.
FN Parameters parameters_from(Inputs in, ulong i, uint left)
{
<%
    straight = ["left >= LANES"] + [
        f"i % in.{name}_length{form - 1} + LANES <= in.{name}_length{form - 1}"
        for name, form, _ in names if isinstance(form, int)]
%>\
% if lanes > 1 and any(form != "scalar" for form in forms):
    if (!(${" && ".join(straight)})) {
        ulong at[LANES];
        for (uint k = 0; k < LANES; k++) at[k] = i + MIN(k, left - 1);
        return parameters_at(in, at);
    }
% endif
    Parameters p = {0, 0};
% for name, form, _ in names:
% if form == "scalar":
    p.${name} = in.${name};
% else:
    global const ${value} *${name} = in.${name} + place_${name}(in, i);
    p.${name} = ${"" if form == "full" else f"in.{name}_stride{form - 1} == 0 ? (v{value})*{name} : "}LOAD(global, ${value}, ${name});
% endif
% endfor
    return checked(in, p);
}

// What a unit's words give before any parameter is known.
typedef struct {
    v${value} x[4];
} Raw;

FN Raw raw_variates(const Words *words)
{
% if value == "float":
    const vuint *w = words->w;
% else:
    vulong w[${2 * blocks}];
% for k in range(2 * blocks):
    w[${k}] = join_words(words[${k // 2}].w[${k % 2 * 2}], words[${k // 2}].w[${k % 2 * 2 + 1}]);
% endfor
% endif
    Raw raw;
    v${value} *x = raw.x;
    ${capture(getattr(distributions, "raw_" + distribution), results).strip()}
    return raw;
}

// Result k of the unit.
FN v${value} propose(Inputs in, const Raw *raw, uint k, Parameters p, vmask *accepted)
{
    const v${value} *x = raw->x;
    ${capture(getattr(distributions, distribution)).strip()}
}

% if retries:
// Settles the outputs at[0, LANES), which need not differ.
APART void retry(Inputs in, const ulong *at, ulong key, ulong nonce, global ${result} *out)
{
    const Parameters p = parameters_at(in, at);
    const vulong index = LOAD(private, ulong, at);
    vmask settled = 0;
    v${value} found = 0;
    do {
        Words words[${blocks}];
        for (uint k = 0; k < ${blocks}; k++) words[k] = words_of(philox(key, index, nonce++));
        const Raw raw = raw_variates(words);
        vmask accepted;
        const v${value} proposal = propose(in, &raw, 0, p, &accepted);
        found = settled ? found : proposal;
        settled |= accepted;
    } while (ANY(!settled));
    ${value} staged[LANES];
    STORE(private, ${value}, staged, found);
    for (uint k = 0; k < LANES; k++) out[at[k]] = staged[k];
}
% endif

<%streams:pipeline name="sample" parameters="${[
    f'global {result} *result, ulong result_offset, ulong n',
    'ulong retry_key, ulong retry_nonce, global uint *verdict',
    *declared, *['ulong flip, ulong least, ulong most, uint endpoint'] * whole]}">
    const Inputs in = {${", ".join([*passed, "verdict", *["flip, least, most, endpoint"] * whole])}};
    global ${result} *out = result + result_offset;
% if retries:
    // Rejects wait, so that the lanes of a vector, or of a GPU, retry together.
    ulong pending[${2 * lanes if lanes > 1 else 4}];
    uint waiting = 0;
% endif
    <%streams:each_unit>
        Words words[${blocks}];
        _Pragma("unroll") for (uint k = 0; k < ${blocks}; k++) words[k] = next_words(streams, &stream);
        const Raw raw = raw_variates(words);
        _Pragma("unroll") for (uint k = 0; k < ${results}; k++) {
            const ulong i = (turn * ${results} + k) * streams.width + column;
            if (i >= n) continue;
            const uint left = MIN(n - i, (ulong)(streams.width - column));
            vmask accepted;
            const v${value} proposal = propose(in, &raw, k, parameters_from(in, i, left), &accepted);
% if value == result:
            store_${value}(out + i, left, proposal);
% else:
            ulong staged[LANES];
            STORE(private, ulong, staged, proposal);
            for (uint lane = 0; lane < MIN(left, (uint)LANES); lane++) out[i + lane] = staged[lane];
% endif
% if retries and lanes > 1:
            for (uint lanes = LANE_BITS(!accepted) & ((1u << MIN(left, (uint)LANES)) - 1); lanes; lanes &= lanes - 1)
                pending[waiting++] = i + 31 - clz(lanes & -lanes);
            if (waiting >= LANES) retry(in, pending + (waiting -= LANES), retry_key, retry_nonce, out);
% elif retries:
            if (!accepted) {
                if (waiting == 4) retry(in, pending + 3, retry_key, retry_nonce, out), waiting--;
                // Only constant indices keep an array in registers.
                pending[3] = pending[2], pending[2] = pending[1], pending[1] = pending[0], pending[0] = i;
                waiting++;
            }
% endif
        }
    </%streams:each_unit>
% if retries and lanes > 1:
    if (waiting) {
        for (uint k = waiting; k < LANES; k++) pending[k] = pending[0];
        retry(in, pending, retry_key, retry_nonce, out);
    }
% elif retries:
    for (; waiting; waiting--) {
        retry(in, pending, retry_key, retry_nonce, out);
        pending[0] = pending[1], pending[1] = pending[2], pending[2] = pending[3];
    }
% endif
</%streams:pipeline>
