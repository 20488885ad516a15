## One step of a model: each particle is gathered, propagated and weighted in one pass.
##
## Particles are columns, `pitch` apart: the state, and then the path statistics. A particle's draws
## depend on the key, its number in the whole population and the time, and on nothing else.
##
## Options: generator = "philox", model, replay (whether
## particles have given numbers, and no weights).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="snippets" file="snippets.cl.mako"/>
${include("random/library")}
${include("primitives/sums_record")}
${include("primitives/ordinals", kind="log")}
<%
    has = dict(model.snippets)
    columns = model.state + model.statistics
    unroll = '_Pragma("unroll") ' * (columns <= 32)
    staged = layout == "cpu" and not replay
    vectorise = '_Pragma("clang loop vectorize(assume_safety) interleave_count(2)")' * target.pocl
%>
#pragma OPENCL FP_CONTRACT OFF
#define STATE ${model.state}
#define COLUMNS ${columns}
${snippets.declare()}

typedef struct {
    ulong key, first;  // first is the number of particle 0
    uint t, missing;
    global const ulong *numbers;
    global const uint *ancestors;  // null for the identity
    global const real *from, *carried;  // carried is null for equal weights
    real maximum;
    ulong from_pitch, pitch;
    global real *to, *log_weights;
} Step;

// Many models need one normal a step, so the first comes from a block that several particles share:
// those whose numbers differ in the bits above the lowest four. It is block 0 of their group.
#define SHARERS ${4 if real == "float" else 2}

INLINE void shared_normals(Step s, ulong group, uint pair, real *first, real *second)
{
    const Block b = philox(s.key, (ulong)s.t << 32, group);
% if real == "float":
    const ulong words = pair ? b.second : b.first;
    normal_pair(words, words >> 32, first, second);
% else:
    normal_pair(b.first, b.second, first, second);
% endif
}

INLINE real first_normal(Step s, ulong number)
{
    const uint sharer = number / 16 % SHARERS;
    real first, second;
    shared_normals(s, number / (16 * SHARERS) * 16 + number % 16, sharer / 2, &first, &second);
    return sharer % 2 ? second : first;
}

INLINE void move_one(Step s, global const real *inputs, bool start, bool missing, size_t i, ulong number,
                 size_t parent, real carried, real normal)
{
    Rng rng = {{s.key, ((ulong)s.t << 32) + 1, number, 0, {0, 0}}, normal, true};
    real previous[STATE], x[COLUMNS], gain = 0;
    ${unroll}for (uint c = 0; c < COLUMNS; c++) x[c] = start ? 0 : s.from[c * s.from_pitch + parent];
    ${unroll}for (uint c = 0; c < STATE; c++) previous[c] = x[c];
% for when, plain, guided, rest in [("start", "initial", "initial_proposal", ""), ("!start", "transition", "proposal", "previous, ")]:
% if guided in has:
    if (${when} && !missing) gain = clr_${guided}(&rng, x, ${rest}inputs, s.t, missing);
    else
% endif
    if (${when}) clr_${plain}(&rng, x, ${rest}inputs, s.t, missing);
% endfor
% if model.statistics:
    clr_statistics(x + STATE, x, previous, inputs, s.t, missing);
% endif
% if not replay:
    if (!missing) gain += clr_log_likelihood(x, previous, inputs, s.t, missing);
    // A particle without weight stays so, wherever it has strayed.
    s.log_weights[i] = carried == -INFINITY ? carried : carried + gain;
% endif
    ${unroll}for (uint c = 0; c < COLUMNS; c++) s.to[c * s.pitch + i] = x[c];
}

INLINE uint parent_of(Step s, size_t i) { return s.ancestors ? s.ancestors[i] : i; }

INLINE real carried_by(Step s, size_t i) { return s.carried ? s.carried[i] - s.maximum : 0; }

% if staged:
#define RUN 256

NOINLINE void draw_normals(Step s, ulong base, real *normals)
{
    for (size_t run = 0; run < RUN; run += 16 * SHARERS)
        ${vectorise}
        for (size_t k = 0; k < 16; k++)
            _Pragma("unroll") for (uint pair = 0; pair < SHARERS / 2; pair++) {
                real *at = normals + run + 32 * pair + k;
                shared_normals(s, (base + run) / SHARERS + k, pair, at, at + 16);
            }
}

// The loop over a run has no branch of ours, so it vectorises if the snippets let it.
% endif
% for name in "start", "advance":
% if staged:
% for missing in "false", "true":
NOINLINE void ${name}_${missing}(Step s, global const real *restrict inputs, uint n, uint chunk, uint chunks)
{
    const ulong begin = s.first + split(n, chunk, chunks), end = s.first + split(n, chunk + 1, chunks);
    for (ulong base = begin / RUN * RUN; base < end; base += RUN) {
        const size_t from = MAX(base, begin) - base, to = MIN(base + RUN, end) - base, origin = base - s.first;
        real normals[RUN], carried[RUN];
        uint parents[RUN];
% if model.draws_normals:
        draw_normals(s, base, normals);
% endif
        for (size_t k = from; k < to; k++) parents[k] = parent_of(s, origin + k);
        for (size_t k = from; k < to; k++) carried[k] = carried_by(s, origin + k);
        ${vectorise * (missing == "false")}
        for (size_t k = from; k < to; k++)
            move_one(s, inputs, ${str(name == "start").lower()}, ${missing}, origin + k, base + k, parents[k], carried[k], ${"normals[k]" if model.draws_normals else 0});
    }
}

% endfor
% endif
INLINE void ${name}_chunk(Step s, global const real *inputs, uint n, uint chunk, uint chunks)
{
% if staged:
    if (s.missing) ${name}_true(s, inputs, n, chunk, chunks);
    else ${name}_false(s, inputs, n, chunk, chunks);
% else:
    FOR_CHUNK(i, n, chunk, chunks) {
        const ulong number = ${"s.numbers[i]" if replay else "s.first + i"};
        move_one(s, inputs, ${str(name == "start").lower()}, s.missing, i, number, parent_of(s, i), carried_by(s, i), first_normal(s, number));
    }
% endif
}

% endfor
## `record` is that of the step before, or null. After a `complete` resampling the weights are equal,
## and else they are `carried`. `ancestors` count unless the record says that there was no resampling.
<%declare:kernel name="move"
    takes="ulong key, ulong first, uint t, uint missing, const real inputs[], uint n, const ulong identities[],
           const uint ancestors[], const real origin[], ulong origin_pitch, const Sums record[], uint complete,
           const real carried[], real particles[], ulong pitch, real log_weights[]">
    const Step s = {
        key, first, t, missing, identities, record && !record->stages ? 0 : ancestors, origin,
        record && !(complete && record->stages) ? carried : 0, record ? as_${real}(from_ordinal(record->maximum)) : 0,
        origin_pitch, pitch, particles, log_weights,
    };
    if (t == 0) start_chunk(s, inputs, n, chunk, chunks);
    else advance_chunk(s, inputs, n, chunk, chunks);
</%declare:kernel>
<%declare:epilogue>${snippets.define()}</%declare:epilogue>
