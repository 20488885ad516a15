## One step of a model, over all the particles of a filter, or of each in a batch.
##
## Options: those of propagate.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate")}
${include("models/parents")}

<%declare:kernel name="move"
    takes="Data data, ulong key, ulong member, uint t, uint n, Parents parents, ulong pitch, real particles[pitch * COLUMNS],
           ${'const ulong identities[]' if replay else 'ulong first, real log_weights[n]'}, EarlyDraws early">
    const Parents own = parents_of(parents, row, n, COLUMNS);
    const Start from = start_from(own.record, own.complete, own.ancestors, own.log_weights);
    const Move m = {
        step_at(data, key_of(key, member, row), t, 0), n, ${"0, identities" if replay else "first, 0"}, from.ancestors,
        own.particles.values, particles, own.particles.pitch, pitch, from.log_weights, from.maximum,
        ${"0" if replay else "log_weights"}, data.report, 0, 0, 0, own.particles.values != 0, 0,
    };
    move_chunk(&m, chunk, chunks, early);
</%declare:kernel>
