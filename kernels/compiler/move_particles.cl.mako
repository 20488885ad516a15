## The loop of propagate.cl.mako that takes one particle at a time.
<%namespace name="steps" file="steps.mako"/>
<% has = model.snippets %>
#define FOR_COLUMNS(k, n) ${'_Pragma("unroll") ' if model.columns <= 64 and target.optimised else ""}for (uint k = 0; k < (n); k++)

NOINLINE void move_chunk(const Move *m, uint chunk, uint chunks)
{
    const uint end = first_moved(m->n, chunk + 1, chunks);
    clr_Shared shared;
    share(m, &shared);
    FOR_ITEMS(i, first_moved(m->n, chunk, chunks), end) {
        const size_t parent = m->ancestors ? m->ancestors[i] : i;
        real x[COLUMNS], before[STATES], previous[STATES], increment = 0;
        FOR_COLUMNS(k, COLUMNS) x[k] = m->step.t ? m->from[k * m->from_pitch + parent] : 0;
        FOR_COLUMNS(k, STATES) before[k] = x[k];
        clr_Context c = context_of(m->step, 0, 0);
        c.number = ${"m->numbers[i]" if replay else "m->first + i"};
        for (; c.substep < (m->step.t ? ${model.description.substeps} : 1); c.substep++) {
            c.phase = m->step.t ? c.substep : clr_STARTING;
            FOR_COLUMNS(k, STATES) previous[k] = x[k];
<%steps:move args="name">increment += clr_one_${name}(&c, &shared, x, previous, 0, 0);</%steps:move>
        }
        c.substep = 0;
% if "statistics" in has:
        if (!m->states) clr_one_statistics(&c, &shared, x, before, x + STATES, 0);
% endif
        FOR_COLUMNS(k, COLUMNS) m->to[k * m->pitch + i] = x[k];
% if not replay:
        bool has_nan = false;
        if (is_observed(m)) increment += clr_one_log_likelihood(&c, &shared, x, before, 0, 0);
        if (m->states) {
            FOR_COLUMNS(k, STATES) m->states[i * m->length * STATES + k] = x[k];
% if "observe" in has:
            global real *y = m->observations + i * m->length * OBSERVED;
            for (uint k = 0; k < OBSERVED; k++) y[k] = NAN;
            const uint earlier = c.fault.code;
            c.substep = ${model.description.substeps}, c.phase = clr_OBSERVING, c.step.missing = false;
            clr_one_observe(&c, &shared, x, before, 0, y);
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
}
