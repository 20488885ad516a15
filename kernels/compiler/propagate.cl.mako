## One step of a model over a chunk of particles: each is gathered, moved, and weighted or observed.
##
## Particles are columns, `pitch` apart: the state, and then the path statistics. A particle's draws
## depend on the key, its number in the whole population and the time, and on nothing else.
##
## Options: model (a Compiled), replay (whether particles have given numbers), space (of the particles).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="steps" file="steps.mako"/>
<%! from clresample.smc._compiler.faults import Kind %>
<%
    blocks = layout == "cpu" and not replay and model.block > 0
    description = model.description
    declarations.any_builtins = model.any_builtins
    # So many draws of each substep are made early, for so many particles at a time: see move_particles.cl.mako.
    room = 8192 // (4 if real == "float" else 8) // (group_size * description.substeps)
    early = model.early_draws[:room] if layout == "gpu" and not replay else ()
    together = group_size * min(room // len(early), 4) if early else 0
%>
${include("runtime/edges", type="real")}
${model.extensions}
${include_scalar("compiler/particle", blocks=blocks, early=len(early))}
<%declare:epilogue>${model.verbatim}</%declare:epilogue>
#define SIMULATES ${int(context.get("simulates", False))}  // whether the Moves are those of a simulation
#define STATES ${model.n_states}
#define PLAIN_STATES ${description.plain_states}  // those before a particle's own parameters
#define COLUMNS ${model.columns}
#define OBSERVED ${description.n_observed}

## All that the snippets read, from some time on. A pitch of 0 gives every filter of a batch the same.
## `report` has four words for each outcome of a fault: the code, the time, and the bits of the value.
${declare.struct("Data", """
    ulong y_pitch, const real y[y_pitch], ulong inputs_pitch, const real inputs[inputs_pitch], ulong small_pitch,
    const real small[small_pitch], ulong large_pitch, const real large[large_pitch], uint report[20]""")}

// The step at time t, whose data are row k of what is given.
INLINE clr_Step step_at(Data data, ulong key, uint t, uint k)
{
    global const real *y = data.y + (ulong)k * OBSERVED;
    uint seen = 0;
    while (seen < OBSERVED && y[seen] != y[seen]) seen++;
    const clr_Step step = {key, t, seen == OBSERVED, y, data.inputs + (ulong)k * ${model.input_size}, data.small, data.large};
    return step;
}

typedef struct {
    clr_Step step;
    uint n;
    ulong first;                   // the number of particle 0,
    global const ulong *numbers;   // or in a replay, that of each
    global const uint *ancestors;  // null if each particle is its own parent
    ${space} const real *from;
    ${space} real *to;
    ulong from_pitch, pitch;
    global const real *carried;  // log-weights, or null for equal ones,
    real maximum;                // and the largest of them
    global real *log_weights;    // null if they are not wanted
    global uint *report;
    // A simulation has no weights. It writes each path's states and observation, `length` steps apart.
    global real *states, *observations;
    ulong length;
    bool inherits;                 // whether there are parents, as there may be even at time 0
    global const real *reference;  // null, or the states that particle 0 is given after its move
} Move;

// Parents at time 0 stand for what `initial` would give, unless they only pass on their own parameters.
INLINE bool starts(const Move *m) { return !m->step.t${"" if description.varying else " && !m->inherits"}; }
INLINE bool moves(const Move *m) { return ${"m->step.t" if description.observe_initial else "true"}; }
INLINE bool is_gathered(const Move *m, uint column) { return m->inherits && (column >= PLAIN_STATES || !starts(m)); }

// Reports the first fault of each outcome, and returns the log-weight: NaN, if the step has to fail.
// With the option `stops`, no step follows one whose weights vanish, so of lost weights it reports the latest step's.
// A particle without weight stays so wherever it has strayed, and one that loses its weight has done no harm.
NOINLINE real judged(global uint *report, uint t, uint code, real value, real carried, real log_weight, bool has_nan)
{
    const uint kind = clr_kind_of(code);
    const bool spoilt = !(log_weight < INFINITY) || (has_nan && kind == ${int(Kind.DRAW)});
    uint outcome = kind == ${int(Kind.SUBSCRIPT)} ? 0 : log_weight == -INFINITY ? 1 : kind >= ${int(Kind.DENSITY)} ? (spoilt ? 0 : 2) : 2 + kind;
    if (carried == -INFINITY) return carried;
    if ((outcome == 2 && kind == ${int(Kind.DENSITY)}) || (kind == ${int(Kind.PRECISION)} && !(clr_fabs(value) < INFINITY))) return log_weight;
    report += 4 * outcome;
    if (${"outcome == 1 && t ? atomic_max(report + 1, t) < t : " * context.get("stops", False)}atomic_cmpxchg(report, 0, code) == 0) {
        const ulong shown = as_${"uint" if real == "float" else "ulong"}(value);
        report[0] = code, report[1] = t, report[2] = shown, report[3] = shown >> 32;
    }
    return outcome ? log_weight : NAN;
}

INLINE clr_Context context_of(clr_Step step, int substep, uint phase)
{
    clr_Context c;
    c.step = step, c.substep = substep, c.phase = phase, c.number = 0, c.fault.code = 0, c.fault.value = 0;
    return c;
}

// Whether the particles move by the proposal, and get weights.
INLINE bool is_observed(const Move *m) { return !m->step.missing && !SIMULATES; }

INLINE void share(const Move *m, clr_Shared *shared)
{
    const clr_Context c = context_of(m->step, 0, 0);
    if (starts(m)) {<%steps:start args="name">clr_share_${name}(&c, shared);</%steps:start>    }
    if (moves(m)) {<%steps:move args="name">clr_share_${name}(&c, shared);</%steps:move>    }
% if "perturb" in model.snippets:
    clr_share_perturb(&c, shared);
% endif
% if "statistics" in model.snippets:
    clr_share_statistics(&c, shared);
% endif
    if (is_observed(m)) clr_share_log_likelihood(&c, shared);
% if "observe" in model.snippets:
    if (SIMULATES) {
        clr_Context seen = c;
        seen.step.missing = false;
        clr_share_observe(&seen, shared);
    }
% endif
}

// The first particle of a chunk. Chunks take whole blocks if there are enough, since a short one costs
// more for each particle.
INLINE uint first_moved(uint n, uint chunk, uint chunks)
{
    const uint unit = ${f"n / {model.block} >= chunks ? {model.block} : 64" if blocks else min(group_size, 32)};
    return MIN(unit * split((n + unit - 1) / unit, chunk, chunks), (ulong)n);
}

${declare.struct("EarlyDraws", local=f"real early_draws[{max(len(early) * description.substeps * together, 1)}]")}
${include("compiler/move_blocks") if blocks else include("compiler/move_particles", early=early, together=together)}
