## The fused kernel, which runs whole filters in one launch. A work-group takes one filter through some steps,
## or several work-groups share a filter.
##
## Each step calls the functions that the kernels of move.cl.mako, summary.cl.mako, the quantiles and
## the scheme call. So it gives the particles that they give.
##
## It has the options of propagate.cl.mako and random/draws.cl.mako, with kind = "linear".
## clresample/smc/_filtering/series.py describes the others.
<%page args="model: CompiledModel, space: str, generator: str, scheme: str, resident: int, moments: bool, quantiles: bool, conditional: bool, wide: bool"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="points" file="scheme.mako"/>
<%namespace name="phases" file="/runtime/phases.mako"/>
${include("compiler/propagate")}
${include("models/parents")}
${include("filtering/weigh")}
${include("primitives/quantile") if quantiles else ""}
${phases.define()}

${declare.scratch(f"real spare[{0 if resident else model.columns} * (n + 32)], Moments moments[{model.columns} * columns]")}

## The steps to take. `key` and `member` are as in key_of. A filter stops once its status reaches `stop_status`.
${declare.struct("Span", "ulong key, ulong member, uint t, uint steps, uint stop_status")}
## When and how to resample. Each resampling takes so many Philox `blocks`.
${declare.struct("Resampling", "ulong least_ess, ulong blocks")}
## Room for `kept` generations of each filter: 1, or one for each step.
${declare.struct("Generations", """
    uint n, ulong pitch, ulong kept, real particles[kept * pitch * COLUMNS], real log_weights[kept * n], uint ancestors[kept * n]""")}
## A record for each step. The first `summarised` columns get moments, which are merged from `parts`. That is a
## multiple of the chunks, and the Grid's `columns` too. Unless `brief` is null, it gets a short copy of each record.
${declare.record("Brief", "ulong total, uint maximum, uint flags")}
${declare.struct("Records", """
    ulong size, ulong steps, uchar bytes[steps * size], uint summarised, uint parts, const ulong fractions[], uint n_quantiles,
    Brief brief[]""")}

// Copies particles between global memory and the local memory in which they stay during the loop.
#define COPY_COLUMNS(to, from) for (uint c = 0; c < COLUMNS; c++) FOR_ITEMS(i, 0, n) (to)[c * pitch + i] = (from)[c * pitch + i]

