## Whole filters in one launch: a work-group takes one filter through some steps, or several share it.
##
## Each step calls the functions that the kernels of move.cl.mako, summary.cl.mako, the quantiles and
## the scheme call. So it gives the particles that they give.
##
## Options: those of propagate.cl.mako, kind = "linear", generator, scheme (its template), resident (how
## many particles to hold in local memory, or 0), summaries (whether records can have moments and quantiles),
## conditional (whether there can be references).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="points" file="scheme.mako"/>
<%namespace name="phases" file="/runtime/phases.mako"/>
${include("compiler/propagate", stops=True)}
${include("models/parents")}
${include("filtering/weigh")}
${include("primitives/quantile") if summaries == "quantiles" else ""}
${phases.define()}

${declare.scratch(f"real spare[{0 if resident else model.columns} * (n + 32)], Moments moments[{model.columns} * columns]")}

<%def name="write_record(maximum, carry)">
        write_sums(weights, powers, ${maximum}, least_ess, record);
% if summaries:
        write_moments(by_part, moments, summarised, moment_slots, record);
% endif
% if summaries == "quantiles":
        for (uint j = 0; j < n_quantiles * STATES; j++) {
            const Weighted column = {(${space} const bits *)own + j % STATES * pitch, weights.values, n, LINEAR_ONE};
            const bits found = whole_quantile(weights.group, column, fractions[j / STATES], bins);
            if (LOCAL_ID == 0) ((global bits *)(record + 1))[2 * COLUMNS + j] = found;
        }
% endif
        if (LOCAL_ID == 0) weights.maxima[chunks] = LINEAR_ONE;
        GLOBAL_BARRIER();
% if carry:
        if (record->stages) { ${carry} }
% endif
</%def>

<%points:included args="kernels, takes, scratch, locals">
<%
    if summaries:
        locals += ", Moments moment_slots[GROUP_SIZE]"
    if summaries == "quantiles":
        locals += ", uint128 bins[BINS]"
    if resident:
        locals += f", real resident[2 * COLUMNS * {resident}]"
    maximum = "join_maxima(weights)" if phases.shared() else "maximum"
    carry = "".join(f"{points.call(kernel)} GLOBAL_BARRIER();" for kernel in kernels[:-1])
%>
## What a light model then spills is its pointers, which a step reads once. A heavy one would spill in its loops.
${declare.most_registers((80 if group_size > 64 else 144) if model.columns <= 4 and model.cost <= 16 else 0)}

// Copies particles between global memory and their place for the loop.
#define COPY_COLUMNS(to, from) for (uint c = 0; c < COLUMNS; c++) FOR_ITEMS(i, 0, n) (to)[c * pitch + i] = (from)[c * pitch + i]

## `weights` are the linear weights, which this kernel writes. Row r of `parents` is that of filter r.
## The arrays of particles, log-weights and ancestors have `kept` generations for each filter: 1, or
## one for each step. With `references`, particle 0 of each filter is held on a path, and the scheme draws the
## others. The filters of a batch draw as `BatchEngine` says. Moments are merged from `parts`, a multiple of the
## chunks, and the Grid's `columns` is that number too.
<%declare:kernel name="filter" per="${'chunk' if phases.shared() else 'row'}" local="${locals}" scratch="powers, spare, moments${scratch}"
    takes="Data data, ulong key, ulong member, uint t, uint steps, Row weights, Draws draws, ulong blocks,
           ulong least_ess, Parents parents, uint n, ulong pitch, ulong kept, real particles[kept * pitch * COLUMNS],
           real log_weights[kept * n], uint all_ancestors[kept * n], ulong record_size,
           uchar records[steps * record_size], uint summarised, const ulong fractions[], uint n_quantiles,
           const real references[], EarlyDraws early, Sharing sharing, uint parts${takes}">
${phases.begin()}\
    Row by_part = weights;
% if phases.shared():
    const uint each = (by_part.chunks = parts) / chunks;
% endif
% if not conditional:
    references = 0;
% endif
    key = key_of(key, member, row);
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
    // A search goes on after its weights have vanished.
    // This loop has no `continue`: Intel's compiler crashes on pointers that go round it unchanged.
    uint k = 0;
    for (; k < steps && !(last && last->status > ${int(bool(model.description.varying))}); k++) {
        global Sums *record = (global Sums *)(records + k * record_size);
        const ulong slab = kept > 1 ? k : 0;
        global real *own_weights = log_weights + slab * n;
        const uint size = n - (references != 0);
        global uint *ancestors = all_ancestors + slab * n + (n - size);
% if resident:
        local real *own = resident + k % 2 * COLUMNS * pitch;
% else:
        // The last step has to write to `particles`.
        global real *own = kept > 1 || (steps - k) % 2 ? particles + slab * COLUMNS * pitch : spare;
% endif
        const Start from = start_from(last, true, last_ancestors, last_weights);
        const Move m = {
            step_at(data, key, t + k, k), n, 0, 0, from.ancestors, last_particles, own, pitch, pitch,
            from.log_weights, from.maximum, own_weights, data.report, 0, 0, 0, k || first.particles.values,
            references ? references + (row * steps + k) * STATES : 0,
        };
        <%phases:phase>
        move_chunk(&m, chunk, chunks, early);
% if phases.shared():
        const uint begin = first_moved(n, chunk, chunks);
        Row moved = weights;
        moved.n = first_moved(n, chunk + 1, chunks) - begin, moved.chunk = 0, moved.chunks = 1;
        weights.maxima[chunk] = largest_log_weight(moved, (global const bits *)own_weights + begin);
% endif
        </%phases:phase>
% if resident:
        if (kept > 1 || k + 1 == steps) COPY_COLUMNS(particles + slab * COLUMNS * pitch, own);
% endif
% if not phases.shared():
        const bits maximum = largest_log_weight(weights, (global const bits *)own_weights);
% endif
        <%phases:phase serial="${capture(write_record, maximum, carry * (scheme != 'multinomial'))}">
        weigh_chunk(weights, (global const bits *)own_weights, ${maximum}, ${"summarised || " if summaries else ""}!always_resamples(weights, least_ess), powers);
% if summaries:
% if phases.shared():
        for (by_part.chunk = chunk * each; by_part.chunk < (chunk + 1) * each; by_part.chunk++)
% endif
        chunk_moments(by_part, own, pitch, summarised, moment_slots, moments);
% endif
        </%phases:phase>
        if (record->stages) {
% if scheme == "multinomial":
            <%phases:phase serial="${carry}">
            sum_chunk_spacings(weights, draws, size, spacings, memory.points);
            </%phases:phase>
% endif
            <%phases:phase>
            if (references && leads(weights)) ancestors[-1] = 0;
            ${points.call(kernels[-1])}
            </%phases:phase>
        }
        last = record, last_particles = own, last_weights = own_weights, last_ancestors = all_ancestors + slab * n;
% if generator == "philox":
        draws.high += (ulong)(member > 0) << 32;
% endif
        draws.first += member ? 0 : blocks;
    }
    FOR_ITEMS(later, k, steps) {  // a filter that has failed stays so
        global Sums *record = (global Sums *)(records + later * record_size);
        record->total = record->squares = 0;
        record->maximum = 0, record->stages = 0, record->status = last->status;
    }
</%declare:kernel>
</%points:included>
