## Draws paths of a model, and their observations, for some steps from time t on.
##
## `given.y` is one row of NaN, so the snippets see every observation as missing. `particles` has two
## generations, which take turns. Path i starts from parents[ancestors[i]], unless t is 0.
##
## Options: those of propagate.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("smc/propagate")}
<% observes = "observe" in model.snippets %>

<%declare:kernel name="simulate"
    takes="Given given, ulong key, uint t, uint steps, uint n, const real parents[], ulong parents_pitch, const uint ancestors[],
           real particles[], ulong pitch, ulong length, real states[]${', real observations[]' * observes}">
    // A work-item observes the particles that it has moved.
    const uint begin = first_moved(n, chunk, chunks), end = first_moved(n, chunk + 1, chunks);
    for (uint k = 0; k < steps; k++) {
        clr_Step step = step_at(given, key, t + k, 0);
        step.inputs += (ulong)k * ${model.input_size};
        global real *to = particles + (t + k) % 2 * COLUMNS * pitch;
        const Move m = {
            step, n, 0, 0, k ? 0 : ancestors, k ? particles + (t + k - 1) % 2 * COLUMNS * pitch : parents, to,
            k ? pitch : parents_pitch, pitch, 0, 0, 0, given.report,
        };
        move_chunk(m, chunk, chunks);
        FOR_ITEMS(i, begin, end) {
            real x[STATES], previous[STATES];
            for (uint c = 0; c < STATES; c++) states[(i * length + k) * STATES + c] = x[c] = to[c * pitch + i];
% if observes:
            for (uint c = 0; c < STATES; c++) previous[c] = step.t ? m.from[c * m.from_pitch + (m.ancestors ? m.ancestors[i] : i)] : 0;
            global real *y = observations + (i * length + k) * ${model.n_observed};
            for (uint c = 0; c < ${model.n_observed}; c++) y[c] = NAN;
            clr_Fault fault = {0, 0};
            clr_observe_one(step, i, x, previous, y, &fault);
            if (fault.subscript) report_fault(given.report, step.t, fault);
% endif
        }
    }
</%declare:kernel>
