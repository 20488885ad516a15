## Whole filters in one launch: a work-group takes one filter through some steps.
##
## Each step calls the functions that the kernels of move.cl.mako, summary.cl.mako, the quantiles and
## the scheme call, with the whole row as one chunk. So it gives the particles that they give.
##
## Options: those of propagate.cl.mako, kind = "linear", generator, scheme (its template), resident (how
## many particles to hold in local memory, or 0), summaries (whether records have moments and quantiles).
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate")}
${include("models/parents")}
${include("filtering/weigh")}
${include("primitives/quantile") if summaries == "quantiles" else ""}
<%
    text = include(f"resampling/{scheme}")
    # The scheme's last two kernels are called from here, and none is launched.
    called = [declarations.kernels[name] for name in ("carry", "emit")]
    declarations.kernels.clear()
    passed = {"size": "n", "ancestors": "ancestors + slab * n", "weights": "weights", "draws": "draws"}
    takes = {f", {each.type} {each.name}": 0 for kernel in called for each in kernel.takes if each.name not in passed}
    local = [f"{each.type} {each.name}[{each.length}]" for each in called[-1].local]
    local += ["Moments moment_slots[GROUP_SIZE]"] * bool(summaries)
    local += ["uint128 bins[BINS]"] * (summaries == "quantiles") + [f"real resident[2 * COLUMNS * {resident}]"] * bool(resident)
%>
${text}

${declare.scratch(f"real spare[{0 if resident else model.columns} * (n + 32)], Moments moments[{model.columns}]")}

## How far apart the arrays of neighbouring filters are.
${declare.struct("Strides", "ulong generations, ulong record_bytes")}

// Copies particles between global memory and their place for the loop.
#define COPY_COLUMNS(to, from) for (uint c = 0; c < COLUMNS; c++) FOR_ITEMS(i, 0, n) (to)[c * pitch + i] = (from)[c * pitch + i]

## `weights` are the linear weights, which this kernel writes. Row r of `parents` is that of filter r.
## The arrays of particles, log-weights and ancestors have `kept` generations for each filter: 1, or
## one for each step. With `keys`, each filter has its own for the model and for the scheme.
<%declare:kernel name="filter" per="row" local="${', '.join(local)}"
    scratch="powers, spare, moments, ${', '.join(each.name for each in called[-1].scratch)}"
    takes="Data data, ulong key, const ulong keys[], uint t, uint steps, Row weights, Draws draws, ulong blocks,
           ulong least_ess, Parents parents, Strides strides, uint n, ulong pitch, ulong kept,
           real particles[kept * pitch * COLUMNS], real log_weights[kept * n], uint ancestors[kept * n],
           ulong record_size, uchar records[steps * record_size]${''.join(takes)}
           ${', const ulong fractions[], uint n_quantiles' * (summaries == 'quantiles')}">
% if generator == "philox":
    if (keys) key = keys[2 * row], draws.key = keys[2 * row + 1], draws.first = 0;
% endif
    global const Sums *last = t ? (global const Sums *)((global const uchar *)parents.record + row * strides.record_bytes) : 0;
    global const uint *last_ancestors = t ? parents.ancestors + row * strides.generations * n : 0;
    global const real *last_weights = parents.log_weights + row * strides.generations * n;
% if resident:
    local const real *last_particles = resident + COLUMNS * pitch;
    if (t) COPY_COLUMNS(resident + COLUMNS * pitch, parents.particles.values + row * strides.generations * COLUMNS * pitch);
    BARRIER();
% else:
    global const real *last_particles = parents.particles.values + row * strides.generations * COLUMNS * pitch;
% endif
    // This loop has no `continue`: Intel's compiler crashes on pointers that go round it unchanged.
    uint k = 0;
    for (; k < steps && !(last && last->status); k++, draws.first += blocks) {
        global Sums *record = (global Sums *)(records + k * record_size);
        const ulong slab = kept > 1 ? k : 0;
        global real *own_weights = log_weights + slab * n;
% if resident:
        local real *own = resident + k % 2 * COLUMNS * pitch;
% else:
        // The last step has to write to `particles`.
        global real *own = kept > 1 || (steps - k) % 2 ? particles + slab * COLUMNS * pitch : spare;
% endif
        const Start from = start_from(last, true, last_ancestors, last_weights);
        const Move m = {
            step_at(data, key, t + k, k), n, 0, 0, from.ancestors, last_particles, own, pitch, pitch,
            from.log_weights, from.maximum, own_weights, data.report, 0, 0, 0,
        };
        move_chunk(&m, 0, 1);
        GLOBAL_BARRIER();
% if resident:
        if (kept > 1 || k + 1 == steps) COPY_COLUMNS(particles + slab * COLUMNS * pitch, own);
% endif
        const bits maximum = largest_log_weight(weights, own_weights);
        weigh_chunk(weights, own_weights, maximum, powers);
        GLOBAL_BARRIER();
        write_sums(weights, powers, maximum, least_ess, record);
% if summaries:
        chunk_moments(weights, own, pitch, COLUMNS, moment_slots, moments);
        GLOBAL_BARRIER();
        write_moments(weights, moments, COLUMNS, moment_slots, record);
% endif
% if summaries == "quantiles":
        for (uint j = 0; j < n_quantiles * STATES; j++) {
            const Weighted column = {(${space} const bits *)own + j % STATES * pitch, weights.values, n, LINEAR_ONE};
            const bits found = whole_quantile(weights.group, column, fractions[j / STATES], bins);
            if (LOCAL_ID == 0) ((global bits *)(record + 1))[2 * COLUMNS + j] = found;
        }
% endif
        if (LOCAL_ID == 0) weights.maxima[1] = LINEAR_ONE;
        GLOBAL_BARRIER();
        if (record->stages) {
% if scheme == "multinomial":
            sum_chunk_spacings(weights, draws, n, spacings, memory.points);
            GLOBAL_BARRIER();
% endif
% for kernel in called:
            run_${kernel.name}(row, 0, 1, ${", ".join(passed.get(each.name, each.name) for each in kernel.takes + kernel.scratch + kernel.local)});
            GLOBAL_BARRIER();
% endfor
        }
        last = record, last_particles = own, last_weights = own_weights, last_ancestors = ancestors + slab * n;
    }
    FOR_ITEMS(later, k, steps) {  // a filter that has failed stays so
        global Sums *record = (global Sums *)(records + later * record_size);
        record->total = record->squares = 0;
        record->maximum = 0, record->stages = 0, record->status = last->status;
    }
</%declare:kernel>
