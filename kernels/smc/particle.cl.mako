## A model's step for one particle, and for a run of particles in loops that the compiler vectorises.
##
## Options: model, generator = "philox", runs (whether those loops are wanted). It needs one lane.
<%namespace name="snippets" file="snippets.mako"/>
${include("smc/context")}
<%
    has = model.snippets
    moves = [name for name in ("initial", "initial_proposal", "transition", "proposal") if name in has]
%>
#define STATES ${model.n_states}
#define COLUMNS ${model.columns}
#define FOR_COLUMNS(k, n) ${"clr_unroll " * (model.columns <= 64)}for (uint k = 0; k < (n); k++)
${snippets.declarations()}

## The call of a snippet that sets x. A proposal returns a term of the log-weight.
<%def name="call(name)" filter="trim" buffered="True">
${"gain += " * name.endswith("proposal")}clr_snippet_${name}(&c, x${", previous" * (not name.startswith("initial"))})
</%def>

INLINE real first_normal(clr_Step step, uint substep, ulong number)
{
% if model.draws_normals:
    const uint sharer = number / 16 % SHARERS;
    const ulong group = number / (16 * SHARERS) * 16 + number % 16;
    const Block b = philox(step.key, (ulong)step.t << 32, group + ((ulong)substep << SUBSTEP_SHIFT));
    bits for_radius, for_angle;
    real first, second;
    shared_bits(b, sharer / 2, &for_radius, &for_angle);
    normal_pair(for_radius, for_angle, &first, &second);
    return sharer % 2 ? second : first;
% else:
    return 0;
% endif
}

// Moves the columns x of one particle, and returns the log of its incremental weight.
INLINE real clr_move_one(clr_Step step, ulong number, real *x, clr_Fault *fault)
{
    real before[STATES], previous[STATES], gain = 0;
    FOR_COLUMNS(k, STATES) before[k] = x[k];
    for (uint substep = 0; substep < (step.t ? ${model.substeps} : 1); substep++) {
        clr_Context c = context_of(step, substep, number, first_normal(step, substep, number), *fault);
        FOR_COLUMNS(k, STATES) previous[k] = x[k];
% for when, plain, guided in ("!step.t", "initial", "initial_proposal"), ("step.t", "transition", "proposal"):
% if guided in has:
        if (${when} && !step.missing) ${call(guided)};
        else
% endif
        if (${when}) ${call(plain)};
% endfor
        *fault = c.fault;
    }
    clr_Context c = context_of(step, 0, number, 0, *fault);
% if "statistics" in has:
    clr_snippet_statistics(&c, x + STATES, x, before);
% endif
    if (!step.missing) gain += clr_snippet_log_likelihood(&c, x, before);
    *fault = c.fault;
    return gain;
}
% if "observe" in has:

// Its draws are those of a substep after the last.
INLINE void clr_observe_one(clr_Step step, ulong number, const real *x, const real *previous, global real *y, clr_Fault *fault)
{
    clr_Context c = context_of(step, ${model.substeps}, number, first_normal(step, ${model.substeps}, number), *fault);
    clr_snippet_observe(&c, y, x, previous);
    *fault = c.fault;
}
% endif
% if runs:

typedef struct {
    real x[STATES][${model.run}], gain[${model.run}];
    uint subscript[${model.run}], index[${model.run}];  // the faults
} __attribute__((aligned(64))) clr_Run;

## The body runs for particles [begin, end) of a run, which are multiples of model.unrolled, with the context `c`.
<%def name="each_particle(substep='0', normal='0')">
    ${f'_Pragma("clang loop vectorize_width(8) interleave_count({model.unrolled // 8})")' * target.pocl}
    for (size_t i = begin & -${model.unrolled}u; i < (end & -${model.unrolled}u); i++) {
% if model.subscripts:
        const clr_Fault fault = {from->subscript[i], from->index[i]};
% else:
        const clr_Fault fault = {0, 0};
% endif
        clr_Context c = context_of(step, ${substep}, base + i, ${normal}, fault);
        real x[STATES], previous[STATES], gain = from->gain[i];
        FOR_COLUMNS(k, STATES) x[k] = from->x[k][i];
${capture(caller.body).strip("\n")}
        to->gain[i] = gain;
% if model.subscripts:
        to->subscript[i] = c.fault.subscript;
        to->index[i] = c.fault.index;
% endif
    }
</%def>

% for name in moves:
NOINLINE void clr_run_${name}(clr_Step step, uint substep, ulong base, uint begin, uint end, const real *normals,
                              const clr_Run *restrict from, clr_Run *restrict to, real *restrict memo)
{
<%self:each_particle substep="substep" normal="${'normals[i]' if model.draws_normals else '0'}">
        c.defers = ${"true" if name in model.deferred else "false"};
        c.memo = memo + i;
        FOR_COLUMNS(k, STATES) previous[k] = x[k];
        ${call(name)};
        FOR_COLUMNS(k, STATES) to->x[k][i] = x[k];
</%self:each_particle>
}

% endfor
// These two write only the gains and the faults of `to`.
NOINLINE void clr_run_log_likelihood(clr_Step step, ulong base, uint begin, uint end, const clr_Run *restrict before,
                                     const clr_Run *restrict from, clr_Run *restrict to)
{
<%self:each_particle>
        FOR_COLUMNS(k, STATES) previous[k] = before->x[k][i];
        gain += clr_snippet_log_likelihood(&c, x, previous);
</%self:each_particle>
}
% if "statistics" in has:

NOINLINE void clr_run_statistics(clr_Step step, ulong base, uint begin, uint end, const clr_Run *restrict before,
                                 const clr_Run *restrict from, clr_Run *restrict to, real *restrict sums)
{
<%self:each_particle>
        real s[COLUMNS - STATES];
        FOR_COLUMNS(k, STATES) previous[k] = before->x[k][i];
        FOR_COLUMNS(k, COLUMNS - STATES) s[k] = sums[k * ${model.run} + i];
        clr_snippet_statistics(&c, s, x, previous);
        FOR_COLUMNS(k, COLUMNS - STATES) sums[k * ${model.run} + i] = s[k];
</%self:each_particle>
}
% endif
% endif
