## One step of a model, over all the particles of a filter, or of each in a batch.
##
## It has the options of propagate.cl.mako. A replay moves particles with given numbers, and weighs none.
<%page args="model: CompiledModel, purpose: Purpose, blocks: tuple = ()"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
<%! from clresample.smc._compiler.step import Purpose %>
${include("compiler/propagate")}
${include("models/parents")}

% if purpose is Purpose.REPLAY:
${declare.struct("Offspring", "uint n, ulong pitch, real particles[pitch * COLUMNS], const ulong numbers[]")}
% else:
${declare.struct("Offspring", "uint n, ulong pitch, real particles[pitch * COLUMNS], ulong first, real log_weights[n * BLOCKS]")}
% endif

## A heavy model waits on its own arithmetic, so more resident work-items gain more than its spills cost.
${declare.most_registers((64 if real == "float" else 96) if model.cost > 16 and model.columns <= 32 else 0, in_float64=True)}
<%declare:kernel name="move" takes="Data data, ulong key, ulong member, uint t, Parents parents, Offspring offspring, EarlyDraws early">
    const Parents last = parents_of(parents, row, offspring.n * BLOCKS, COLUMNS);
% if blocks:
    // Every block is resampled at every step, and has a record of its own.
    const Inheritance inherited = {last.ancestors, 0, 0};
    bool follows_failure = false;
    for (uint block = 0; last.ancestors && block < BLOCKS; block++) follows_failure |= last.record[block].status != 0;
% else:
    const bool follows_failure = last.record && last.record->status;
    const Inheritance inherited = inheritance_of(last.record, last.complete, last.ancestors, last.log_weights);
% endif
    const Move m = {
        .step = step_data(data, key_of(key, member, row), t, 0, last.particles.values != 0),
        .n = offspring.n, .ancestors = inherited.ancestors, .report = data.report, .follows_failure = follows_failure,
        .from = last.particles.values, .from_pitch = last.particles.pitch, .to = offspring.particles, .pitch = offspring.pitch,
% if purpose is Purpose.REPLAY:
        .numbers = offspring.numbers,
% else:
        .first = offspring.first, .carried = inherited.log_weights, .maximum = inherited.maximum, .log_weights = offspring.log_weights,
% endif
    };
    move_chunk(&m, chunk, chunks, early);
    if (follows_failure) seal_report(data.report);  // an earlier atomic would keep AMD's compiler from scalar loads
</%declare:kernel>
