## The context that a snippet gets for one particle: its time, its data, its draws and a record of its faults.
##
## It needs one lane. `early` and `together` are as in move_particles.cl.mako.
<%page args="model: CompiledModel, early: int, together: int"/>
<%!
    from clresample.smc._compiler.faults import KIND_SHIFT, SITE_SHIFT
    from clresample.smc._compiler.ir.operations import Distribution
%>
${include("compiler/functions")}
${include("random/numbered")}

// What all the particles of a step have in common.
typedef struct {
    ulong key;
    int t;
    bool missing;
    bool has_parents;  // as particles may have even at time 0
    global const real *y, *inputs, *small, *large;  // the last two hold the parameters
} clr_StepData;

// A particle's worst fault. clresample/smc/_compiler/faults.py lays the code out, which is 0 for none.
typedef struct {
    uint code;
    real value;
} clr_Fault;

typedef struct {
    clr_StepData step;
    int substep;
    int phase;     // tells the draws of different substeps apart, and those of `initial` and `observe`
    int row;       // how far after the step's inputs those of the substep are, in a model with dt
    ulong number;  // of the particle
    clr_Fault fault;
    uint code_before_observing;  // of the fault
% if early:
    __local const real *early;   // the particle's first early draw. `local` is a macro in code of one lane
% endif
% if model.verbatim:
    const real *columns;                      // the particle's states, which its particle parameters follow
    uint counts[${max(model.draw_sites, 1)}];  // of the draws that each site has made
% endif
} clr_Context;

INLINE clr_Context clr_context_of(clr_StepData step)
{
    clr_Context c;
    c.step = step, c.substep = 0, c.phase = 0, c.row = 0, c.number = 0, c.fault.code = 0, c.fault.value = 0;
    return c;
}

// The transition's early draw k if there was room to make it beforehand, and otherwise `draw`.
% if early:
#define clr_EARLY(k, draw) (k < ${early} ? c->early[(c->substep * ${early} + k) * ${together}] : draw)
% else:
#define clr_EARLY(k, draw) (draw)
% endif

INLINE uint clr_kind_of(uint code) { return code >> ${KIND_SHIFT}; }

// Records a fault, unless the particle has had one of a kind at least as bad.
INLINE void clr_note(clr_Context *c, bool fails, uint code, real value)
{
    const bool first = fails & (clr_kind_of(code) > clr_kind_of(c->fault.code));
    c->fault.code = first ? code : c->fault.code;
    c->fault.value = first ? value : c->fault.value;
}

// A counter has the particle, the phase and the site in its low word, and the count and the time in its high
// one. Sites past the 2,048 that fit there change the key.
INLINE ulong clr_key_at(const clr_Context *c, uint site) { return c->step.key + ((ulong)(site >> 11) << 32); }
INLINE ulong clr_label_at(const clr_Context *c, uint site) { return (ulong)site << 53 | (ulong)c->phase << 40; }
INLINE ulong clr_high_at(const clr_Context *c, uint count) { return (ulong)c->step.t << 32 | count; }

INLINE Counter counter_at(const clr_Context *c, uint site, uint count)
{
    const Counter counter = {clr_key_at(c, site), clr_label_at(c, site), c->number, clr_high_at(c, count)};
    return counter;
}

<%def name="parameters(distribution, type='')">${"".join(f", {type} {x}" for x in distribution.parameters)}</%def>
% for each in Distribution:
INLINE ${each.type()} clr_${each.value}_at(const clr_Context *c, uint site, uint count${parameters(each, "real")})
{
    return draw_${each.value}(counter_at(c, site, count)${parameters(each)});
}

% endfor
% if model.verbatim:
// The rest serves verbatim snippets. They pass a library function `call`, the fault code of the call's first rule.
INLINE uint site_of(uint call) { return call % (1u << ${KIND_SHIFT}) >> ${SITE_SHIFT}; }

INLINE uint clr_reserve(clr_Context *c, uint call, uint n) { return (c->counts[site_of(call)] += n) - n; }

INLINE void clr_require(clr_Context *c, uint call, bool holds, real value, uint rule) { clr_note(c, !holds, call + rule, value); }

% for each in Distribution:
INLINE ${each.type()} clr_draw_${each.value}(clr_Context *c, uint call, uint count${parameters(each, "real")})
{
    return clr_${each.value}_at(c, site_of(call), count${parameters(each)});
}

% endfor
#define OVERLOADED INLINE __attribute__((overloadable))
% for type in ["int", "uint", "long", "ulong", "float"] + (["double"] if target.fp64 else []):
<% is_integer = type not in ("float", "double") %>\
// Checks a subscript. A bad one is a fault, and becomes 0.
OVERLOADED int clr_index(${type} i, int length, clr_Context *c, uint code)
{
    const bool valid = ${f"(u{type.lstrip('u')})i < length" if is_integer else "i >= 0 && i < 0x1p31f && (int)i == i && (int)i < length"};
    clr_note(c, !valid, code, i);
    return valid ? (int)i : 0;
}

// OpenCL's abs takes only integers.
OVERLOADED ${"u" + type.lstrip("u") if is_integer else type} clr_abs(${type} x) { return x <= 0 ? 0 - x : x; }

% endfor
INLINE real clr_nan(void) { return NAN; }
% endif
