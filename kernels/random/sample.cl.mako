## Fills an array with variates of one distribution.
##
## A unit of the streams makes a first proposal for each of `results` outputs, which lie `streams.width`
## apart. A rejected output tries again with Philox blocks indexed by its own position, so no
## output depends on whether another was rejected, or on how the work is split.
##
## Options: generator, distribution (a def of distributions.mako), result (a C type), blocks and results
## (per unit), retries (whether it may reject), names (as in parameters.cl.mako).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="units" file="streams.mako"/>
<%namespace name="distributions" file="distributions.mako"/>
${include("random/streams")}
${include("runtime/lanes")}
<%
    integers = distribution == "integers"
    value = "ulong" if integers else real
    wide = result in (value, "uint")  # narrower integers have no vector type here
    lines = capture(getattr(distributions, "raw_" + distribution), results).splitlines()
    passes = [line.strip() for line in lines if line.strip()]
    # A CPU overlaps the iterations of short loops better than those of a long one.
    batch = 16 if lanes > 1 and len(passes) > 1 else 1
%>
${include("runtime/edges", type=result if wide else value)}
${include("random/parameters", value=value, checks=True)}
${include("random/bounded" if integers else "random/variates")}

// What a unit's words give before any parameter is known.
typedef struct {
    v${value} x[4];
} Raw;

% if value == "float":
#define RANDOM_BITS(words) const vuint *w = (words)->w
% else:
#define RANDOM_BITS(words) const vulong w[] = {${", ".join(
    f"join_words((words)[{k // 2}].w[{k % 2 * 2}], (words)[{k // 2}].w[{k % 2 * 2 + 1}])" for k in range(2 * blocks))}}
% endif

INLINE void raw_variates(const Words *words, Raw *raw, uint units)
{
% for statement in passes:
    for (uint unit = 0; unit < units; unit++) {
        RANDOM_BITS(words + unit * ${blocks});
        v${value} *x = raw[unit].x;
        ${statement}
    }
% endfor
}

// Result k of the unit.
INLINE v${value} propose(Inputs in, const Raw *raw, uint k, Parameters p, vmask *accepted)
{
    const v${value} *x = raw->x;
    ${capture(getattr(distributions, distribution)).strip()}
}

