## The loop of propagate.cl.mako that takes a block of particles at a time, in vectors.
<%namespace name="steps" file="steps.mako"/>
<%! from clresample.smc._compiler.description import MOVING, RETURNING, STARTING %>
${include("compiler/block")}
<%
    has, substeps = model.snippets, model.description.substeps
    reading = {name for name, snippet in has.items() if snippet.reads_previous and name not in (*STARTING, "log_transition")}
    # The states before the latest substep, and those before the step.
    previous, before = bool(reading & set(MOVING)), bool(reading - set(MOVING))
    if substeps == 1:
        previous, before = False, previous or before
    guided = any(name.endswith("proposal") for name in has)
%>
#define BLOCK ${model.block}

// Where the first lane is among the Move's particles. It may be before the first.
INLINE size_t origin_of(const Move *m, const Particles *b) { return b->first - m->first; }

NOINLINE void gather_columns(const Move *m, const Particles *b, uint first, uint count, Column *to)
{
    const size_t origin = origin_of(m, b), begin = b->begin, end = b->end;
    _Pragma("nounroll") for (uint k = 0; k < count; k++) {
        ${space} const real *column = m->from + (first + k) * m->from_pitch;
        global const uint *ancestors = m->ancestors;
        real *lanes = (real *)to[k];
        size_t i = begin;
        if (!is_gathered(m, first + k)) {
            FOR_VECTORS(v, b->vectors) to[k][v] = 0;
            continue;
        }
        _Pragma("nounroll") for (; i + LANES <= end; i += LANES) {
            if (ancestors) {
                FETCH_AHEAD(ancestors + origin + i);
                FETCH_AHEAD(column + ancestors[origin + i]);
                EACH_LANE lanes[i + lane] = column[ancestors[origin + i + lane]];
            } else {
                FETCH_AHEAD(column + origin + i);
                STORE(private, real, lanes + i, LOAD(${space}, real, column + origin + i));
            }
        }
        ROLLED for (; i < end; i++) lanes[i] = column[ancestors ? ancestors[origin + i] : origin + i];
        pad(b, to[k]);
    }
}

NOINLINE void store_columns(const Particles *b, const Column *from, uint count, global real *to, ulong pitch)
{
    const size_t begin = b->begin, end = b->end;
    _Pragma("nounroll") for (uint k = 0; k < count; k++, to += pitch) {
        const real *lanes = (const real *)from[k];
        size_t i = begin;
        _Pragma("nounroll") for (; i + LANES <= end; i += LANES) {
            FETCH_AHEAD(to + i);
            STORE(global, real, to + i, LOAD(private, real, lanes + i));
        }
        ROLLED for (; i < end; i++) to[i] = lanes[i];
    }
}

INLINE void copy_states(const Particles *b, Column *to)
{
    FOR_VECTORS(k, STATES) FOR_VECTORS(v, b->vectors) to[k][v] = b->x[k][v];
}

// `observing` has the codes that the faults had before `observe` ran, or is null.
NOINLINE void judge_block(const Move *m, const Particles *b, const uint *observing, real *log_weights)
{
    ROLLED for (size_t i = b->begin; i < b->end; i++) {
        const uint code = ((const uint *)b->fault_codes)[i];
        const size_t own = origin_of(m, b) + i;
        if (!code) continue;
        bool has_nan = false;
        ROLLED for (size_t k = 0; k < STATES; k++) has_nan |= ((const real *)b->x[k])[i] != ((const real *)b->x[k])[i];
        ROLLED for (size_t k = 0; observing && observing[i] != code && k < OBSERVED; k++) {
            const real y = m->observations[own * m->length * OBSERVED + k];
            has_nan |= y != y;
        }
        const real value = ((const real *)b->fault_values)[i], carried = m->carried ? m->carried[own] : 0;
        log_weights[i] = judged(m->report, m->step.t, code, value, carried, log_weights[i], has_nan);
    }
}

NOINLINE void finish_paths(const Move *m, const clr_Shared *shared, Particles *b, const Column *before)
{
    const size_t origin = origin_of(m, b);
    ROLLED for (size_t i = b->begin; i < b->end; i++)
        ROLLED for (size_t k = 0; k < STATES; k++) m->states[(origin + i) * m->length * STATES + k] = ((real *)b->x[k])[i];
% if "observe" in has:
    vuint codes[VECTORS];
    FOR_VECTORS(v, b->vectors) codes[v] = b->faulted ? b->fault_codes[v] : (vuint)0;
    global real *drawn = m->observations + (origin + b->begin) * m->length * OBSERVED;
% if has["observe"].vector is None:
    ROLLED for (size_t i = 0; i < b->end - b->begin; i++) ROLLED for (size_t k = 0; k < OBSERVED; k++) drawn[i * m->length * OBSERVED + k] = NAN;
% endif
    clr_Context c = context_of(m->step, ${substeps}, clr_OBSERVING);
    c.step.missing = false;
    run_observe(&c, shared, b, before, drawn, m->length * OBSERVED);
% endif
    FOR_VECTORS(v, b->vectors) b->result[v] = 0;
    if (b->faulted) judge_block(m, b, ${"(const uint *)codes" if "observe" in has else 0}, (real *)b->result);
}

