## One step of a model over a chunk of particles: each is gathered, propagated and weighted.
##
## Particles are columns, `pitch` apart: the state, and then the path statistics. A particle's draws
## depend on the key, its number in the whole population and the time, and on nothing else.
##
## Options: model (a Translation), replay (whether particles have given numbers), space (of the particles).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="snippets" file="snippets.mako"/>
<%
    runs = layout == "cpu" and not replay and model.run > 0
    has = model.snippets
%>
${include("runtime/edges", type="real")}
${include("runtime/edges", type="uint") if runs else ""}
${include_scalar("smc/particle", generator="philox", runs=runs)}
<%declare:epilogue>${snippets.definitions()}</%declare:epilogue>
#define STATES ${model.n_states}
#define COLUMNS ${model.columns}

## All that the snippets read, from some time on. A pitch of 0 gives every filter of a batch the same.
## `report` gets a 1, the time, the subscript and the index, from the first particle that has a fault.
${declare.struct("Given", """
    ulong y_pitch, const real y[y_pitch], const real inputs[], ulong small_pitch, const real small[small_pitch],
    ulong large_pitch, const real large[large_pitch], uint report[4]""")}

// The step at time t, whose data are row k of what is given.
INLINE clr_Step step_at(Given given, ulong key, uint t, uint k)
{
    global const real *y = given.y + (ulong)k * ${model.n_observed};
    uint seen = 0;
    while (seen < ${model.n_observed} && y[seen] != y[seen]) seen++;
    const clr_Step step = {
        key, t, seen == ${model.n_observed}, y, given.inputs + (ulong)k * ${model.input_size}, given.small, given.large,
    };
    return step;
}

typedef struct {
    clr_Step step;
    uint n;
    ulong first;                   // the number of particle 0,
    global const ulong *numbers;   // or in a replay, that of each
    global const uint *ancestors;  // null if each particle is its own parent
    ${space} const real *from;
    ${space} real *to;
    ulong from_pitch, pitch;
    global const real *carried;  // log-weights, or null for equal ones,
    real maximum;                // and the largest of them
    global real *log_weights;    // null if they are not wanted
    global uint *report;
} Move;

INLINE void report_fault(global uint *report, uint t, clr_Fault fault)
{
    if (atomic_cmpxchg(report, 0, 1) == 0) report[1] = t, report[2] = fault.subscript, report[3] = fault.index;
}

// A particle without weight stays so wherever it has strayed, and its faults do not count.
// Any other fault also spoils the weight, so that the step fails.
INLINE real checked_weight(Move m, real carried, real gain, clr_Fault fault)
{
    if (carried == -INFINITY) return carried;
    if (!fault.subscript) return carried + gain;
    report_fault(m.report, m.step.t, fault);
    return NAN;
}

// The first particle of a chunk. Chunks take whole runs if there are enough, since a short run costs
// more for each particle.
INLINE uint first_moved(uint n, uint chunk, uint chunks)
{
    const uint unit = ${f"n / {model.run} >= chunks ? {model.run} : 64" if runs else 1};
    return MIN(unit * split((n + unit - 1) / unit, chunk, chunks), (ulong)n);
}

% if not runs:
NOINLINE void move_chunk(Move m, uint chunk, uint chunks)
{
    const uint end = first_moved(m.n, chunk + 1, chunks);
    FOR_ITEMS(i, first_moved(m.n, chunk, chunks), end) {
        const size_t parent = m.ancestors ? m.ancestors[i] : i;
        real x[COLUMNS];
        clr_Fault fault = {0, 0};
        ${"clr_unroll " * (model.columns <= 64)}for (uint c = 0; c < COLUMNS; c++) x[c] = m.step.t ? m.from[c * m.from_pitch + parent] : 0;
        const real gain = clr_move_one(m.step, ${"m.numbers[i]" if replay else "m.first + i"}, x, &fault);
        ${"clr_unroll " * (model.columns <= 64)}for (uint c = 0; c < COLUMNS; c++) m.to[c * m.pitch + i] = x[c];
% if not replay:
        const real log_weight = checked_weight(m, m.carried ? m.carried[i] - m.maximum : 0, gain, fault);
        if (m.log_weights) m.log_weights[i] = log_weight;
% endif
    }
}
% else:
${include("smc/normals")}
% for law in sorted({site.law for site in model.sites if site.slots}):
${include("random/many_counts", law=law, longest=model.run)}
% endfor
#define RUN ${model.run}

