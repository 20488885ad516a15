## Defines propagate.cl.mako's move_chunk for a CPU that takes a strip of particles at a time, in SIMD vectors.
<%page args="model: CompiledModel, purpose: Purpose, blocks: tuple"/>
<%! from clresample.smc._compiler.step import Purpose %>
${include("compiler/strip")}
<% filters, observes = purpose is Purpose.FILTER, "observe" in model.steps[purpose].calls %>
#define STRIP ${model.strip}

## The caches do not hold a later strip of so many columns until its turn. So the same strip of a later column is fetched.
<% is_wide = model.columns >= 128 %>\
% if is_wide:
#define AHEAD 8  // columns
#define FETCH_STRIP(p) UNROLLED for (size_t line = 0; line <= STRIP * sizeof(*(p)) + 64; line += 64) FETCH((size_t)(p) + line - 64)
#define FETCH_LATER(p)
% else:
#define FETCH_LATER(p) FETCH_AHEAD(p)
% endif

// Returns the index of a strip's first lane among the Move's particles. It wraps below 0 if that lane is padding.
INLINE size_t origin_of(const Move *m, const Strip *b) { return b->first - m->first; }

// Reads `count` columns of the strip's parents, from column `first` on. With no parents they are zeros.
NOINLINE void gather_columns(const Move *m, const Strip *b, uint first, uint count, Column *to)
{
    const size_t origin = origin_of(m, b), begin = b->begin, end = b->end;
    _Pragma("nounroll") for (uint k = 0; k < count; k++) {
        ${space} const real *column = m->from + (first + k) * m->from_pitch;
        global const uint *ancestors = m->ancestors;
% if blocks:
        if (ancestors) ancestors += block_of_column[first + k] * m->n;
% endif
        real *lanes = (real *)to[k];
        size_t i = begin;
        if (!m->step.has_parents) {
            FOR_VECTORS(v, b->vectors) to[k][v] = 0;
            continue;
        }
% if is_wide:
        FETCH_STRIP(column + AHEAD * m->from_pitch + origin);  // sorted ancestors are near their offspring
% if blocks:
        if (ancestors && k + AHEAD < count) FETCH_STRIP(m->ancestors + block_of_column[first + k + AHEAD] * m->n + origin);
% endif
% endif
        _Pragma("nounroll") for (; i + LANES <= end; i += LANES) {
            if (ancestors) {
                FETCH_LATER(ancestors + origin + i);
                FETCH_LATER(column + ancestors[origin + i]);
                EACH_LANE lanes[i + lane] = column[ancestors[origin + i + lane]];
            } else {
                FETCH_LATER(column + origin + i);
                STORE(private, real, lanes + i, LOAD(${space}, real, column + origin + i));
            }
        }
        ROLLED for (; i < end; i++) lanes[i] = column[ancestors ? ancestors[origin + i] : origin + i];
        pad(b, to[k]);
    }
}

NOINLINE void store_columns(const Strip *b, const Column *from, uint count, global real *to, ulong pitch)
{
    const size_t begin = b->begin, end = b->end;
    _Pragma("nounroll") for (uint k = 0; k < count; k++, to += pitch) {
        const real *lanes = (const real *)from[k];
        size_t i = begin;
% if is_wide:
        FETCH_STRIP(to + AHEAD * pitch);
% endif
        _Pragma("nounroll") for (; i + LANES <= end; i += LANES) {
            FETCH_LATER(to + i);
            STORE(global, real, to + i, LOAD(private, real, lanes + i));
        }
        ROLLED for (; i < end; i++) to[i] = lanes[i];
    }
}

INLINE bool is_nan(real x) { return x != x; }

