## One step of a model, over all the particles of a filter.
##
## Options: those of propagate.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate")}
${include("models/parents")}

<%declare:kernel name="move"
    takes="Data data, ulong key, uint t, uint n, Parents parents, real particles[], ulong pitch,
           ${'const ulong identities[]' if replay else 'ulong first, real log_weights[]'}">
    const Start from = start_from(parents.record, parents.complete, parents.ancestors, parents.log_weights);
    const Move m = {
        step_at(data, key, t, 0), n, ${"0, identities" if replay else "first, 0"}, from.ancestors, parents.particles.values, particles,
        parents.particles.pitch, pitch, from.log_weights, from.maximum, ${"0" if replay else "log_weights"}, data.report, 0, 0, 0,
    };
    move_chunk(&m, chunk, chunks);
</%declare:kernel>