// Particles `base + begin` to `base + end`. The loops over a run go on to whole multiples of ${model.unrolled}.
typedef struct {
    ulong base;
    uint begin, end, padded_begin, padded_end;
} Span;

// This is `normal_pair` in several passes. A CPU overlaps the turns of short loops, but not those of a long one.
INLINE void draw_normals(clr_Step step, uint substep, Span s, real *normals)
{
    const size_t begin = s.begin / (16 * SHARERS) * (8 * SHARERS), end = (s.end + 16 * SHARERS - 1) / (16 * SHARERS) * (8 * SHARERS);
    bits for_radius[RUN / 2], for_angle[RUN / 2];
    real radius[RUN / 2];
    for (size_t i = begin; i < end; i += 8 * SHARERS)
        for (uint k = 0; k < 16; k += LANES) {
            const ulong group = (s.base + 2 * i) / SHARERS + k + ((ulong)substep << SUBSTEP_SHIFT);
            const Block b = philox(step.key, (ulong)step.t << 32, group + TO(ulong, LANE_IDS));
            _Pragma("unroll") for (uint pair = 0; pair < SHARERS / 2; pair++) {
                vbits first, second;
                shared_bits(b, pair, &first, &second);
                STORE(private, bits, for_radius + i + 16 * pair + k, first);
                STORE(private, bits, for_angle + i + 16 * pair + k, second);
            }
        }
    for (size_t i = begin; i < end; i += LANES) STORE(private, real, radius + i, 2 * exponential_variate(LOAD(private, bits, for_radius + i)));
    for (size_t i = begin; i < end; i += LANES) STORE(private, real, radius + i, square_root(LOAD(private, real, radius + i)));
    for (size_t i = begin; i < end; i += LANES) {
        vreal first, second;
        point_on_circle(LOAD(private, real, radius + i), LOAD(private, bits, for_angle + i), &first, &second);
        STORE(private, real, normals + 2 * i - i % 16, first);
        STORE(private, real, normals + 2 * i - i % 16 + 16, second);
    }
}

% if model.slots:
// Makes the draws that the memo (context.cl.mako) asks for, and returns whether there were any.
INLINE bool settle_draws(clr_Step step, uint substep, Span s, real *memo)
{
    const ulong high = s.base + s.padded_begin + ((ulong)substep << SUBSTEP_SHIFT);
    bool drew = false;
% for number, site in enumerate(model.sites, 1):
% if site.slots:
    for (uint k = 0; k < ${site.slots}; k++) {
        real *slot = memo + (${site.first_slot} + k) * 3 * RUN + s.padded_begin;
        drew |= draw_many_${site.law}(slot, slot + RUN, slot + 2 * RUN, s.padded_end - s.padded_begin,
                                      step.key, ((ulong)step.t << 32) + (k << 8), high + (${number}UL << SITE_SHIFT));
    }
% endif
% endfor
    return drew;
}

