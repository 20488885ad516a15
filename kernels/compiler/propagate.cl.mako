## Defines move_chunk, which gathers some particles' parents, runs the model's step on them, and stores them.
## clresample/smc/_compiler/step.py builds that step, and sets the order of all that happens in it.
##
## Particles are columns, `pitch` apart: the states, and then the path statistics. They lie in address space
## `space`. A particle's draws depend on the key, its number in the whole population and the time, and on
## nothing else.
##
## `blocks` lists the units of each block of a block filter. Each block then has its own row of ancestors, and of log-weights.
<%page args="model: CompiledModel, purpose: Purpose, space: str, blocks: tuple = ()"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
<%!
    from itertools import accumulate, chain

    from clresample.smc._compiler.description import blocks_of_columns
    from clresample.smc._compiler.faults import SEALED, Kind, Outcome
    from clresample.smc._compiler.step import Purpose
%>
<%
    description, step = model.description, model.steps[purpose]
    consecutive = purpose in (Purpose.FILTER, Purpose.SIMULATE)  # whether neighbours have consecutive numbers
    in_strips = layout == "cpu" and consecutive and model.strip > 0
    declarations.any_builtins = model.any_builtins
    # A GPU makes the `early` draws of each substep beforehand, for `together` particles at a time: see move_particles.cl.mako.
    room = 8192 // (4 if real == "float" else 8) // (group_size * description.substeps)
    early = model.early_draws[:room] if layout == "gpu" and consecutive and description.dt is None else ()
    together = group_size * min(room // len(early), 4) if early else 0
%>
${include("runtime/edges", type="real")}
${model.extensions}
${include_scalar("compiler/particle", step=step, in_strips=in_strips, early=len(early), together=together)}
<%declare:epilogue>${model.verbatim}</%declare:epilogue>
#define STATES ${model.n_states}
#define COLUMNS ${model.columns}
#define OBSERVED ${description.n_observed}
#define BLOCKS ${len(blocks) or 1}
% if blocks:
constant ushort block_of_column[] = {${", ".join(map(str, blocks_of_columns(description, blocks)))}};
constant ushort units_by_block[] = {${", ".join(map(str, chain(*blocks)))}};
constant ushort block_starts[] = {${", ".join(map(str, accumulate(map(len, blocks), initial=0)))}};
#define FOR_UNITS(k, block) for (uint k = block_starts[block]; k < block_starts[(block) + 1]; k++)
% endif

## All that the snippets read, from some time on. A pitch of 0 gives every filter of a batch the same.
## `report` has four words for each Outcome of a fault: the code, the time, and the bits of the value.
${declare.struct("Data", """
    ulong y_pitch, const real y[y_pitch], ulong inputs_pitch, const real inputs[inputs_pitch], ulong small_pitch,
    const real small[small_pitch], ulong large_pitch, const real large[large_pitch], uint report[20]""")}

// Returns the data of the step at time t, which are row k of what is given.
INLINE clr_StepData step_data(Data data, ulong key, uint t, uint k, bool has_parents)
{
    global const real *y = data.y + (ulong)k * OBSERVED;
    uint nans = 0;
    while (nans < OBSERVED && y[nans] != y[nans]) nans++;
    const clr_StepData step = {
        .key = key, .t = t, .missing = nans == OBSERVED, .has_parents = has_parents,
        .y = y, .inputs = data.inputs + (ulong)k * ${model.input_size}, .small = data.small, .large = data.large,
    };
    return step;
}

// The arguments of move_chunk.
typedef struct {
    clr_StepData step;
    uint n;
    global const uint *ancestors;  // null if each particle is its own parent
    ${space} const real *from;
    ${space} real *to;
    ulong from_pitch, pitch;
    global uint *report;
    bool follows_failure;  // whether the step before has failed
% if consecutive:
    ulong first;  // the number of particle 0 in the whole population
% else:
    global const ulong *numbers;  // that of each particle
% endif
% if purpose is Purpose.FILTER:
    global const real *carried;  // the parents' log-weights, or null for equal ones,
    real maximum;                // and the largest of them
    global real *log_weights;
% elif purpose is Purpose.SIMULATE:
    global real *states, *observations;  // of this step in the first path
    ulong length;                        // of a path
% endif
} Move;

// Reports a particle's fault if it is the first with its Outcome, and returns its log-weight: NaN, if the step
// has to fail. A fault does no harm if the particle had no weight, or loses it in this step.
RARE real classify_fault(global uint *report, uint t, uint code, real value, real carried, real log_weight, bool has_nan)
{
    const uint kind = clr_kind_of(code);
    const bool spoilt = !(log_weight < INFINITY) || (has_nan && kind == ${Kind.DRAW.value});
    const uint outcome = kind == ${Kind.SUBSCRIPT.value} ? ${Outcome.FAILURE.value}
        : log_weight == -INFINITY ? ${Outcome.NO_WEIGHT.value}
        : kind == ${Kind.PRECISION.value} ? ${Outcome.LOST_PRECISION.value}
        : kind == ${Kind.DIVISION.value} ? ${Outcome.DIVISION_BY_ZERO.value}
        : spoilt ? ${Outcome.FAILURE.value} : ${Outcome.DROPPED_NAN.value};
    if (carried == -INFINITY) return carried;
    if (outcome == ${Outcome.DROPPED_NAN.value} && kind == ${Kind.DENSITY.value}) return log_weight;
    if (kind == ${Kind.PRECISION.value} && !(clr_fabs(value) < INFINITY)) return log_weight;
    report += 4 * outcome;
    // Of lost weights it reports the latest step's, since that may be why they all vanish.
    const bool latest = outcome == ${Outcome.NO_WEIGHT.value} && t;
    if (latest ? atomic_max(report + 1, t) < t : atomic_cmpxchg(report, 0, code) == 0) {
        const ulong shown = as_${"uint" if real == "float" else "ulong"}(value);
        report[0] = code, report[1] = t, report[2] = shown, report[3] = shown >> 32;
    }
    return outcome == ${Outcome.FAILURE.value} ? NAN : log_weight;
}

// Keeps the steps after a failed one from replacing its report of lost weights.
INLINE void seal_report(global uint *report) { atomic_or(report + ${4 * Outcome.NO_WEIGHT.value + 1}, ${SEALED}u); }

// Returns the first particle of a chunk. Chunks take whole strips if there are enough, since a short one costs
// more for each particle.
INLINE uint first_moved(uint n, uint chunk, uint chunks)
{
    const uint unit = ${f"n / {model.strip} >= chunks ? {model.strip} : 64" if in_strips else min(group_size, 32)};
    return MIN(unit * split((n + unit - 1) / unit, chunk, chunks), (ulong)n);
}

${declare.struct("EarlyDraws", local=f"real early_draws[{max(len(early) * description.substeps * together, 1)}]")}
% if in_strips:
${include("compiler/move_strips", blocks=blocks)}
% elif purpose is not Purpose.SMOOTH:
${include("compiler/move_particles", early=early, together=together, blocks=blocks)}
% endif
