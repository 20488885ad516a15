## Fills an array with variates of one distribution.
##
## A unit of the streams makes a first proposal for each of `results` outputs, which lie a turn's
## width apart. A rejected output tries again with Philox blocks indexed by its own position, so no
## output depends on the luck of another, or on how the work is split.
##
## Options: generator, distribution (a def of distributions.mako), result (a C type), blocks and results
## (per unit), retries (whether it may reject), names (as in parameters.cl.mako).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="units" file="streams.mako"/>
<%namespace name="distributions" file="distributions.mako"/>
${include("random/streams")}
${include("runtime/lanes")}
<%
    whole = distribution == "integers"
    value = "ulong" if whole else real
%>
${include("runtime/edges", type=value)}
${include("random/parameters", value=value, checks=True)}
${include("random/bounded" if whole else "random/variates")}

// What a unit's words give before any parameter is known.
typedef struct {
    v${value} x[4];
} Raw;

INLINE Raw raw_variates(const Words *words)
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
INLINE v${value} propose(Inputs in, const Raw *raw, uint k, Parameters p, vmask *accepted)
{
    const v${value} *x = raw->x;
    ${capture(getattr(distributions, distribution)).strip()}
}

% if retries:
// Settles the outputs at[0, LANES), which need not differ.
NOINLINE void retry(Inputs in, const ulong *at, ulong key, ulong nonce, global ${result} *out)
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
    } while (any_real(!settled));
    ${value} staged[LANES];
    STORE(private, ${value}, staged, found);
    for (uint k = 0; k < LANES; k++) out[at[k]] = staged[k];
}

% if lanes > 1:
// The vectors that have rejects: where each begins, and a bit for each such lane. They are noted without
// a branch, since one that is mispredicted throws away the next proposals too.
#define NOTED 64
typedef struct {
    ulong starts[NOTED];
    uint lanes[NOTED];
} Rejects;

NOINLINE void retry_all(Inputs in, const Rejects *rejects, uint noted, ulong key, ulong nonce, global ${result} *out)
{
    ulong at[(NOTED + 1) * LANES];
    uint n = 0;
    for (uint k = 0; k < noted; k++)
        for (uint lanes = rejects->lanes[k]; lanes; lanes &= lanes - 1) at[n++] = rejects->starts[k] + 31 - clz(lanes & -lanes);
    for (uint k = n; k % LANES; k++) at[k] = at[0];
    for (uint k = 0; k < n; k += LANES) retry(in, at + k, key, nonce, out);
}

% endif
${declare.struct("Retries", "ulong key, ulong nonce")}
% endif
<%declare:kernel name="sample" takes="Streams streams, Inputs inputs, ${result} out[]${', Retries retries' * retries}">
    const Inputs in = inputs;
    const ulong n = in.n;
% if retries:
    // Rejects wait, so that the lanes of a vector, or of a GPU, retry together.
    ${"Rejects rejects" if lanes > 1 else "ulong pending[4]"};
    uint waiting = 0;
% endif
    <%units:each>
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
            const uint rejected = lane_bits(!accepted) & ((1u << MIN(left, (uint)LANES)) - 1);
            rejects.starts[waiting] = i;
            rejects.lanes[waiting] = rejected;
            waiting += rejected != 0;
% elif retries:
            if (!accepted) {
                if (waiting == 4) retry(in, pending + 3, retries.key, retries.nonce, out), waiting--;
                // Only constant indices keep an array in registers.
                pending[3] = pending[2], pending[2] = pending[1], pending[1] = pending[0], pending[0] = i;
                waiting++;
            }
% endif
        }
% if retries and lanes > 1:
        if (waiting > NOTED - ${results}) retry_all(in, &rejects, waiting, retries.key, retries.nonce, out), waiting = 0;
% endif
    </%units:each>
% if retries and lanes > 1:
    retry_all(in, &rejects, waiting, retries.key, retries.nonce, out);
% elif retries:
    for (; waiting; waiting--) {
        retry(in, pending, retries.key, retries.nonce, out);
        pending[0] = pending[1], pending[1] = pending[2], pending[2] = pending[3];
    }
% endif
</%declare:kernel>
