## The loop of propagate.cl.mako that takes one particle at a time.
##
## Options: early (the draws that are made for several particles at once), together (for how many).
<%namespace name="steps" file="steps.mako"/>
<% has = model.snippets %>
#define FOR_COLUMNS(k, n) ${'_Pragma("unroll") ' if model.columns <= 64 and target.optimised else ""}for (uint k = 0; k < (n); k++)

% if early:
#define TOGETHER ${together}

// Four particles share a Philox block, and two a pair of normals. So one work-item makes the draws of all
// four, where the transition is known to ask for them, and passes them on in local memory.
INLINE void draw_early(const Move *m, ulong first, uint count, local real *drawn)
{
    const uint fours = (count + 3) / 4;
    ROLLED FOR_ITEMS(task, 0, fours * ${model.description.substeps}) {
        const uint substep = ${"task / fours" if model.description.substeps > 1 else 0}, four = task - substep * fours;
        clr_Context c = context_of(m->step, substep, substep);
        UNROLLED for (uint k = 0; k < 4; k++) {
            c.number = (first / 4 + four) << 2 | k;
% for law, site, count in early:
            drawn[(substep * ${len(early)} + ${loop.index}) * TOGETHER + 4 * four + k] = clr_${law}_at(&c, ${site}, ${count});
% endfor
        }
    }
}

% endif
// `drawn` has the particle's first early draw.
INLINE void move_particle(const Move *m, const clr_Shared *shared, uint i, local const real *drawn)
{
    const size_t parent = m->ancestors ? m->ancestors[i] : i;
    real x[COLUMNS], before[STATES], previous[STATES], increment = 0;
    FOR_COLUMNS(k, COLUMNS) x[k] = is_gathered(m, k) ? m->from[k * m->from_pitch + parent] : 0;
    clr_Context c = context_of(m->step, 0, 0);
    c.number = ${"m->numbers[i]" if replay else "m->first + i"};
% if "perturb" in has:
    clr_one_perturb(&c, shared, x, before, 0, 0);
% endif
<%def name="start()">\
    c.phase = clr_STARTING;
    if (starts(m)) {<%steps:start args="name">increment += clr_one_${name}(&c, shared, x, previous, 0, 0);</%steps:start>    }
</%def>\
% if not model.description.observe_initial:
${start()}
% endif
% for columns in model.accumulators:
    if (moves(m)) FOR_COLUMNS(k, ${len(columns)}) x[${columns.start} + k] = 0;
% endfor
    FOR_COLUMNS(k, STATES) before[k] = x[k];
% if model.description.observe_initial:
${start()}
% endif
    for (; c.substep < (moves(m) ? ${model.description.substeps} : 0); c.substep++) {
        c.phase = c.substep;
        FOR_COLUMNS(k, STATES) previous[k] = x[k];
% for k in range(len(early)):
        c.early[${k}] = drawn[(c.substep * ${len(early)} + ${k}) * TOGETHER];
% endfor
<%steps:move args="name">increment += clr_one_${name}(&c, shared, x, previous, 0, 0);</%steps:move>
    }
    c.substep = 0;
    if (m->reference && i == 0) FOR_COLUMNS(k, STATES) x[k] = m->reference[k];
% if "statistics" in has:
    if (!SIMULATES) clr_one_statistics(&c, shared, x, before, x + STATES, 0);
% endif
    FOR_COLUMNS(k, COLUMNS) m->to[k * m->pitch + i] = x[k];
% if not replay:
    bool has_nan = false;
    if (is_observed(m)) increment += clr_one_log_likelihood(&c, shared, x, before, 0, 0);
    if (SIMULATES) {
        FOR_COLUMNS(k, STATES) m->states[i * m->length * STATES + k] = x[k];
% if "observe" in has:
        global real *y = m->observations + i * m->length * OBSERVED;
        for (uint k = 0; k < OBSERVED; k++) y[k] = NAN;
        const uint earlier = c.fault.code;
        c.substep = ${model.description.substeps}, c.phase = clr_OBSERVING, c.step.missing = false;
        clr_one_observe(&c, shared, x, before, 0, y);
        if (c.fault.code != earlier) for (uint k = 0; k < OBSERVED; k++) has_nan |= y[k] != y[k];
% endif
    }
    const real carried = m->carried ? m->carried[i] - m->maximum : 0;
    real log_weight = carried == -INFINITY ? carried : carried + increment;
    if (c.fault.code) {
        FOR_COLUMNS(k, STATES) has_nan |= x[k] != x[k];
        log_weight = judged(m->report, m->step.t, c.fault.code, c.fault.value, carried, log_weight, has_nan);
    }
    if (m->log_weights) m->log_weights[i] = log_weight;
% endif
}

NOINLINE void move_chunk(const Move *m, uint chunk, uint chunks, EarlyDraws early)
{
    const uint begin = first_moved(m->n, chunk, chunks), end = first_moved(m->n, chunk + 1, chunks);
    clr_Shared shared;
    share(m, &shared);
% if early:
    // Counting from a multiple of 4 in the whole population, particle i is number `lead` + i.
    const uint lead = m->first % 4;
    for (uint first = begin; begin < end && first < lead + end; first += TOGETHER) {
        const uint count = MIN(lead + end - first, (uint)TOGETHER);
        draw_early(m, m->first - lead + first, moves(m) ? count : 0, early.early_draws);
        BARRIER();
        ROLLED FOR_ITEMS(k, 0, count) if (first + k >= lead + begin) move_particle(m, &shared, first + k - lead, early.early_draws + k);
        BARRIER();  // the draws have been read
    }
% else:
    FOR_ITEMS(i, begin, end) move_particle(m, &shared, i, 0);
% endif
}
