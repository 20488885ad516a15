## Draws paths of a model, and their observations, for some steps from time t on.
##
## `data.y` is one row of NaN. `particles` has two generations, which take turns. Path i starts from
## parents[ancestors[i]], if there are any. `observations` is null if the model cannot draw them. Each row has
## its own data and n paths, and the parents of all the rows are in one set of columns.
##
## Options: those of propagate.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate", simulates=True)}

<%declare:kernel name="simulate"
    takes="Data data, ulong key, uint t, uint steps, uint n, const real parents[], ulong parents_pitch, const uint ancestors[],
           real particles[], ulong pitch, ulong length, real states[], real observations[], EarlyDraws early">
    const bool inherits = parents != 0;
    const ulong first = row * n;
    particles += first, states += first * length * STATES, observations += first * length * OBSERVED;
    for (uint k = 0; k < steps; k++) {
        clr_Step step = step_at(data, key, t + k, 0);
        step.inputs += (ulong)k * ${model.input_size};
        // A snippet that moves by y has to do without, since y is drawn after it.
        step.missing = ${"false" if "observe" in model.snippets and not model.moves_read_y else "true"};
        const Move m = {
            step, n, first, 0, k ? 0 : ancestors, k ? particles + (t + k - 1) % 2 * COLUMNS * pitch : parents + first,
            particles + (t + k) % 2 * COLUMNS * pitch, k ? pitch : parents_pitch, pitch, 0, 0, 0, data.report,
            states + (ulong)k * STATES, observations + (ulong)k * OBSERVED, length, k || inherits, 0,
        };
        move_chunk(&m, chunk, chunks, early);
    }
</%declare:kernel>
