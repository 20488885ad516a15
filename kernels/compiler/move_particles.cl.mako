## Defines propagate.cl.mako's move_chunk for a work-item that takes one particle at a time.
##
## The `early` draws are made beforehand, for `together` particles at once.
<%page args="model: CompiledModel, purpose: Purpose, early: tuple[EarlyDraw, ...], together: int, blocks: tuple"/>
<%! from clresample.smc._compiler.step import Purpose %>
<% substeps = model.description.substeps %>
% if early:
// Four particles share a Philox block, and two a pair of normals. So one work-item makes the draws of all
// four, where the transition is known to ask for them, and passes them on in local memory.
INLINE void draw_early(const Move *m, ulong first, uint count, local real *drawn)
{
    const uint fours = (count + 3) / 4;
    ROLLED FOR_ITEMS(task, 0, fours * ${substeps}) {
        const uint substep = ${"task / fours" if substeps > 1 else 0}, four = task - substep * fours;
        clr_Context c = clr_context_of(m->step);
        c.phase = substep;
        UNROLLED for (uint k = 0; k < 4; k++) {
            c.number = (first / 4 + four) << 2 | k;
% for distribution, site, serial in early:
            drawn[(substep * ${len(early)} + ${loop.index}) * ${together} + 4 * four + k] = clr_${distribution.value}_at(&c, ${site}, ${serial});
% endfor
        }
    }
}

% endif
// Gathers, steps and stores particle i. `early` points to its first early draw.
INLINE void move_particle(const Move *m, const clr_Hoisted *hoisted, uint i, local const real *early)
{
    real x[STATES + ${model.description.n_sums}], result;
% if blocks:
    clr_FOR_COLUMNS(k, COLUMNS) {
        const size_t parent = m->ancestors ? m->ancestors[block_of_column[k] * m->n + i] : i;
        x[k] = m->step.has_parents ? m->from[k * m->from_pitch + parent] : 0;
    }
% else:
    const size_t parent = m->ancestors ? m->ancestors[i] : i;
    clr_FOR_COLUMNS(k, COLUMNS) x[k] = m->step.has_parents ? m->from[k * m->from_pitch + parent] : 0;
% endif
    clr_Context c = clr_context_of(m->step);
    c.number = ${"m->numbers[i]" if purpose is Purpose.REPLAY else "m->first + i"};
% if early:
    c.early = early;
% endif
    global real *drawn = ${"m->observations + i * m->length * OBSERVED" if purpose is Purpose.SIMULATE else 0};

    clr_particle_step(&c, hoisted, x, 0, x + STATES, drawn, &result);

    clr_FOR_COLUMNS(k, COLUMNS) m->to[k * m->pitch + i] = x[k];
% if purpose is not Purpose.REPLAY:
    const real carried = ${"m->carried ? m->carried[i] - m->maximum : 0" if purpose is Purpose.FILTER else 0};
    result = carried == -INFINITY ? carried : carried + result;
    if (c.fault.code) {
        bool has_nan = false;
        clr_FOR_COLUMNS(k, STATES) has_nan |= x[k] != x[k];
% if "observe" in model.steps[purpose].calls:
        for (uint k = 0; c.fault.code != c.code_before_observing && k < OBSERVED; k++) has_nan |= drawn[k] != drawn[k];
% endif
        if (m->follows_failure) seal_report(m->report);
        const real classified = classify_fault(m->report, m->step.t, c.fault.code, c.fault.value, carried, result, has_nan);
% if blocks:
        if (classified != classified && result == result) x[COLUMNS] = NAN;  // so that some block fails
% endif
        result = classified;
    }
% endif
% if blocks:
    for (uint block = 0; block < BLOCKS; block++) {
        real sum = 0;
        FOR_UNITS(k, block) sum += x[COLUMNS + units_by_block[k]];
        m->log_weights[block * m->n + i] = sum;
    }
% elif purpose is Purpose.FILTER:
    m->log_weights[i] = result;
% elif purpose is Purpose.SIMULATE:
    clr_FOR_COLUMNS(k, STATES) m->states[i * m->length * STATES + k] = x[k];
% endif
}

NOINLINE void move_chunk(const Move *m, uint chunk, uint chunks, EarlyDraws early)
{
    const uint begin = first_moved(m->n, chunk, chunks), end = first_moved(m->n, chunk + 1, chunks);
    clr_Hoisted hoisted;
    clr_step_prologue(m->step, &hoisted);
% if early:
    // Counting from a multiple of 4 in the whole population, particle i is number `lead` + i.
    const uint lead = m->first % 4;
    for (uint first = begin; begin < end && first < lead + end; first += ${together}) {
        const uint count = MIN(lead + end - first, ${together}u);
        draw_early(m, m->first - lead + first, count, early.early_draws);
        BARRIER();
        ROLLED FOR_ITEMS(k, 0, count) if (first + k >= lead + begin) move_particle(m, &hoisted, first + k - lead, early.early_draws + k);
        BARRIER();  // the draws have been read
    }
% else:
    FOR_ITEMS(i, begin, end) move_particle(m, &hoisted, i, 0);
% endif
}