% endif
<%def name="run(name)" filter="trim" buffered="True">
clr_run_${name}(step, substep, s.base, s.padded_begin, s.padded_end, normals, from, to, memo)
</%def>
INLINE void run_substep(clr_Step step, uint substep, Span s, const clr_Run *from, clr_Run *to)
{
    real normals[RUN], memo[${max(model.slots, 1)} * 3 * RUN];
% if model.draws_normals:
    draw_normals(step, substep, s, normals);
% endif
% if model.slots:
    for (uint slot = 0; slot < ${model.slots}; slot++)
        for (uint i = s.padded_begin; i < s.padded_end; i += LANES) STORE(private, real, memo + slot * 3 * RUN + i, (vreal)NAN);
    do {
% else:
    {
% endif
% for when, plain, guided in ("!step.t", "initial", "initial_proposal"), ("step.t", "transition", "proposal"):
% if guided in has:
        if (${when} && !step.missing) ${run(guided)};
        else
% endif
        if (${when}) ${run(plain)};
% endfor
    }${" while (settle_draws(step, substep, s, memo));" * bool(model.slots)}
}

// The padding repeats the nearest particle.
INLINE void gather_column(Move m, Span s, uint c, real *to)
{
    ${space} const real *column = m.from + c * m.from_pitch;
    const size_t origin = s.base - m.first;
    if (!m.step.t) for (size_t i = s.begin; i < s.end; i++) to[i] = 0;
    else if (!m.ancestors) for (size_t i = s.begin; i < s.end; i++) to[i] = column[origin + i];
    else _Pragma("unroll 4") for (size_t i = s.begin; i < s.end; i++) to[i] = column[m.ancestors[origin + i]];
    for (uint i = s.padded_begin; i < s.begin; i++) to[i] = to[s.begin];
    for (uint i = s.end; i < s.padded_end; i++) to[i] = to[s.end - 1];
}

INLINE void store_column(Move m, Span s, uint c, const real *from)
{
    ${space} real *column = m.to + c * m.pitch + (s.base - m.first);
    for (uint i = s.begin; i < s.end; i += LANES) store_real(column + i, s.end - i, LOAD(private, real, from + i));
}

INLINE void store_weights(Move m, Span s, const clr_Run *run)
{
    const size_t origin = s.base - m.first;
    uint faults = 0;
% if model.subscripts:
    for (size_t i = s.begin; i < s.end; i++) faults |= run->subscript[i];
% endif
    if (faults) {
        for (size_t i = s.begin; i < s.end; i++) {
            const clr_Fault fault = {run->subscript[i], run->index[i]};
            const real log_weight = checked_weight(m, m.carried ? m.carried[origin + i] - m.maximum : 0, run->gain[i], fault);
            if (m.log_weights) m.log_weights[origin + i] = log_weight;
        }
    } else if (m.log_weights) {
        for (uint i = s.begin; i < s.end; i += LANES) {
            const vreal carried = m.carried ? load_real(m.carried + origin + i, s.end - i, 0) - m.maximum : (vreal)0;
            const vreal log_weight = carried == (real)-INFINITY ? carried : carried + LOAD(private, real, run->gain + i);
            store_real(m.log_weights + origin + i, s.end - i, log_weight);
        }
    }
}

INLINE void move_run(Move m, Span s)
{
    // The first run keeps the parents, and the substeps take turns with the others. Vectors that start
    // within a run may be read past its end, so a last one follows.
    clr_Run runs[4], *now = runs;
    for (uint c = 0; c < STATES; c++) gather_column(m, s, c, now->x[c]);
    for (uint i = s.padded_begin; i < s.padded_end; i += LANES) {
        STORE(private, real, now->gain + i, (vreal)0);
% if model.subscripts:
        STORE(private, uint, now->subscript + i, (vuint)0);
% endif
    }
    for (uint substep = 0; substep < (m.step.t ? ${model.substeps} : 1); substep++) {
        run_substep(m.step, substep, s, now, runs + 1 + substep % 2);
        now = runs + 1 + substep % 2;
    }
    clr_Run *other = now == runs + 1 ? runs + 2 : runs + 1;
    for (uint c = 0; c < STATES; c++) store_column(m, s, c, now->x[c]);
% if "statistics" in has:
    real sums[COLUMNS - STATES + 1][RUN];
    for (uint c = STATES; c < COLUMNS; c++) gather_column(m, s, c, sums[c - STATES]);
    clr_run_statistics(m.step, s.base, s.padded_begin, s.padded_end, runs, now, other, sums[0]);
    for (uint c = STATES; c < COLUMNS; c++) store_column(m, s, c, sums[c - STATES]);
% if model.subscripts:
    for (uint i = s.padded_begin; i < s.padded_end; i++) now->subscript[i] = other->subscript[i], now->index[i] = other->index[i];
% endif
% endif
    if (!m.step.missing) clr_run_log_likelihood(m.step, s.base, s.padded_begin, s.padded_end, runs, now, other);
    store_weights(m, s, m.step.missing ? now : other);
}

NOINLINE void move_chunk(Move m, uint chunk, uint chunks)
{
    const ulong begin = m.first + first_moved(m.n, chunk, chunks), end = m.first + first_moved(m.n, chunk + 1, chunks);
    for (ulong base = begin / RUN * RUN; base < end && begin < end; base += RUN) {
        const uint from = MAX(base, begin) - base, to = MIN(base + RUN, end) - base;
        const Span s = {base, from, to, from & -${model.unrolled}u, (to + ${model.unrolled - 1}) & -${model.unrolled}u};
        move_run(m, s);
    }
}
% endif