INLINE void move_block(const Move *m, const clr_Shared *shared, Particles *b)
{
    const uint n = b->vectors;
    const size_t origin = origin_of(m, b);
    Column before[${model.n_states if before else 1}], previous[${model.n_states if previous else 1}]${", proposed" if guided else ""};
    gather_columns(m, b, 0, STATES, b->x);
% if guided:
    FOR_VECTORS(v, n) proposed[v] = 0;
% endif
    clr_Context c = context_of(m->step, 0, 0);
% if "perturb" in has:
    run_perturb(&c, shared, b, before);
% endif
<%def name="run(name, earlier)">run_${name}(&c, shared, b, ${earlier});\
${" FOR_VECTORS(v, n) proposed[v] += b->result[v];" if name in RETURNING else ""}</%def>\
<%def name="start()">\
    c.phase = clr_STARTING;
    if (starts(m)) {<%steps:start args="name">${run(name, "before")}</%steps:start>    }
</%def>\
% if not model.description.observe_initial:
${start()}
% endif
% for columns in model.accumulators:
    if (moves(m)) for (uint k = ${columns.start}; k < ${columns.stop}; k++) FOR_VECTORS(v, n) b->x[k][v] = 0;
% endfor
% if before:
    copy_states(b, before);
% endif
% if model.description.observe_initial:
${start()}
% endif
    _Pragma("nounroll") for (; c.substep < (moves(m) ? ${substeps} : 0); c.substep++) {
        c.phase = c.substep;
% if previous:
        copy_states(b, previous);
% endif
<%steps:move args="name">${run(name, "previous" if previous else "before")}</%steps:move>
    }
    c.substep = 0;
    if (m->reference && b->first == 0) ROLLED for (uint k = 0; k < STATES; k++) *(real *)b->x[k] = m->reference[k];
    store_columns(b, b->x, STATES, m->to + origin, m->pitch);
    if (SIMULATES) {
        finish_paths(m, shared, b, before);
        return;
    }
% if "statistics" in has:
    gather_columns(m, b, STATES, COLUMNS - STATES, b->s);
    run_statistics(&c, shared, b, before);
    store_columns(b, b->s, COLUMNS - STATES, m->to + STATES * m->pitch + origin, m->pitch);
% endif
    if (is_observed(m)) run_log_likelihood(&c, shared, b, before);
    else FOR_VECTORS(v, n) b->result[v] = 0;
% if guided:
    FOR_VECTORS(v, n) b->result[v] = proposed[v] + b->result[v];
% endif
    real *log_weights = (real *)b->result;
    if (m->carried) {
        size_t i = b->begin;
% for step, type, load, store in ("LANES", "vreal", "LOAD(global, real, m->carried + origin + i)", "STORE"), ("1", "real", "m->carried[origin + i]", ""):
        ROLLED for (; i + ${step} <= b->end; i += ${step}) {
            const ${type} carried = ${load} - m->maximum;
% if store:
            STORE(private, real, log_weights + i, carried == (real)-INFINITY ? carried : carried + LOAD(private, real, log_weights + i));
% else:
            log_weights[i] = carried == -INFINITY ? carried : carried + log_weights[i];
% endif
        }
% endfor
    }
    if (b->faulted) judge_block(m, b, 0, log_weights);
    store_columns(b, &b->result, 1, m->log_weights + origin, 0);
}

// Blocks start at multiples of 4 in the whole population, since four particles share their Philox blocks.
NOINLINE void move_chunk(const Move *m, uint chunk, uint chunks, EarlyDraws unused)
{
    const ulong begin = m->first + first_moved(m->n, chunk, chunks), end = m->first + first_moved(m->n, chunk + 1, chunks);
    clr_Shared shared;
    Particles b;
    share(m, &shared);
    for (b.first = begin / 4 * 4; b.first < end && begin < end; b.first += BLOCK) {
        b.begin = MAX(b.first, begin) - b.first, b.end = MIN(b.first + BLOCK, end) - b.first;
        b.vectors = (b.end + LANES - 1) / LANES, b.faulted = false;
        move_block(m, &shared, &b);
    }
}
