## Draws paths of a model, and their observations, for some steps from time t on.
##
## `data.y` is one row of NaN. `particles` has two generations, which alternate. Path i starts from
## parents[ancestors[i]], if there are any. `observations` is null if the model cannot draw them. Each row has
## its own data and n paths, and the parents of all the rows are in one set of columns.
##
## It has the options of propagate.cl.mako, for a simulation.
<%page args="model: CompiledModel"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate")}

<%declare:kernel name="simulate"
    takes="Data data, ulong key, uint t, uint steps, uint n, const real parents[], ulong parents_pitch, const uint ancestors[],
           real particles[], ulong pitch, ulong length, real states[], real observations[], EarlyDraws early">
    const ulong first = row * n;
    particles += first, states += first * length * STATES, observations += first * length * OBSERVED;
    for (uint k = 0; k < steps; k++) {
        clr_StepData step = step_data(data, key, t + k, 0, k || parents);
        step.inputs += (ulong)k * ${model.input_size};
        // A snippet that moves by y has to do without, since y is drawn after it.
        step.missing = ${"false" if "observe" in model.snippets and not model.moves_read_y else "true"};
        const Move m = {
            .step = step, .n = n, .first = first, .ancestors = k ? 0 : ancestors, .report = data.report,
            .from = k ? particles + (t + k - 1) % 2 * COLUMNS * pitch : parents + first, .from_pitch = k ? pitch : parents_pitch,
            .to = particles + (t + k) % 2 * COLUMNS * pitch, .pitch = pitch,
            .states = states + (ulong)k * STATES, .observations = observations + (ulong)k * OBSERVED, .length = length,
        };
        move_chunk(&m, chunk, chunks, early);
    }
</%declare:kernel>