% if retries:
// Proposes again until the outputs at[0, LANES) are all accepted. Those indices may repeat.
NOINLINE void retry(Inputs in, const ulong *at, ulong key, ulong nonce, global ${result} *out)
{
    const Parameters p = parameters_at(in, at);
    const vulong index = LOAD(private, ulong, at);
    vmask settled = 0;
    v${value} found = 0;
    do {
        Words words[${blocks}];
        for (uint k = 0; k < ${blocks}; k++) words[k] = philox_words(key, index, nonce++);
        Raw raw;
        raw_variates(words, &raw, 1);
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
    uint lanes[NOTED], n;
} Rejects;

NOINLINE void retry_all(Inputs in, Rejects *rejects, ulong key, ulong nonce, global ${result} *out)
{
    ulong at[(NOTED + 1) * LANES];
    uint n = 0;
    for (uint k = 0; k < rejects->n; k++)
        for (uint lanes = rejects->lanes[k]; lanes; lanes &= lanes - 1) at[n++] = rejects->starts[k] + 31 - clz(lanes & -lanes);
    for (uint k = n; k % LANES; k++) at[k] = at[0];
    for (uint k = 0; k < n; k += LANES) retry(in, at + k, key, nonce, out);
    rejects->n = 0;
}
% else:
// The work-group's rejected outputs. Those that find no room try again at once.
#define NOTED (2 * GROUP_SIZE)
#define ROUNDS 16  // of units between two retries. Gamma rejects at most a twentieth
typedef struct {
    local ulong *at;
    local uint *n;
} Rejects;

INLINE void retry_all(Inputs in, Rejects *r, ulong key, ulong nonce, global ${result} *out)
{
    GLOBAL_BARRIER();  // another work-item may have written the proposal that a retry replaces
    FOR_ITEMS(k, 0, MIN(*r->n, (uint)NOTED)) {
        const ulong at = r->at[k];
        retry(in, &at, key, nonce, out);
    }
    BARRIER();
    if (LOCAL_ID == 0) *r->n = 0;
    BARRIER();
}
% endif

${declare.struct("Retries", "ulong key, ulong nonce")}
% endif
// Units that have their words, and wait for their proposals.
typedef struct {
    Words words[${batch * blocks}];
    ulong turns[${batch}];
    uint columns[${batch}];
} Batch;

${"NOINLINE" if batch > 1 else "INLINE"} void propose_all(
    Inputs in, uint width, const Batch *batch, uint units, global ${result} *out${", Retries retries, Rejects *r" if retries else ""})
{
    Raw raw[${batch}];
    raw_variates(batch->words, raw, units);
    for (uint unit = 0; unit < units; unit++) {
        const uint column = batch->columns[unit];
        _Pragma("unroll") for (uint k = 0; k < ${results}; k++) {
            const ulong i = (batch->turns[unit] * ${results} + k) * width + column;
            if (i >= in.n) continue;
            const uint left = MIN(in.n - i, (ulong)(width - column));
            vmask accepted;
            const v${value} proposal = propose(in, raw + unit, k, parameters_from(in, i, left), &accepted);
% if wide:
            store_${result}(out + i, left, TO(${result}, proposal));
% else:
            ulong staged[LANES];
            STORE(private, ulong, staged, proposal);
            for (uint lane = 0; lane < MIN(left, (uint)LANES); lane++) out[i + lane] = staged[lane];
% endif
% if retries and lanes > 1:
            const uint rejected = lane_bits(!accepted) & ((1u << MIN(left, (uint)LANES)) - 1), noted = r->n;
            r->starts[noted] = i;
            r->lanes[noted] = rejected;
            r->n = noted + (rejected != 0);
% elif retries:
            if (!accepted) {
                const uint place = atomic_inc(r->n);
                if (place < NOTED) r->at[place] = i;
                else retry(in, &i, retries.key, retries.nonce, out);
            }
% endif
        }
% if retries and lanes > 1:
        if (r->n > NOTED - ${results}) retry_all(in, r, retries.key, retries.nonce, out);
% endif
    }
}

## A distribution that may reject needs the variables of `retry_all` too. With one lane, the work-group shares the list.
<% shared_list = "ulong rejected[NOTED], uint n_rejected[1]" if lanes == 1 else "" %>\
<%declare:kernel name="sample" takes="Streams streams, Inputs inputs, ${result} out[]" local="${units.local(blocks)}"
    calls="${[declarations.function('retry_all', takes='Retries retries', local=shared_list)] if retries else []}">
<%
    rest = "out, retries, &rejects" if retries else "out"
    between = "if (++rounds % ROUNDS == 0) retry_all(inputs, &rejects, retries.key, retries.nonce, out);" if retries else ""
%>\
    Batch batch;
    uint units = 0;
% if retries:
    Rejects rejects;  // they wait, so that the lanes of a vector, or of a GPU, retry together
% if lanes > 1:
    rejects.n = 0;
% else:
    uint rounds = 0;
    rejects.at = rejected, rejects.n = n_rejected;
    if (LOCAL_ID == 0) *n_rejected = 0;
    BARRIER();
% endif
% endif
    <%units:each_with_words blocks="${blocks}" between="${between}">
        const uint slot = ${"units" if batch > 1 else 0};
        _Pragma("unroll") for (uint k = 0; k < ${blocks}; k++) batch.words[slot * ${blocks} + k] = words[k];
        batch.turns[slot] = turn, batch.columns[slot] = column;
% if batch > 1:
        UNROLLED for (uint k = 0; k < ${results}; k++)
            FETCH((size_t)out + ((turn * ${results} + k) * streams.width + column) * sizeof(*out));
% endif
        units = (slot + 1) % ${batch};
        if (units == 0) propose_all(inputs, streams.width, &batch, ${batch}, ${rest});
    </%units:each_with_words>
% if batch > 1:
    propose_all(inputs, streams.width, &batch, units, ${rest});
% endif
% if retries:
    retry_all(inputs, &rejects, retries.key, retries.nonce, out);
% endif
</%declare:kernel>