## `weights` are the linear weights, which this kernel writes. The filters of a batch draw as `BatchEngine` says.
<%points:included scheme="${scheme}" args="carry, emit">
## This replaces the scheme's cap on registers. A light model then spills only pointers, which a step reads once. A heavier
## one gets what lets four work-groups of 128 share a multiprocessor, unless its states need more. A wide work-group has
## all 65,536 registers, but if it is not given its share as a cap, ptxas may take just 32 and spill far more.
% if wide:
${declare.most_registers(2**16 // group_size if group_size > 256 else 0, in_float64=True)}
% elif model.columns <= 4 and model.cost <= 16:
${declare.most_registers(96 if group_size > 64 else 144)}
% else:
${declare.most_registers(128 if model.columns <= 32 else 0)}
% endif
<% maximum = "join_maxima(weights)" if phases.shared() else "maximum" %>
<%declare:kernel name="filter" per="${'chunk' if phases.shared() else 'row'}" calls="${[*carry, emit]}" scratch="powers, spare, moments"
    takes="Data data, Span span, Parents parents, Generations out, Records records, Row weights, Draws draws,
           Resampling resampling, EarlyDraws early, Sharing sharing"
    local="Moments moment_slots[${'GROUP_SIZE' if moments else '1'}], uint128 bins[${'BINS' if quantiles else '1'}],
           real resident[${str(2 * model.columns * resident or 1)}]">
${phases.begin()}\
    const uint n = out.n, size = n - ${int(conditional)};  // the scheme draws `size` ancestors
    const ulong pitch = out.pitch, key = key_of(span.key, span.member, row);
    Row by_part = weights;
% if phases.shared():
    const uint parts_each = (by_part.chunks = records.parts) / chunks;
% endif
    const Parents first = parents_of(parents, row, n, COLUMNS);
    global const Sums *last = first.record;
    global const uint *last_ancestors = first.ancestors;
    global const real *last_weights = first.log_weights;
% if resident:
    local const real *last_particles = resident + COLUMNS * pitch;
    if (first.particles.values) COPY_COLUMNS(resident + COLUMNS * pitch, first.particles.values);
    BARRIER();
% else:
    global const real *last_particles = first.particles.values;
% endif
    // This loop has no `continue`: Intel's compiler crashes on pointers that go round it unchanged.
    uint k = 0;
    for (; k < span.steps && !(last && last->status >= span.stop_status); k++) {
        global Sums *record = (global Sums *)(records.bytes + k * records.size);
        const uint slab = out.kept > 1 ? k : 0;  // the host keeps at most 2^25 bytes of several generations
        global real *log_weights = out.log_weights + slab * n;
        global uint *ancestors = out.ancestors + slab * n + (n - size);
% if resident:
        local real *particles = resident + k % 2 * COLUMNS * pitch;
% else:
        // The last step has to write to `out`.
        global real *particles = out.kept > 1 || (span.steps - k) % 2 ? out.particles + slab * COLUMNS * pitch : spare;
% endif

        // Move and weigh the particles.
        const Inheritance inherited = inheritance_of(last, true, last_ancestors, last_weights);
        const Move m = {
            .step = step_data(data, key, span.t + k, k, k || first.particles.values),
            .n = n, .first = 0, .ancestors = inherited.ancestors, .report = data.report,
            .from = last_particles, .from_pitch = pitch, .to = particles, .pitch = pitch,
            .carried = inherited.log_weights, .maximum = inherited.maximum, .log_weights = log_weights,
        };
        <%phases:parallel>
        move_chunk(&m, chunk, chunks, early);
% if phases.shared():
        const uint begin = first_moved(n, chunk, chunks);
        Row moved = weights;
        moved.n = first_moved(n, chunk + 1, chunks) - begin, moved.chunk = 0, moved.chunks = 1;
        weights.maxima[chunk] = largest_log_weight(moved, (global const bits *)log_weights + begin);
% endif
        </%phases:parallel>
        ${phases.end()}
% if resident:
        if (out.kept > 1 || k + 1 == span.steps) COPY_COLUMNS(out.particles + slab * COLUMNS * pitch, particles);
% endif
% if not phases.shared():
        const bits maximum = largest_log_weight(weights, (global const bits *)log_weights);
% endif

        // Sum the weights, and write the step's record.
        <%phases:parallel>
        const bool summarised = ${"records.summarised" if moments else "false"};
        weigh_chunk(weights, (global const bits *)log_weights, ${maximum}, summarised || !always_resamples(weights, resampling.least_ess), powers);
% if moments:
% if phases.shared():
        for (by_part.chunk = chunk * parts_each; by_part.chunk < (chunk + 1) * parts_each; by_part.chunk++)
% endif
        chunk_moments(by_part, particles, pitch, records.summarised, moment_slots, moments);
% endif
        </%phases:parallel>
        <%phases:serial>
        write_sums(weights, powers, ${maximum}, resampling.least_ess, record);
% if moments:
        write_moments(by_part, moments, records.summarised, moment_slots, (global real *)(record + 1));
% endif
% if quantiles:
        for (uint j = 0; j < records.n_quantiles * STATES; j++) {
            const Weighted column = {(${space} const bits *)particles + j % STATES * pitch, weights.values, n, LINEAR_ONE};
            const bits value = whole_quantile(weights.group, column, records.fractions[j / STATES], bins);
            if (LOCAL_ID == 0) ((global bits *)(record + 1))[2 * COLUMNS + j] = value;
        }
% endif
        if (LOCAL_ID == 0) weights.maxima[chunks] = LINEAR_ONE;
        GLOBAL_BARRIER();
% if carry and scheme != "multinomial":
        if (record->stages) { ${points.call(*carry)} GLOBAL_BARRIER(); }
% endif
        </%phases:serial>

        // Resample.
        if (record->stages) {
% if scheme == "multinomial":
            <%phases:parallel>sum_chunk_spacings(weights, draws, size, spacings, memory.points);</%phases:parallel>
            <%phases:serial>${points.call(*carry)} GLOBAL_BARRIER();</%phases:serial>
% endif
            <%phases:parallel>
% if conditional:
            if (leads(weights)) ancestors[-1] = 0;
% endif
            ${points.call(emit)}
            </%phases:parallel>
            ${phases.end()}
        }
        last = record, last_particles = particles, last_weights = log_weights, last_ancestors = out.ancestors + slab * n;
% if generator == "philox":
        draws.high += (ulong)(span.member > 0) << 32;
% endif
        draws.first += span.member ? 0 : resampling.blocks;
    }
    FOR_ITEMS(later, k, span.steps) {  // a filter that has failed stays so
        global Sums *record = (global Sums *)(records.bytes + later * records.size);
        record->total = record->squares = 0;
        record->maximum = 0, record->stages = 0, record->status = last->status;
    }
% if real == "float" and not moments:
    GLOBAL_BARRIER();
    if (records.brief) FOR_ITEMS(step, 0, span.steps) {
        global const Sums *record = (global const Sums *)(records.bytes + step * records.size);
        global Brief *brief = records.brief + row * span.steps + step;
        brief->total = record->total.x, brief->maximum = record->maximum, brief->flags = record->stages | record->status << 16;
    }
% endif
</%declare:kernel>
</%points:included>
