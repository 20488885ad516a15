## A model's snippets as functions of a block of particles, which clresample/smc/_compiler/vector.py writes.
##
## Options: model (a Compiled). It needs several lanes, and particle.cl.mako before it.
<%!
    from clresample.smc._compiler.description import MOVING, RETURNING, STARTING, written_by
    from clresample.smc._compiler.faults import KIND_SHIFT
    from clresample.smc._compiler.form import HEAVY_FUNCTIONS
%>
${include("compiler/functions")}
${include("random/blocks", capacity=model.block)}
<%
    description, observes = model.description, "observe" in model.snippets and model.snippets["observe"].vector is not None
%>
#define UNLIKELY(x) __builtin_expect(x, 0)
#define EACH_LANE _Pragma("unroll") for (size_t lane = 0; lane < LANES; lane++)
#define LANE_BY_LANE _Pragma("nounroll") for (size_t lane = 0; lane < LANES; lane++)
#define LANE(type, vector) ((type *)&(vector))[lane]

typedef vreal Column[VECTORS];

// The lanes before `begin` and from `end` on are padding. Each repeats the nearest particle.
typedef struct {
    Column x[${description.n_states}], s[${max(description.n_statistics, 1)}], drawn[${description.n_observed if observes else 1}];
    Column result;  // of the latest snippet that returns one
    Column fault_values;
    vuint fault_codes[VECTORS];  // they count only if `faulted`
    bool faulted;
    ulong first;  // the number of the particle in the first lane
    uint begin, end, vectors;
} Particles;

INLINE void pad(const Particles *b, Column column)
{
    real *lanes = (real *)column;
    _Pragma("nounroll") for (size_t i = 0; i < b->begin; i++) lanes[i] = lanes[b->begin];
    const vreal last = lanes[b->end - 1], kept = column[b->vectors - 1];
    column[b->vectors - 1] = TO(bits, (b->vectors - 1) * LANES + LANE_IDS) < (bits)b->end ? kept : last;
}

NOINLINE void note_for_lanes(Particles *b, size_t v, vmask fails, uint code, vreal value)
{
    if (!b->faulted) FOR_VECTORS(k, b->vectors) b->fault_codes[k] = 0;
    b->faulted = true;
    const vint first = TO(int, fails) & (b->fault_codes[v] >> ${KIND_SHIFT} < clr_kind_of(code));
    b->fault_codes[v] = first ? (vuint)code : b->fault_codes[v];
    b->fault_values[v] = TO(${"int" if real == "float" else "long"}, first) ? value : b->fault_values[v];
}

NOINLINE void note_for_all(Particles *b, uint code, real value)
{
    FOR_VECTORS(v, b->vectors) note_for_lanes(b, v, -1, code, value);
}

INLINE BlockCounter counter_at(const clr_Context *c, const Particles *b, uint site, uint count)
{
    const BlockCounter counter = {clr_key_at(c, site), clr_label_at(c, site), b->first, clr_high_at(c, count)};
    return counter;
}

// After branches and loops that differ between particles, each has a count of its own.
% for law in "word", "uniform", "exponential", "normal", "tail", "gamma":
<% type, takes = "vuint" if law == "word" else "vreal", law == "gamma" %>\
NOINLINE void counted_${law}(${type} *out, uint n, const BlockCounter *c, const vuint *counts${", const vreal *shape" if takes else ""})
{
    FOR_VECTORS(v, n) {
        Counter counter = counter_of(c, v);
        counter.high |= TO(ulong, counts[v]);
        out[v] = draw_${law}(counter${", shape[v]" if takes else ""});
    }
}

% endfor
% for name in sorted(model.functions & HEAVY_FUNCTIONS.keys() - {"poisson_quantile", "binomial_quantile"}):
<% arguments = "ab"[:HEAVY_FUNCTIONS[name]] %>\
NOINLINE void block_${name}(vreal *out, uint n, ${", ".join(f"const vreal *{x}" for x in arguments)})
{
    FOR_VECTORS(v, n) out[v] = lanes_${name}(${", ".join(f"{x}[v]" for x in arguments)});
}

% endfor
## `drawn` is where the observation of the first particle goes, and those of the next are `pitch` apart.
% for name, snippet in model.snippets.items():
<% if name == "log_transition": continue %>\
NOINLINE void run_${name}(const clr_Context *c, const clr_Shared *shared, Particles *b, const Column *previous${", global real *drawn, ulong pitch" if name == "observe" else ""})
{
    const uint n = b->vectors;
% if snippet.vector is not None:
% if name == "observe":
    FOR_VECTORS(k, ${description.n_observed}) FOR_VECTORS(v, n) b->drawn[k][v] = NAN;
% endif
${snippet.vector}\
% if name == "observe":
    for (size_t i = b->begin; i < b->end; i++)
        for (size_t k = 0; k < ${description.n_observed}; k++) drawn[(i - b->begin) * pitch + k] = ((real *)b->drawn[k])[i];
% endif
% else:
<%
    lengths = {"x": description.n_states, "s": description.n_statistics if name == "statistics" else 0}
    lengths["previous"] = description.n_states if snippet.reads_previous and name not in STARTING else 0
    columns = {"x": "b->x", "s": "b->s", "previous": "previous"}
%>\
    for (size_t i = b->begin; i < b->end; i++) {
        clr_Context own = *c;
        own.number = b->first + i;
% for array, length in lengths.items():
        real own_${array}[${max(length, 1)}];
        for (size_t k = 0; k < ${length}; k++) own_${array}[k] = ((const real *)${columns[array]}[k])[i];
% endfor
        ((real *)b->result)[i] = clr_one_${name}(&own, shared, own_x, own_previous, own_s, ${"drawn + (i - b->begin) * pitch" if name == "observe" else 0});
% if written_by(name) in lengths:
        for (size_t k = 0; k < ${lengths[written_by(name)]}; k++) ((real *)b->${written_by(name)}[k])[i] = own_${written_by(name)}[k];
% endif
        if (own.fault.code) note_for_lanes(b, i / LANES, TO(bits, LANE_IDS) == (bits)(i % LANES), own.fault.code, own.fault.value);
    }
% if written_by(name) in lengths:
    FOR_VECTORS(k, ${lengths[written_by(name)]}) pad(b, b->${written_by(name)}[k]);
% endif
% endif
}

% endfor