// Reports the faults of a strip's particles, and spoils the log-weights of those whose step has to fail.
NOINLINE void classify_faults(const Move *m, Strip *b, real *log_weights)
{
    if (m->follows_failure) seal_report(m->report);
    ROLLED for (size_t i = b->begin; i < b->end; i++) {
        const uint code = ((const uint *)b->fault_codes)[i];
        if (!code) continue;
        bool has_nan = false;
        ROLLED for (size_t k = 0; k < STATES; k++) has_nan |= is_nan(((const real *)b->x[k])[i]);
% if observes:
        ROLLED for (size_t k = 0; ((const uint *)b->codes_before_observing)[i] != code && k < OBSERVED; k++)
            has_nan |= is_nan(b->observations[(i - b->begin) * b->observations_pitch + k]);
% endif
        const real carried = ${"m->carried ? m->carried[origin_of(m, b) + i] : 0" if filters else 0};
        const real classified = classify_fault(m->report, m->step.t, code, ((const real *)b->fault_values)[i], carried, log_weights[i], has_nan);
% if blocks:
        if (is_nan(classified) && !is_nan(log_weights[i])) ((real *)b->s[0])[i] = NAN;  // so that some block fails
% endif
        log_weights[i] = classified;
    }
}

// Gathers, steps and stores one strip.
INLINE void move_strip(const Move *m, const clr_Hoisted *hoisted, Strip *b)
{
    const size_t origin = origin_of(m, b);
    const uint statistics = ${"COLUMNS - STATES" if filters else 0};
    gather_columns(m, b, 0, STATES, b->x);
    if (statistics) gather_columns(m, b, STATES, statistics, b->s);
% if observes:
    b->observations_pitch = m->length * OBSERVED, b->observations = m->observations + (origin + b->begin) * b->observations_pitch;
% endif
    clr_Context c = clr_context_of(m->step);

    strip_step(&c, hoisted, b);

    store_columns(b, b->x, STATES, m->to + origin, m->pitch);
    if (statistics) store_columns(b, b->s, statistics, m->to + STATES * m->pitch + origin, m->pitch);
    real *log_weights = (real *)b->result;
% if filters:
    if (m->carried) {
        size_t i = b->begin;
        ROLLED for (; i + LANES <= b->end; i += LANES) {
            const vreal carried = LOAD(global, real, m->carried + origin + i) - m->maximum;
            STORE(private, real, log_weights + i, carried == (real)-INFINITY ? carried : carried + LOAD(private, real, log_weights + i));
        }
        ROLLED for (; i < b->end; i++) {
            const real carried = m->carried[origin + i] - m->maximum;
            log_weights[i] = carried == -INFINITY ? carried : carried + log_weights[i];
        }
    }
% endif
    if (b->faulted) classify_faults(m, b, log_weights);
% if blocks:
    ROLLED for (uint block = 0; block < BLOCKS; block++) {
        FOR_VECTORS(v, b->vectors) b->result[v] = 0;
        ROLLED FOR_UNITS(k, block) FOR_VECTORS(v, b->vectors) b->result[v] += b->s[units_by_block[k]][v];
        store_columns(b, &b->result, 1, m->log_weights + block * m->n + origin, m->n);
    }
% elif filters:
    store_columns(b, &b->result, 1, m->log_weights + origin, 0);
% else:
    ROLLED for (size_t i = b->begin; i < b->end; i++)
        ROLLED for (size_t k = 0; k < STATES; k++) m->states[(origin + i) * m->length * STATES + k] = ((real *)b->x[k])[i];
% endif
}

// Strips start at multiples of 4 in the whole population, since four particles share their Philox blocks.
NOINLINE void move_chunk(const Move *m, uint chunk, uint chunks, EarlyDraws unused)
{
    const ulong begin = m->first + first_moved(m->n, chunk, chunks), end = m->first + first_moved(m->n, chunk + 1, chunks);
    clr_Hoisted hoisted;
    Strip b;
    clr_step_prologue(m->step, &hoisted);
    for (b.first = begin / 4 * 4; b.first < end && begin < end; b.first += STRIP) {
        b.begin = MAX(b.first, begin) - b.first, b.end = MIN(b.first + STRIP, end) - b.first;
        b.vectors = (b.end + LANES - 1) / LANES, b.faulted = false;
        move_strip(m, &hoisted, &b);
    }
}
