## A model's snippets and its step, as functions of a strip of particles in SIMD vectors.
## clresample/smc/_compiler/backends/vector.py writes their bodies.
##
## It needs several lanes, and particle.cl.mako before it.
<%page args="model: CompiledModel, purpose: Purpose"/>
<%!
    from clresample.smc._compiler.description import STARTING, written_by
    from clresample.smc._compiler.faults import KIND_SHIFT
    from clresample.smc._compiler.ir.operations import COUNT_QUANTILES, FUNCTIONS, Distribution
%>
${include("compiler/functions")}
${include("random/strips", capacity=model.strip)}
<%
    description, step = model.description, model.steps[purpose]
    observes = "observe" in step.calls
    drawn_columns = description.n_observed if observes and model.snippets["observe"].vector is not None else 1
%>
#define UNLIKELY(x) __builtin_expect(x, 0)
#define EACH_LANE _Pragma("unroll") for (size_t lane = 0; lane < LANES; lane++)
#define LANE_BY_LANE _Pragma("nounroll") for (size_t lane = 0; lane < LANES; lane++)
#define LANE(type, vector) ((type *)&(vector))[lane]

typedef vreal Column[VECTORS];

// A strip of consecutive particles. The lanes before `begin` and from `end` on are padding. Each repeats the nearest particle.
typedef struct {
    Column x[${description.n_states}], s[${max(description.n_sums, 1)}], drawn[${drawn_columns}];
    Column result;  // of the latest snippet that returns one
    Column fault_values;
    vuint fault_codes[VECTORS];  // they count only if `faulted`
    bool faulted;
    ulong first;  // the number of the particle in the first lane
    uint begin, end, vectors;
% if observes:
    vuint codes_before_observing[VECTORS];
    global real *observations;  // where that of the first particle goes,
    ulong observations_pitch;   // and how far apart those of the next are
% endif
} Strip;

INLINE vulong particle_numbers(const Strip *b, size_t v) { return b->first + v * LANES + TO(ulong, LANE_IDS); }

// Fills the padding of a column.
INLINE void pad(const Strip *b, Column column)
{
    real *lanes = (real *)column;
    _Pragma("nounroll") for (size_t i = 0; i < b->begin; i++) lanes[i] = lanes[b->begin];
    const vreal last = lanes[b->end - 1], kept = column[b->vectors - 1];
    column[b->vectors - 1] = TO(bits, (b->vectors - 1) * LANES + LANE_IDS) < (bits)b->end ? kept : last;
}

// Records a fault in the lanes of vector v that fail, unless a lane has had one of a kind at least as bad.
NOINLINE void note_for_lanes(Strip *b, size_t v, vmask fails, uint code, vreal value)
{
    if (!b->faulted) FOR_VECTORS(k, b->vectors) b->fault_codes[k] = 0;
    b->faulted = true;
    const vint first = TO(int, fails) & (b->fault_codes[v] >> ${KIND_SHIFT} < clr_kind_of(code));
    b->fault_codes[v] = first ? (vuint)code : b->fault_codes[v];
    b->fault_values[v] = TO(${"int" if real == "float" else "long"}, first) ? value : b->fault_values[v];
}

NOINLINE void note_for_all(Strip *b, uint code, real value)
{
    FOR_VECTORS(v, b->vectors) note_for_lanes(b, v, -1, code, value);
}

INLINE StripCounter counter_at(const clr_Context *c, const Strip *b, uint site, uint count)
{
    const StripCounter counter = {clr_key_at(c, site), clr_label_at(c, site), b->first, clr_high_at(c, count)};
    return counter;
}

// These draw for a strip whose particles have different counts of earlier draws, as after a divergent branch or loop.
% for each in Distribution:
NOINLINE void counted_${each.value}(v${each.type()} *out, uint n, const StripCounter *c, const vuint *counts${"".join(f", const vreal *{x}" for x in each.parameters)})
{
    FOR_VECTORS(v, n) {
        Counter counter = counter_of(c, v);
        counter.high |= TO(ulong, counts[v]);
        out[v] = draw_${each.value}(counter${"".join(f", {x}[v]" for x in each.parameters)});
    }
}

% endfor
## random/strips.cl.mako has the quantiles.
% for op in (x for x in FUNCTIONS.values() if x in model.operations and x.is_expensive and x not in COUNT_QUANTILES):
NOINLINE void strip_${op.name}(vreal *out, uint n, ${", ".join(f"const vreal *a{k}" for k in range(op.arity))})
{
    FOR_VECTORS(v, n) out[v] = ${op.vector.format(*(f"a{k}[v]" for k in range(op.arity)))};
}

% endfor
% for name in step.calls:
<% snippet = model.snippets[name] %>\
NOINLINE void strip_${name}(const clr_Context *c, const clr_Hoisted *hoisted, Strip *b, const Column *previous)
{
    const uint n = b->vectors;
% if name == "observe":
    FOR_VECTORS(v, n) b->codes_before_observing[v] = b->faulted ? b->fault_codes[v] : (vuint)0;
% endif
% if snippet.vector is not None:
% if name == "observe":
    FOR_VECTORS(k, OBSERVED) FOR_VECTORS(v, n) b->drawn[k][v] = NAN;
% endif
${snippet.vector}\
% if name == "observe":
    for (size_t i = b->begin; i < b->end; i++)
        for (size_t k = 0; k < OBSERVED; k++) b->observations[(i - b->begin) * b->observations_pitch + k] = ((real *)b->drawn[k])[i];
% endif
% else:
<%
    lengths = {"x": description.n_states, "s": description.n_sums if written_by(name) == "s" else 0}
    lengths["previous"] = description.model_states if snippet.reads_previous and name not in STARTING else 0
    columns, written = {"x": "b->x", "s": "b->s", "previous": "previous"}, written_by(name)
%>\
    // This snippet takes one particle at a time.
    for (size_t i = b->begin; i < b->end; i++) {
        clr_Context one = *c;
        one.number = b->first + i;
% for array, length in lengths.items():
        real one_${array}[${max(length, 1)}];
        for (size_t k = 0; k < ${length}; k++) one_${array}[k] = ((const real *)${columns[array]}[k])[i];
% endfor
        global real *drawn = ${"b->observations + (i - b->begin) * b->observations_pitch" if name == "observe" else 0};
        clr_particle_${name}(&one, hoisted, one_x, one_previous, one_s, drawn, (real *)b->result + i);
% if written in lengths:
        for (size_t k = 0; k < ${lengths[written]}; k++) ((real *)b->${written}[k])[i] = one_${written}[k];
% endif
        if (one.fault.code) note_for_lanes(b, i / LANES, TO(bits, LANE_IDS) == (bits)(i % LANES), one.fault.code, one.fault.value);
    }
% if written in lengths:
    FOR_VECTORS(k, ${lengths[written]}) pad(b, b->${written}[k]);
% endif
% endif
}

% endfor
INLINE void strip_step(clr_Context *c, const clr_Hoisted *hoisted, Strip *b)
{
    const uint n = b->vectors;
${step.vector}\
}
